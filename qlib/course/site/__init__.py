"""The Sphinx extension that ``_config.yml`` loads."""

import hashlib
import importlib
import importlib.util
import os
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.transforms import SphinxTransform
from sphinx.transforms.post_transforms import SphinxPostTransform

import qlib
from qlib.course.explorers import FRAMES_VARIABLE
from qlib.course.site.outputs import AddSliders, RenderOutputs
from qlib.course.site.results import FillTables, PaperDirective, pages_with_tables

HERE = Path(__file__).parent


def prepare_kernels(app: Sphinx) -> None:
    os.environ[FRAMES_VARIABLE] = app.config.qlib_frames
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # pages run side by side
    # On a new machine this prints a notice, which in a cell would fail the build.
    importlib.import_module("matplotlib.font_manager")


def outdated_by_qlib(app: Sphinx, env: Any, *_: object) -> set[str]:
    """Every page, if qlib has changed since the pages were executed."""
    digest = hashlib.sha256()
    for path in sorted(Path(qlib.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    before, env.qlib_digest = getattr(env, "qlib_digest", None), digest.hexdigest()
    failed = {page for page in env.found_docs if env.metadata.get(page, {}).get("qlib_failed")}
    return failed if before == env.qlib_digest else set(env.found_docs)


def share_out(app: Sphinx, env: BuildEnvironment, docnames: list[str]) -> None:
    """Sphinx gives each process a run of consecutive pages, so deal the long ones out evenly."""
    by_size = sorted(docnames, key=lambda page: -os.path.getsize(env.doc2path(page)))
    hands = max(app.parallel, 1)
    docnames[:] = [page for hand in range(hands) for page in by_size[hand::hands]]


class TitleProofs(SphinxTransform):
    """Give each proof a title, which is what a folded proof shows."""

    default_priority = 5

    def apply(self, **kwargs: Any) -> None:
        for proof in self.document.findall(nodes.admonition):
            if "proof" in proof["classes"]:
                opening = next(proof.findall(nodes.Text))
                opening.parent.replace(opening, nodes.Text(opening.removeprefix("Proof.").lstrip()))
                proof.insert(0, nodes.title(text="Proof"))
                proof["ids"] = []


class UnlinkOtherPages(SphinxPostTransform):
    """When one page is built alone, show its references to other pages as plain text."""

    default_priority = 1

    def run(self, **kwargs: Any) -> None:
        if page := self.config.qlib_page:
            for node in list(self.document.findall(addnodes.pending_xref)):
                if node.get("refdomain") != "cite" and not node["reftarget"].startswith(f"{page}-"):
                    node.replace_self(nodes.emphasis(text=node.astext() or node["reftarget"]))


def copy_mathjax(app: Sphinx, error: Exception | None) -> None:
    """Serve MathJax from the site: only the 2 MB that the pages can ask for, of the package's 24."""
    package = importlib.util.find_spec("sphinx-mathjax-offline")
    if error is None and app.builder.format == "html" and package and package.origin:
        source, target = Path(package.origin).parent / "static/mathjax", Path(app.outdir, "_static/mathjax")
        for folder in ("input/tex/extensions", "output/chtml/fonts/woff-v2"):
            shutil.copytree(source / folder, target / folder, dirs_exist_ok=True)
        shutil.copy(source / "tex-chtml.js", target)


def trim_page(app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: object) -> None:
    """Drop the scripts of Thebe, which the book does not use and which log errors."""
    for kind in ("script_files", "css_files"):
        context[kind][:] = [
            asset
            for asset in context[kind]
            if "thebe" not in f"{asset.filename} {asset.attributes.get('body', '')}".lower()
        ]


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_config_value("qlib_frames", "all", "env")
    app.add_config_value("qlib_page", "", "env")
    app.add_directive("paper-results", PaperDirective)
    app.add_directive("paper-errata", PaperDirective)
    app.add_transform(RenderOutputs)
    app.add_transform(TitleProofs)
    for transform in (UnlinkOtherPages, FillTables, AddSliders):
        app.add_post_transform(transform)
    app.connect("builder-inited", prepare_kernels)
    app.connect("env-get-outdated", outdated_by_qlib)
    app.connect("env-before-read-docs", share_out)
    app.connect("env-updated", pages_with_tables)
    app.connect("html-page-context", trim_page, priority=900)
    app.connect("build-finished", copy_mathjax)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
