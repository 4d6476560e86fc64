"""Building the site and the PDF."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import qlib

PACKAGE = Path(qlib.__file__).parent
COURSE = ("_config.yml", "_toc.yml", "book")
MAX_PROCESSES = 4

# What the PDF needs, by the Debian package that has it: a program, or a file that TeX must find.
TEX_PROGRAMS = {"texlive-xetex": "xelatex", "latexmk": "latexmk"}
TEX_FILES = {
    "fonts-freefont-otf": "FreeSerif.otf",
    "texlive-fonts-recommended": "pzdr.tfm",
    "texlive-latex-extra": "tabulary.sty",
}


class CourseError(Exception):
    """Something that the person at the terminal can mend. Its message says how."""


def files(*paths: Path) -> list[Path]:
    """The files at or below `paths`, without caches and hidden files."""
    found = [path for path in paths if path.is_file()]
    for top in paths:
        for folder, children, names in os.walk(top):
            children[:] = [name for name in children if not name.startswith((".", "__pycache__"))]
            found += [Path(folder, name) for name in names if not name.startswith(".")]
    return sorted(found)


def digest(*paths: Path) -> str:
    """A digest of the names and contents of `files`."""
    state = hashlib.sha256()
    for path in (path for top in paths for path in files(top)):  # in an order that a move does not change
        state.update(path.name.encode() + hashlib.sha256(path.read_bytes()).digest())
    return state.hexdigest()


def _version(root: Path) -> str:
    return digest(PACKAGE, *(root / name for name in COURSE))


def is_current(root: Path, out: Path) -> bool:
    """Whether the site in `out` is a clean build of the whole course and of qlib as they are now."""
    stamp = out / "html" / ".version"
    return stamp.exists() and stamp.read_text() == _version(root)


def build(
    root: Path, out: Path, *, builder: str = "html", stills: bool = False, page: str | None = None
) -> None:
    """Execute the pages that have changed and write ``out/<builder>``. Any warning is a failure."""
    from jupyter_book.sphinx import build_sphinx
    from sphinx.util import console

    if page and not (root / "book" / f"{page}.md").is_file():
        pages = ", ".join(sorted(path.stem for path in root.glob("book/*.md")))
        raise CourseError(f"--page must be one of {pages}, got {page!r}")
    if not sys.stdout.isatty():
        console.nocolor()
    out.mkdir(parents=True, exist_ok=True)
    stamp, version = out / builder / ".version", _version(root)
    stamp.unlink(missing_ok=True)
    settings: dict[str, Any] = {
        "external_toc_path": (root / "_toc.yml").as_posix(),
        "latex_individualpages": False,
        "nitpicky": True,
        "qlib_frames": "first" if stills else "all",
    }
    if page:
        toc = out / "_toc.yml"
        chapters = f"chapters: [{{file: book/{page}}}]\noptions: {{numbered: 2}}\n"
        toc.write_text("format: jb-book\nroot: book/bibliography\n" + chapters * (page != "bibliography"))
        settings |= {"external_toc_path": toc.as_posix(), "qlib_page": page}
    status = build_sphinx(
        root,
        out / builder,
        builder=builder,
        noconfig=True,
        path_config=str(root / "_config.yml"),
        confoverrides=settings,
        force_all=True,  # a number or a link on one page may follow from a change to another
        warningiserror=True,
        keep_going=True,
        quiet=bool(page),
        jobs=1 if page else min(os.cpu_count() or 1, MAX_PROCESSES),
    )
    if status != 0:
        raise CourseError("the build failed: see the warnings above")
    if not page:
        stamp.write_text(version)


def missing_tex() -> list[str]:
    """The Debian names of the TeX packages that the PDF needs and this computer lacks."""
    missing = [package for package, program in TEX_PROGRAMS.items() if not shutil.which(program)]
    finder = shutil.which("kpsewhich")
    for package, file in TEX_FILES.items():
        if not finder or subprocess.run([finder, file], capture_output=True).returncode:
            missing.append(package)
    return missing


def build_pdf(root: Path, out: Path, page: str | None = None) -> Path:
    """Write ``out/book.pdf``, with a still for each explorer."""
    if missing := " ".join(missing_tex()):
        raise CourseError(
            f"the PDF needs these TeX packages: {missing}\n"
            f"On Debian or Ubuntu: sudo apt-get install {missing}\nElsewhere, install the full TeX Live."
        )
    executed = not page and is_current(root, out)  # then the site's pages need not be executed again
    work = out if executed else out / "stills"
    build(root, work, builder="latex", stills=not executed, page=page)
    command = [
        "latexmk",
        "-pdf",
        "-dvi-",
        "-ps-",
        "-g",
        "-interaction=nonstopmode",
        "-halt-on-error",
        "book.tex",
    ]
    print("Typesetting...", flush=True)
    run = subprocess.run(command, cwd=work / "latex", capture_output=True, text=True, errors="replace")
    if run.returncode:
        _, mark, complaint = run.stdout.partition("\n!")
        detail = (mark + complaint)[:1000] or run.stderr[-1000:]
        raise CourseError(f"LaTeX failed; its log is {work / 'latex' / 'book.log'}{detail}")
    return Path(shutil.copyfile(work / "latex" / "book.pdf", out / "book.pdf"))
