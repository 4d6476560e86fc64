"""`qlib-book lab`, as a reader meets it."""

import json
import os
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager

import psutil
import pytest
from playwright.sync_api import expect

from tests.book.browser import visit
from tests.book.pages import CHAPTERS, ROOT

pytestmark = pytest.mark.slow
expect.set_options(timeout=120_000)


@contextmanager
def running_lab(course, home):
    """Yields the server's own record of its address and token."""
    folders = {f"JUPYTER_{name}_DIR": str(home / name) for name in ("CONFIG", "RUNTIME", "DATA")}
    options = ["--no-browser", "--ServerApp.port=0", "--LabApp.expose_app_in_browser=True"]
    with (
        (home / "log").open("w") as log,
        subprocess.Popen(
            [sys.executable, "-m", "qlib.course", "lab", *options],
            cwd=course,
            env=os.environ | folders,
            stdout=log,
            stderr=log,
        ) as process,
    ):
        try:
            deadline = time.monotonic() + 120
            while not list(home.glob("RUNTIME/jpserver-*-open.html")):
                assert process.poll() is None and time.monotonic() < deadline, (home / "log").read_text()
                time.sleep(0.2)
            yield json.loads(next(home.glob("RUNTIME/jpserver-*.json")).read_text())
        finally:
            process.terminate()


@contextmanager
def notebook_in_lab(browser, server, name):
    tall = {"width": 1200, "height": 4000}
    with visit(
        browser, server["url"], f"lab/tree/{name}.ipynb?token={server['token']}", viewport=tall
    ) as seen:
        seen.page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
        )
        yield seen


def run_all_and_move_a_slider(page):
    page.evaluate("async () => { await jupyterapp.commands.execute('notebook:run-all-cells') }")
    cells = page.evaluate("jupyterapp.shell.currentWidget.model.toJSON().cells.filter(cell => cell.outputs)")
    assert all(cell["execution_count"] for cell in cells)
    assert [
        out for cell in cells for out in cell["outputs"] if "ename" in out or out.get("name") == "stderr"
    ] == []
    page.evaluate("""async () => {
        const notebook = jupyterapp.shell.currentWidget.content;
        await notebook.scrollToItem(notebook.widgets.findIndex(cell => cell.model.toJSON().outputs?.some(
            output => output.data?.['application/vnd.jupyter.widget-view+json'])));
    }""")
    explorer = page.locator(".widget-vbox").first
    image, handle = explorer.locator("img"), explorer.locator(".noUi-handle").first
    expect(image).not_to_have_accessible_name("")
    before = image.screenshot()
    address = image.get_attribute("src")
    handle.press("ArrowLeft" if float(handle.get_attribute("aria-valuenow")) else "ArrowRight")
    expect(image).not_to_have_attribute("src", address)
    image.evaluate("image => image.decode()")
    assert image.screenshot() != before


def test_lab_is_private_and_shows_no_raw_markup(browser, sample, tmp_path):
    with running_lab(sample, tmp_path) as server:
        sockets = psutil.Process(server["pid"]).net_connections()
        assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}
        with pytest.raises(urllib.error.HTTPError, match="403") as refusal:
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(server["url"] + "api/contents")
        refusal.value.close()

        with notebook_in_lab(browser, server, "sample") as seen:
            page = seen.page
            notebook = page.locator(".jp-Notebook")
            expect(notebook.locator("blockquote mjx-container[display] mjx-labels")).to_have_count(1)
            for text in (
                "Theorem 1.1 (Geometric law)",
                "Lee [1999], and a price of $5 or a tag such as <b> stays text",
                "the mean is 1.5 and the server is idle 40% of the time",
                "Exercise 1.1 (The tail)",
            ):
                expect(notebook).to_contain_text(text, use_inner_text=True)
            run_all_and_move_a_slider(page)
            assert notebook.locator("mjx-merror").count() == 0
            assert "It starts at 1" not in notebook.inner_text(), "the solution should stay folded"
            assert "Balance the flows" not in notebook.inner_text(), "the proof should stay folded"
            assert (seen.outside, seen.errors) == ([], [])


def test_a_chapter_runs_in_lab(browser, site, tmp_path):
    # Links to the course, so that the notebooks of whoever runs the tests are left alone.
    for name in ("_config.yml", "_toc.yml", "book", "_build"):
        (tmp_path / name).symlink_to(ROOT / name)
    with running_lab(tmp_path, tmp_path) as server, notebook_in_lab(browser, server, CHAPTERS[0]) as seen:
        run_all_and_move_a_slider(seen.page)
