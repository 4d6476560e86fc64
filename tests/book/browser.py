"""Chromium with no way out: what the tests and the benchmark of the site share."""

import os
import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from playwright.sync_api import sync_playwright

NO_CHROMIUM = "no Chromium on PATH: install it, or name its program in the variable CHROMIUM"


def find_chromium():
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=["--disable-gpu"])


@dataclass
class Visit:
    page: Any
    requests: list = field(default_factory=list)
    outside: list = field(default_factory=list)
    errors: list = field(default_factory=list)


@contextmanager
def visit(browser, base, path, **options):
    """Open ``base + path``. A request for anything not below `base` is blocked and noted."""
    with browser.new_context(**options) as context:
        context.set_default_timeout(120_000)
        seen = Visit(context.new_page())

        def block(route):
            seen.outside.append(route.request.url)
            route.abort()

        context.route(lambda url: not url.startswith(base), block)
        seen.page.on("request", lambda request: seen.requests.append(request.url))
        seen.page.on("pageerror", lambda error: seen.errors.append(str(error)))
        seen.page.on("console", lambda m: m.type == "error" and seen.errors.append(f"{m.text} {m.location}"))
        seen.page.goto(base + path)
        seen.page.evaluate(
            "async () => { await window.MathJax?.startup?.promise; await document.fonts.ready }"
        )
        yield seen
