"""The static site in Chromium, with no kernel and no network."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.book.browser import visit
from tests.book.pages import CHAPTERS, PAGES, source

pytestmark = pytest.mark.slow
PHONE = {"width": 375, "height": 740}
UNFOLD = "document.querySelectorAll('.toggle-hidden').forEach(box => box.classList.remove('toggle-hidden'))"

# MathJax shows an unknown macro in red, and leaves text that it cannot delimit as it is.
BAD_MATH = """[...document.querySelectorAll('article .math')]
    .filter(math => !math.querySelector('mjx-container')
        || math.querySelector('mjx-merror, [style*="color: red"]'))
    .map(math => math.textContent)"""
STRAY_TEX = r"""() => {
    const article = document.querySelector('article').cloneNode(true);
    article.querySelectorAll('.math, pre, code').forEach(node => node.remove());
    return article.textContent.match(/.{0,30}(\\[a-zA-Z]{2,}|\$\$|\{eval\}|np\.float64).{0,30}/g) || [];
}"""
PICTURE = (
    "async image => { await image.decode(); return image.currentSrc }"  # a frame is named by its content
)


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def served(site):
    """The address of the site, under a sub-path."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=site.parent)) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/{site.name}/"
        server.shutdown()


def move_every_slider(page):
    """By keyboard. Returns how many there are."""
    page.evaluate(UNFOLD)
    sliders = page.locator(".qlib-explorer label").all()
    for label in sliders:
        image = label.locator("xpath=../../img")
        assert label.locator("span").inner_text()
        control, start = label.locator("input"), label.locator("input").input_value()
        pictures, values = {image.evaluate(PICTURE)}, set()
        for key in ("Home", "End"):
            control.press(key)
            pictures.add(image.evaluate(PICTURE))
            values.add(label.locator("output").inner_text())
        assert len(values) == 2
        assert len(pictures) > 1, f"the slider {label.inner_text()!r} does not change its figure"
        control.fill(start)
    return len(sliders)


@pytest.mark.parametrize("name", PAGES)
def test_a_page_works_under_a_sub_path_and_on_a_phone(browser, served, name):
    with visit(browser, served, f"book/{name}.html", viewport=PHONE) as seen:
        page = seen.page
        assert page.evaluate(BAD_MATH) == []
        assert page.evaluate(STRAY_TEX) == []
        if name in CHAPTERS:
            assert page.locator("article mjx-container").count() > 0
            assert (move_every_slider(page) > 0) == ("explore(" in source(name))
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        assert page.locator("article img:not([alt]), article img[alt='']").count() == 0
        assert (seen.outside, seen.errors) == ([], [])


def test_the_site_works_from_files(browser, site):
    with visit(browser, site.as_uri() + "/", f"book/{CHAPTERS[0]}.html") as seen:
        assert seen.page.evaluate(BAD_MATH) == []
        assert move_every_slider(seen.page) > 0
        seen.page.goto(f"{site.as_uri()}/search.html?q=workload")
        seen.page.locator("ul.search li a").first.wait_for()
        seen.page.goto(f"{site.as_uri()}/index.html", wait_until="commit")
        seen.page.wait_for_url(f"**/book/{PAGES[0]}.html")
        assert (seen.outside, seen.errors) == ([], [])


def test_sliders_pick_the_frame_of_their_setting(browser, sample):
    with visit(browser, (sample / "_build" / "html").as_uri() + "/", "book/sample.html") as seen:
        page = seen.page
        load, scale = page.get_by_role("slider", name="load ρ"), page.get_by_role("slider", name="scale <y>")
        image, other = page.locator(".qlib-explorer img").all()
        before, pictures = other.evaluate(PICTURE), {}
        for i in range(3):
            for j in range(2):
                load.fill(str(i))
                scale.fill(str(j))
                pictures[i, j] = image.evaluate(PICTURE)
        # At the last load the figure is the sentence about instability, whatever the scale.
        assert pictures[2, 0] == pictures[2, 1]
        assert len(set(pictures.values())) == 5
        assert other.evaluate(PICTURE) == before
        assert (load.get_attribute("aria-valuetext"), scale.get_attribute("aria-valuetext")) == ("1", "log")
        assert "with <i>tags</i> as text" in page.locator("figcaption").first.inner_text()

        page.emulate_media(media="print")
        assert image.is_visible()
        assert not page.locator(".qlib-sliders input").first.is_visible()
        assert page.locator(".qlib-sliders output").first.is_visible()
