"""The Sphinx extension that ``_config.yml`` loads."""

import importlib.util
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.transforms.post_transforms import SphinxPostTransform

from qlib.course.site import rebuilds
from qlib.course.site.notebooks import offer_notebook, write_notebooks
from qlib.course.site.outputs import AddSliders, RenderOutputs
from qlib.course.site.pdf import LinkExercises, NumberAsOnSite, TidyForPrint, supply_code_font
from qlib.course.site.results import FillTables, PaperDirective
from qlib.course.site.typography import HoldPunctuation, TitleProofs, UnindexMembers


class UnlinkOtherPages(SphinxPostTransform):
    """When one page is built alone, show its references to other pages as plain text."""

    default_priority = 1

    def run(self, **kwargs: Any) -> None:
        if page := self.config.qlib_page:
            for node in list(self.document.findall(addnodes.pending_xref)):
                if node.get("refdomain") != "cite" and not self.is_local(node["reftarget"], page):
                    node.replace_self(nodes.emphasis(text=node.astext() or node["reftarget"]))

    def is_local(self, label: str, page: str) -> bool:
        """A label begins with its page's name, and one name may begin another."""
        names = [path.stem for path in Path(self.app.srcdir, "book").glob("*.md")]
        owner = max((name for name in names if f"{label}-".startswith(f"{name}-")), key=len, default=None)
        return owner == page != label


def finish_assets(app: Sphinx, error: Exception | None) -> None:
    """Serve MathJax from the site, and keep what a page loads small."""
    package = importlib.util.find_spec("sphinx-mathjax-offline")
    if error is None and app.builder.format == "html" and package and package.origin:
        static = Path(app.outdir, "_static")
        source = Path(package.origin).parent / "static" / "mathjax"
        for folder in ("input/tex/extensions", "output/chtml/fonts/woff-v2"):  # 2 MB of the package's 24
            shutil.copytree(source / folder, static / "mathjax" / folder, dirs_exist_ok=True)
        shutil.copy(source / "tex-chtml.js", static / "mathjax")
        # The theme loads its icons twice: as a font, and as this script of 1.5 MB.
        (static / "scripts" / "fontawesome.js").write_text("")


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_config_value("qlib_frames", "all", "env")
    app.add_config_value("qlib_page", "", "env")
    app.add_directive("paper-results", PaperDirective)
    app.add_directive("paper-errata", PaperDirective)
    app.add_transform(RenderOutputs)
    app.add_transform(TitleProofs)
    app.add_transform(UnindexMembers)
    for transform in (
        UnlinkOtherPages,
        FillTables,
        AddSliders,
        HoldPunctuation,
        LinkExercises,
        NumberAsOnSite,
        TidyForPrint,
    ):
        app.add_post_transform(transform)
    failures = rebuilds.ForgetFailures()
    app.connect("config-inited", supply_code_font)
    app.connect("builder-inited", failures.start)
    app.connect("builder-inited", rebuilds.prepare_kernels)
    app.connect("builder-inited", rebuilds.allow_several_processes)
    app.connect("env-get-outdated", rebuilds.outdated_by_qlib)
    app.connect("env-before-read-docs", rebuilds.share_out)
    app.connect("html-page-context", offer_notebook, priority=100)
    app.connect("build-finished", failures.finish, priority=100)
    app.connect("build-finished", finish_assets)
    app.connect("build-finished", write_notebooks)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
