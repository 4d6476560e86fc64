"""The pages of the book, and how the tests of the book run its command."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
SITE = ROOT / "_build" / "html"

_toc = yaml.safe_load((ROOT / "_toc.yml").read_text("utf-8"))
PAGES = [Path(_toc["root"]).name] + [Path(c["file"]).name for part in _toc["parts"] for c in part["chapters"]]


def source(page):
    return (ROOT / "book" / f"{page}.md").read_text("utf-8")


CHAPTERS = [
    page for page in PAGES if (ROOT / "book" / f"{page}.md").exists() and source(page).startswith("---")
]

SAMPLE_TOC = """\
format: jb-book
root: book/preface
parts:
  - {caption: Chapters, numbered: 2, chapters: [{file: book/sample}]}
  - caption: Back matter  # with six pages, Sphinx uses several processes
    chapters: [{file: book/symbols}, {file: book/results}, {file: book/errata}, {file: book/bibliography}]
"""


def lay_out_sample(folder):
    """A course of one short chapter, with the real configuration."""
    shutil.copytree(Path(__file__).parent / "sample", folder / "book")
    shutil.copytree(ROOT / "book" / "_static", folder / "book" / "_static")
    for name in ("_config.yml", "book/bibliography.md", "book/references.bib"):
        shutil.copy(ROOT / name, folder / name)
    (folder / "_toc.yml").write_text(SAMPLE_TOC)
    return folder


def run(*command, cwd=ROOT, **environment):
    """Run a program, with its errors among its output."""
    return subprocess.run(
        command,
        cwd=cwd,
        env=os.environ | {"PYTHONUTF8": "1"} | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=3000,
    )


def qlib_book(*arguments, **options):
    return run(sys.executable, "-m", "qlib.course", *arguments, **options)


def succeeded(process):
    assert process.returncode == 0, process.stdout[-6000:]
    return process.stdout
