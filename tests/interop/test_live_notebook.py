"""The progress bar, as a person sees it in Jupyter. It needs the `browser` extra."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
CELL = """
import jax.numpy as jnp, pdmpjax as pdmp
result = pdmp.sample(lambda x: -jnp.sum(x**2) / 2, jnp.zeros(3), key=0, num_draws=1234)
print("finished", result.draws.shape)
"""
HIDE_WIDGETS = "import sys; sys.modules['ipywidgets'] = None"


@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("needs Chromium")
    pytest.importorskip("notebook")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        # Playwright's own flags turn off Chromium's background traffic.
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def server(browser, tmp_path):
    """The address of `run.ipynb` on a Jupyter server on loopback."""
    token, home = secrets.token_hex(), tmp_path / "jupyter"
    folders = "JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"
    settings = dict.fromkeys(folders, str(home))
    settings |= {"JUPYTER_TOKEN": token, "PYTHONPATH": str(ROOT)}
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0"]
    command = [sys.executable, "-m", "notebook", *options]
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | settings) as process:
        try:
            deadline = time.monotonic() + 120
            while not list(home.glob("jpserver-*-open.html")):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.2)
            port = json.loads(next(home.glob("jpserver-*.json")).read_text())["port"]
            yield f"http://127.0.0.1:{port}/notebooks/run.ipynb?token={token}"
        finally:
            process.terminate()


def accept(dialog):
    """Jupyter sometimes opens one as it starts, and it blocks every click."""
    print("Jupyter's dialog:", dialog.inner_text())
    dialog.locator(".jp-mod-accept").click()


@pytest.mark.parametrize("widgets", [True, False])
def test_the_bar_fills_and_leaves_no_clutter(browser, server, widgets, tmp_path):
    from nbformat import v4, write

    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    cell = v4.new_code_cell(CELL if widgets else HIDE_WIDGETS + CELL)
    write(v4.new_notebook(cells=[cell], metadata=kernel), tmp_path / "run.ipynb")
    page = browser.new_page()
    page.set_default_timeout(120_000)
    page.add_locator_handler(page.locator(".jp-Dialog"), accept)
    page.goto(server)
    page.locator(".jp-Notebook-ExecutionIndicator[data-status=idle]").wait_for(
        state="attached"
    )
    output = page.locator(".jp-OutputArea")
    # Jupyter can drop a request to run that comes while it is still starting up.
    deadline = time.monotonic() + 120
    while not output.get_by_text("warm-up").count():
        assert time.monotonic() < deadline, page.locator(".jp-CodeCell").inner_text()
        if page.locator(".jp-InputPrompt").inner_text() == "[ ]:":
            page.locator(".jp-CodeCell .cm-content").click()
            page.keyboard.press("Control+Enter")
        page.wait_for_timeout(500)
    output.get_by_text("finished (4, 1234, 3)").wait_for()
    output.get_by_text("1234/1234").wait_for()
    page.screenshot(path=tmp_path / "page.png")
    assert output.locator(".widget-hprogress:visible").count() == widgets
    lines = output.inner_text()
    assert lines.count("sampling") == 1
    assert "warm-up" not in lines and "Warning" not in lines
    page.close()
