import os
from collections import Counter

import jax
import pytest

from pdmpjax.program.compiling import cache

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """All workers share a cache on disk, which is new and is not the user's."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PDMPJAX_CACHE", str(folder))
        yield


@pytest.fixture(autouse=True)
def patched_code_is_traced_anew(request):
    """A key knows our code by its files, so it would not see a patch."""
    if "monkeypatch" in request.fixturenames:
        settings, own = cache.settings, request.node.nodeid
        patch = request.getfixturevalue("monkeypatch")
        patch.setattr(cache, "settings", lambda: (*settings(), own))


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
