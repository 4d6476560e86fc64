"""What can be told from the text of the pages, without building them."""

import re
import subprocess
import sys

import pytest

from tests.book.pages import CHAPTERS, PAGES, ROOT, source

CODE = re.compile(r"^```\{code-cell\}.*\n(?::.*\n)*((?s:.*?))^```$|\{eval\}`([^`]+)`", re.MULTILINE)

# In a notebook a name is reused, a last expression is shown, and formulas are lambdas in the paper's letters.
NOTEBOOK_HABITS = "B018,B905,E402,E731,E741,F811,I001"


def test_every_page_is_in_the_table_of_contents():
    assert {path.stem for path in ROOT.glob("book/*.md")} == set(PAGES)


@pytest.mark.parametrize("page", CHAPTERS)
def test_the_cells_pass_ruff(page):
    text, script = source(page), ""
    for match in CODE.finditer(text):
        group = 1 if match[2] is None else 2
        script += "\n" * (text.count("\n", 0, match.start(group)) - script.count("\n"))  # keep line numbers
        script += match[1] if group == 1 else " ".join(match[2].split()) + "\n"
    command = ["ruff", "check", "--output-format=concise", f"--ignore={NOTEBOOK_HABITS}"]
    checked = subprocess.run(
        [sys.executable, "-m", *command, f"--stdin-filename=book/{page}.py"],
        input=script,
        cwd=ROOT,
        capture_output=True,
        encoding="utf-8",
    )
    assert script.strip()
    assert checked.returncode == 0, checked.stdout + checked.stderr
