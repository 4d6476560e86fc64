"""Which pages are executed again, and by which process."""

import importlib
import logging
import os
from pathlib import Path
from typing import Any

from sphinx.application import ENV_PICKLE_FILENAME, Sphinx
from sphinx.environment import BuildEnvironment

from qlib.course.build import PACKAGE, digest
from qlib.course.explorers import BUILD_VARIABLE


def prepare_kernels(app: Sphinx) -> None:
    os.environ[BUILD_VARIABLE] = app.config.qlib_frames
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # pages run side by side
    # On a new machine this prints a notice, which in a cell would fail the build.
    importlib.import_module("matplotlib.font_manager")


def outdated_by_qlib(app: Sphinx, env: Any, *_: object) -> set[str]:
    """Every page, if qlib has changed since the pages were executed."""
    before, env.qlib_digest = getattr(env, "qlib_digest", None), digest(PACKAGE)
    return set() if before == env.qlib_digest else set(env.found_docs)


def allow_several_processes(app: Sphinx) -> None:
    """Two extensions are safe in parallel, but omit to say so."""
    app.extensions["sphinx_multitoc_numbering"].parallel_read_safe = True  # it acts after the reading
    proofs: Any = app.env.get_domain("prf")
    proofs.merge_domaindata = lambda *_: None  # its data is kept elsewhere, and merged there


def share_out(app: Sphinx, env: BuildEnvironment, docnames: list[str]) -> None:
    """Sphinx gives each process a run of consecutive pages, so deal the long ones out evenly."""
    if len(docnames) > 5:
        print(f"Executing {len(docnames)} pages. It takes some minutes.", flush=True)
    by_size = sorted(docnames, key=lambda page: -os.path.getsize(env.doc2path(page)))
    hands = max(app.parallel, 1)
    docnames[:] = [page for hand in range(hands) for page in by_size[hand::hands]]


class ForgetFailures(logging.Handler):
    """Sphinx keeps a page that warned, so a failed check would pass when the build is run again."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.places: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.places.append(str(getattr(record, "location", "")))

    def start(self, app: Sphinx) -> None:
        logging.getLogger("sphinx").addHandler(self)

    def finish(self, app: Sphinx, error: Exception | None) -> None:
        logging.getLogger("sphinx").removeHandler(self)
        for place in self.places:
            pages = [page for page in app.env.found_docs if str(Path(app.srcdir, page)) in place]
            for name in [f"{page}.doctree" for page in pages] or [ENV_PICKLE_FILENAME]:
                Path(app.doctreedir, name).unlink(missing_ok=True)
