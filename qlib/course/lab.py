"""The reader's own notebooks, and JupyterLab on them."""

import hashlib
import json
import os
import shutil
from pathlib import Path
from typing import Any

FIRST_NOTEBOOK = "preface.ipynb"


def fingerprint(cells: list[dict[str, Any]]) -> str:
    """A digest of what the cells say. Running a notebook, which may add an empty cell, leaves it alone."""
    written = [(cell["cell_type"], text) for cell in cells if (text := "".join(cell["source"]))]
    return hashlib.sha256(json.dumps(written).encode()).hexdigest()


def _history(path: Path) -> tuple[str | None, bool]:
    """The fingerprint that a notebook was issued with, and whether it has been edited since."""
    try:
        notebook = json.loads(path.read_text("utf-8"))
        issued = notebook["metadata"]["qlib"]
        return issued, fingerprint(notebook["cells"]) != issued
    except (OSError, ValueError, KeyError, TypeError):
        return None, True


def update_notebooks(built: Path, folder: Path) -> list[str]:
    """Bring `folder` up to date, but never overwrite an edited notebook. Returns notices for the reader."""
    folder.mkdir(exist_ok=True)
    notices = []
    for source in sorted(built.glob("*.ipynb")):
        newest, _ = _history(source)
        target = folder / source.name
        issued, edited = _history(target)
        while os.path.lexists(target) and edited and issued != newest:
            target = target.with_suffix(".new.ipynb")
            issued, edited = _history(target)
        if issued != newest:
            shutil.copyfile(source, target)
        if target.name != source.name:
            notices.append(
                f"You have edited {source.name}, so it is kept. The newer version is {target.name}."
            )
    return notices


def launch(folder: Path, arguments: list[str]) -> None:
    """Run JupyterLab on `folder` until it is stopped: on this computer only, and behind its token."""
    from jupyterlab.labapp import LabApp

    defaults = ["--ServerApp.ip=127.0.0.1", f"--ServerApp.root_dir={folder}"]
    if (folder / FIRST_NOTEBOOK).exists():
        defaults.append(f"--LabApp.default_url=/lab/tree/{FIRST_NOTEBOOK}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # as in most containers
        defaults.append("--allow-root")
    LabApp.launch_instance(defaults + arguments)
