"""The ``qlib-book`` command, which the make targets call too."""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

from qlib.course.build import COURSE, PACKAGE, CourseError, build, build_pdf, files, is_current
from qlib.course.lab import launch, update_notebooks

EXTRA = ("ipywidgets", "jupyter_book", "jupyterlab", "matplotlib", "sphinx_exercise", "sphinx_proof")


def copy(folder: Path) -> None:
    """Lay out the course in `folder`, leaving alone any file that is there."""
    shipped = PACKAGE.parent / "qlib_course"  # where a wheel has it; a checkout has it beside the package
    origin = shipped if shipped.is_dir() else PACKAGE.parent
    for source in files(*(origin / name for name in COURSE)):
        target = folder / source.relative_to(origin)
        if not os.path.lexists(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
        elif not target.is_file() or target.read_bytes() != source.read_bytes():
            print(f"Kept your {target}, which differs from this version of the course.")
    print(f"The course is in {folder}. There, run `qlib-book lab` or `qlib-book build`.")


def lab(root: Path, out: Path, arguments: list[str]) -> None:
    """Open JupyterLab on the notebooks of the newest build, or of a quicker one without slider frames."""
    if not is_current(root, out):
        out = out / "stills"
    if not is_current(root, out):
        print(
            "Executing the pages for the numbers in their text. This is needed only after a change.",
            flush=True,
        )
        # In a process of its own, so that the reader's kernels inherit none of the build's settings.
        command = [sys.executable, "-m", "qlib.course", "build", "--stills", "--out", str(out)]
        if subprocess.run(command, cwd=root, stdout=subprocess.DEVNULL).returncode:
            raise CourseError("the notebooks could not be made")
    for notice in update_notebooks(out / "html" / "_sources" / "book", root / "notebooks"):
        print(notice, flush=True)
    launch(root / "notebooks", arguments)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qlib-book", description="Copy, build, run or print the course.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("copy", help="lay out the course in a folder").add_argument("folder", type=Path)
    site = commands.add_parser("build", help="execute the pages and build the site")
    notebooks = commands.add_parser(
        "lab", help="open the chapters in JupyterLab, which gets any further options"
    )
    pdf = commands.add_parser("pdf", help="typeset the book")
    for command in (site, notebooks, pdf):
        command.add_argument("--out", type=Path, default="_build", help="the build folder (default: _build)")
    for command in (site, pdf):
        command.add_argument("--page", help="only this page of book/, such as lee")
    site.add_argument("--stills", action="store_true", help="draw only the starting frame of each explorer")
    return parser


def _run(options: argparse.Namespace, lab_arguments: list[str]) -> None:
    if options.command == "copy":
        return copy(options.folder)
    if missing := [name for name in EXTRA if not importlib.util.find_spec(name)]:
        raise CourseError(f'{missing[0]} is missing. Install qlib with its extra: pip install ".[book]"')
    root, out = Path.cwd(), options.out.resolve()
    if not all((root / name).exists() for name in COURSE):
        raise CourseError(f"{root} holds no course. Run `qlib-book copy DIR`, and then this command in DIR.")
    if options.command == "lab":
        return lab(root, out, lab_arguments)
    if out == root / "_build" and (options.page or getattr(options, "stills", False)):
        out /= "page" if options.page else "stills"  # a partial build must not take the place of the site
    if options.command == "pdf":
        return print(f"The book is {build_pdf(root, out, options.page)}")
    build(root, out, stills=options.stills, page=options.page)
    return print(f"Open {out / 'html' / (f'book/{options.page}.html' if options.page else 'index.html')}")


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    if rest and options.command != "lab":
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    try:
        _run(options, rest)
    except (CourseError, OSError) as error:
        print(f"qlib-book: {error}", file=sys.stderr)
        return 1
    return 0
