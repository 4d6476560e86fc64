"""Building the site and the PDF."""

import os
from pathlib import Path
from typing import Any


def build(root: Path, out: Path, *, builder: str = "html", stills: bool = False, page: str | None = None) -> bool:
    """Execute the pages that need it and write ``out/<builder>``. Returns whether there was no warning."""
    from jupyter_book.sphinx import build_sphinx

    out.mkdir(parents=True, exist_ok=True)
    settings: dict[str, Any] = {
        "external_toc_path": (root / "_toc.yml").as_posix(),
        "latex_individualpages": False,
        "nitpicky": True,
        "qlib_frames": "first" if stills else "all",
    }
    if page:
        toc = out / "_toc.yml"
        toc.write_text(
            f"format: jb-book\nroot: book/bibliography\noptions: {{numbered: 2}}\nchapters:\n- file: book/{page}\n"
        )
        settings |= {"external_toc_path": toc.as_posix(), "qlib_page": page}
    status = build_sphinx(
        root,
        out / builder,
        builder=builder,
        noconfig=True,
        path_config=str(root / "_config.yml"),
        confoverrides=settings,
        warningiserror=True,
        keep_going=True,
        quiet=bool(page),
        jobs=1 if page else min(os.cpu_count() or 1, 4),
    )
    return status == 0
