"""The wheel, installed and used outside the checkout."""

import sys

import pytest

from qlib.course.build import COURSE, digest
from tests.book.pages import CHAPTERS, ROOT, run, succeeded

pytestmark = pytest.mark.slow


def test_the_wheel_carries_a_course_that_builds(tmp_path):
    python, installed, course = sys.executable, tmp_path / "installed", tmp_path / "my course"
    succeeded(
        run(python, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist")
    )  # by way of the sdist
    (wheel,) = tmp_path.glob("dist/*.whl")
    succeeded(run(python, "-m", "pip", "install", "--no-deps", "--no-index", "--target", installed, wheel))
    (command,) = installed.glob("*/qlib-book*")

    where = run(python, "-c", "import qlib; print(qlib.__file__)", cwd=tmp_path, PYTHONPATH=installed)
    assert succeeded(where).startswith(str(installed))
    assert digest(installed / "qlib") == digest(ROOT / "qlib")

    succeeded(run(command, "copy", course, cwd=tmp_path, PYTHONPATH=installed))
    assert digest(*(course / name for name in COURSE)) == digest(*(ROOT / name for name in COURSE))
    succeeded(run(command, "build", "--page", CHAPTERS[0], "--stills", cwd=course, PYTHONPATH=installed))
    assert "qlib-check" in (course / f"_build/page/html/book/{CHAPTERS[0]}.html").read_text("utf-8")
