"""How long a live slider takes to answer, and what the pages of the built site weigh."""

import contextlib
import io
import json
import statistics
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from qlib.course.build import is_current
from tests.benchmarks.harness import Row, figure_seconds, seconds
from tests.book.browser import NO_CHROMIUM, chromium, find_chromium, visit
from tests.book.pages import CHAPTERS, PAGES, ROOT, SITE
from tests.book.run_notebook import live_explorers

MOVE_SECONDS = 0.25  # "about 200 ms"
PAGE_BYTES = 5e6


def move_seconds(explorer) -> float:
    """To a stop that has not been drawn before: solving, drawing and encoding."""
    control = next(iter(explorer.controls.values()))
    stops = [index for index in range(len(control.options)) if index != control.index][:3]
    return statistics.median(seconds(lambda i=i: setattr(control, "index", i), repeats=1) for i in stops)


def page_bytes(browser, page: str) -> tuple[int, int]:
    """What the page loads on opening, and once every frame has been fetched."""
    with visit(browser, SITE.as_uri() + "/", f"book/{page}.html") as seen:
        opening = {Path(url2pathname(urlparse(url).path)) for url in seen.requests if url.startswith("file:")}
        lists = seen.page.locator(".qlib-explorer").evaluate_all("all => all.map(one => one.dataset.frames)")
    frames = {(SITE / "book" / frame).resolve() for urls in lists for frame in json.loads(urls)}
    return sum(path.stat().st_size for path in opening), sum(path.stat().st_size for path in opening | frames)


def measure() -> Iterator[Row]:
    if not is_current(ROOT, SITE.parent):
        raise SystemExit("these figures are taken from the built site: run `make book` first")
    for page in CHAPTERS:
        with contextlib.redirect_stdout(io.StringIO()):
            explorers = live_explorers(SITE / "_sources" / "book" / f"{page}.ipynb")
        times = [move_seconds(explorer) for explorer, _ in explorers]
        yield Row(
            f"A slider move in `{page}`: median and slowest of {len(times)} explorers",
            f"{1e3 * statistics.median(times):.0f} ms, {1e3 * max(times):.0f} ms",
            f"one plain figure: {1e3 * figure_seconds():.0f} ms",
            f"median about 200 ms (under {1e3 * MOVE_SECONDS:.0f})",
            statistics.median(times) < MOVE_SECONDS,
        )
    if not find_chromium():
        raise SystemExit(NO_CHROMIUM)
    with chromium() as browser:
        weights = {page: page_bytes(browser, page) for page in PAGES}
    for page in [*CHAPTERS, max(set(PAGES) - set(CHAPTERS), key=weights.get)]:
        opening, whole = weights[page]
        yield Row(
            f"Weight of `{page}`, uncompressed: on opening, and with every frame",
            f"{opening / 1e6:.1f} MB, {whole / 1e6:.1f} MB",
            budget="under 5 MB",
            met=whole < PAGE_BYTES,
        )
