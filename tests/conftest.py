import tempfile
from collections import Counter

import jax
import pytest

from pdmpjax.program.compiling import cache

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session", autouse=True)
def own_cache():
    """Tests share a cache on disk that is not the user's."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("PDMPJAX_CACHE", folder)
        yield


@pytest.fixture(autouse=True)
def no_cache_for_patched_code(request):
    """The cache knows our code by its files, so it would not see a patch."""
    if "monkeypatch" not in request.fixturenames:
        yield
        return
    request.getfixturevalue("monkeypatch").setenv("PDMPJAX_CACHE", "off")
    cache.forget()
    yield
    cache.forget()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `one_in(n)`, all but every nth case count as slow."""
    seen = Counter()
    for item in items:
        mark = item.get_closest_marker("one_in")
        if mark and not item.get_closest_marker("slow"):
            if seen[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1
