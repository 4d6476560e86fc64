"""The executed chapters: their checks can fail, their notebooks run, and no result goes unchecked."""

import re
import sys

import nbformat
import pytest
import yaml
from bs4 import BeautifulSoup

from tests.book.pages import CHAPTERS, PAGES, ROOT, run, source, succeeded

pytestmark = pytest.mark.slow
RUNNER = ROOT / "tests" / "book" / "run_notebook.py"


def soup(site, page):
    return BeautifulSoup((site / "book" / f"{page}.html").read_text("utf-8"), "html.parser")


def download(site, page):
    """The file behind the page's download button."""
    return site / "book" / soup(site, page).select_one("a[href$='.ipynb']")["href"]


@pytest.mark.parametrize("page", CHAPTERS)
def test_a_solver_wrong_by_a_thousandth_fails_a_check(site, page):
    fault = ROOT / "tests" / "book" / "faults" / f"{page}.py"
    assert fault.exists(), f"each chapter needs a file {fault.relative_to(ROOT)}"
    outcome = run(sys.executable, RUNNER, download(site, page), fault)
    assert outcome.returncode != 0
    assert re.search(r"^qlib.course.checks.CheckError: .* differs from", outcome.stdout, re.M), (
        outcome.stdout[-2000:]
    )


@pytest.mark.parametrize("page", CHAPTERS)
def test_the_download_runs_anywhere_and_its_sliders_work(site, page, tmp_path):
    succeeded(run(sys.executable, RUNNER, download(site, page), cwd=tmp_path))


@pytest.mark.parametrize("page", PAGES)
def test_the_notebook_is_plain_and_whole(site, page):
    notebook = nbformat.read(site / "_sources" / "book" / f"{page}.ipynb", 4)
    nbformat.validate(notebook)
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    outside_code = re.sub(r"````.*?````|`[^`\n]+`", "", prose, flags=re.S)
    assert not re.search(
        r"\{(eval|prf:\w+|cite:\w|ref|doc|exercise|admonition|solution-start)\}", outside_code
    )
    for number in soup(site, page).select("article .admonition .admonition-title .caption-number"):
        assert number.get_text().strip() in prose
    if page in CHAPTERS:
        assert sum(cell.cell_type == "code" for cell in notebook.cells) == source(page).count(
            "```{code-cell}"
        )


def test_every_listed_result_leads_to_its_check(site):
    results = soup(site, "results")
    chapters = {f"{page}.html": soup(site, page) for page in CHAPTERS}
    lists = sorted(ROOT.glob("book/results/*.yml"))
    assert lists
    for path in lists:
        table = results.find(id=f"results-{path.stem.partition('-')[0]}").find_next("tbody")
        rows = {row.td.get_text().replace(r"\(", "$").replace(r"\)", "$"): row for row in table("tr")}
        for result in yaml.load(path.read_text("utf-8"), yaml.BaseLoader):
            row = rows[result.replace("`", "")]
            assert row("td")[-1].a, f"{result} of {path.name} has no check"
            for link in row("td")[-1]("a"):
                file, anchor = link["href"].split("#")
                assert row.td.get_text() in chapters[file].find(id=anchor).strong.get_text().replace("’", "'")


def test_every_erratum_is_on_the_errata_page(site):
    shown = {
        f"{page}.html#{box['id']}" for page in CHAPTERS for box in soup(site, page)(class_="qlib-erratum")
    }
    assert shown
    assert shown <= {link["href"] for link in soup(site, "errata").select(".qlib-errata a")}


def test_every_link_within_the_site_has_its_target(site):
    pages = {f"{page}.html": soup(site, page) for page in PAGES}
    targets = {file: {"", *(node["id"] for node in page(id=True))} for file, page in pages.items()}
    broken = []
    for here, page in pages.items():
        for link in page.select("article a.internal"):
            file, _, anchor = link["href"].partition("#")
            if not file.startswith("../") and anchor not in targets[file or here]:
                broken.append(f"{here}: {link['href']}")
    assert not broken
