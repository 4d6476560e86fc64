"""The arrangement of the book in print."""

from pathlib import Path
from typing import Any

import matplotlib
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.builders.latex.nodes import thebibliography
from sphinx.config import Config
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util.texescape import escape
from sphinx_exercise.nodes import exercise_latex_number_reference


def supply_code_font(app: Sphinx, config: Config) -> None:
    """Give LaTeX matplotlib's copy of DejaVu Sans Mono, so that the PDF needs no further TeX package."""
    fonts = Path(matplotlib.get_data_path(), "fonts", "ttf").glob("DejaVuSansMono*.ttf")
    config.latex_additional_files = [*config.latex_additional_files, *map(str, fonts)]


class NumberAsOnSite(SphinxPostTransform):
    """Make the preface one unnumbered chapter, and number only the parts that the site numbers.

    Left alone, Sphinx makes a chapter of each section of the preface, and the chapters' numbers no longer
    match those of their theorems.
    """

    default_priority = 300
    formats = ("latex",)

    def run(self, **kwargs: Any) -> None:
        book = next(self.document.findall(nodes.section), None)
        parts = [
            node for node in self.document.findall(nodes.compound) if "toctree-wrapper" in node["classes"]
        ]
        if book is None or not parts:
            return
        for part in parts:
            part.parent.remove(part)
        # Sphinx drops the first title of the document, taking it for the book's.
        preface = nodes.section("", *book.children)
        book.children = []
        book.extend([nodes.title(text=self.config.project), _numbering(False), preface])
        for part, toc in zip(
            parts, self.env.tocs[self.config.root_doc].findall(addnodes.toctree), strict=True
        ):
            caption = escape(toc.get("caption") or "", self.config.latex_engine)
            entry = rf"\clearpage\phantomsection\addcontentsline{{toc}}{{part}}{{{caption}}}"
            book.extend([nodes.raw("", entry, format="latex"), _numbering(bool(toc["numbered"])), part])


class TidyForPrint(SphinxPostTransform):
    """Leave out the code that the site folds, and put the references in their own chapter, not at the end."""

    default_priority = 800  # after Sphinx has gathered the references
    formats = ("latex",)

    def run(self, **kwargs: Any) -> None:
        for cell in list(self.document.findall(nodes.container)):
            if cell.get("hide_mode") == "input":
                del cell[0]
        chapters = [node for node in self.document.findall(nodes.section) if "bibliography" in node["names"]]
        for references in list(self.document.findall(thebibliography)):
            references.parent.remove(references)
            (chapters[0] if chapters else self.document).append(references)


class LinkExercises(SphinxPostTransform):
    """Mend a reference to an exercise of another page, which sphinx-exercise leaves without a target."""

    default_priority = 800
    formats = ("latex",)

    def run(self, **kwargs: Any) -> None:
        exercises = getattr(self.env, "sphinx_exercise_registry", {})
        for link in list(self.document.findall(addnodes.number_reference)):
            if (label := link.get("refuri", "").partition("#")[2]) in exercises:
                link.replace_self(exercise_latex_number_reference("", "", *link.children, refid=label))


def _numbering(numbered: bool) -> nodes.raw:
    return nodes.raw("", rf"\setcounter{{secnumdepth}}{{{1 if numbered else -1}}}", format="latex")
