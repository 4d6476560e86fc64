"""What stops a build, what starts one again, and the PDF."""

import shutil

import pytest

from qlib.course.build import is_current, missing_tex
from tests.book.pages import ROOT, lay_out_sample, qlib_book, run, succeeded

pytestmark = pytest.mark.slow


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), "utf-8")


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("sample.md", "n @ p)", "1.001 * n @ p)", "1.5 differs from 1.5015"),
        ("sample.md", "load = 0.6\n", "load = 0.6\nlog = np.log(0.0)\n", "stderr was found"),
        ("results/sample.yml", '"(2)"', '"(9)"', "'(9)' of the paper 'sample' has no check"),
    ],
    ids=["a failed check", "a warning in a cell", "a result without a check"],
)
def test_a_fault_fails_the_build_each_time(tmp_path, file, old, new, complaint):
    edit(lay_out_sample(tmp_path) / "book" / file, old, new)
    for _ in range(2):
        outcome = qlib_book("build", "--stills", cwd=tmp_path)
        assert outcome.returncode == 1
        assert complaint in outcome.stdout
    assert not is_current(tmp_path, tmp_path / "_build" / "stills")


def test_pages_are_executed_again_only_after_a_change_such_as_one_to_qlib(tmp_path):
    shutil.copytree(ROOT / "qlib", lay_out_sample(tmp_path) / "qlib")

    def build():
        return succeeded(qlib_book("build", "--stills", cwd=tmp_path, PYTHONPATH=tmp_path))

    assert "Executed notebook" in build()
    assert "Executed notebook" not in build()
    edit(tmp_path / "qlib" / "course" / "formatting.py", '+ "%"', '+ " per cent"')
    build()
    assert "40 per cent" in (tmp_path / "_build/stills/html/book/sample.html").read_text("utf-8")


def test_one_page_builds_without_the_others(tmp_path):
    edit(lay_out_sample(tmp_path) / "book" / "sample.md", "That is all.", "See {prf:ref}`primer-little`.")
    succeeded(qlib_book("build", "--page", "sample", "--stills", cwd=tmp_path))
    assert "<em>primer-little</em>" in (tmp_path / "_build/page/html/book/sample.html").read_text("utf-8")


def test_the_pdf_has_the_whole_book(site):
    if missing := missing_tex() + ["poppler-utils"] * (not shutil.which("pdftotext")):
        pytest.skip(f"the PDF needs {', '.join(missing)}")
    succeeded(qlib_book("pdf"))
    text = succeeded(run("pdftotext", site.parent / "book.pdf", "-"))
    for expected in ("Chapter 1", "Exercise 1.1", "Figure 1.1", "Shown at", "checked against", "Errata"):
        assert expected in text
    log = (site.parent / "latex" / "book.log").read_text("utf-8", errors="replace")
    assert [line for line in log.splitlines() if "Missing character" in line or "undefined" in line] == []
