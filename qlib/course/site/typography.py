"""Small mends to how Sphinx sets proofs, formulas and the index."""

import re
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.transforms import SphinxTransform
from sphinx.transforms.post_transforms import SphinxPostTransform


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
                proof["classes"].append("qlib-proof")  # to sphinx-proof, a theorem is a "proof" too


class UnindexMembers(SphinxTransform):
    """Keep the index to ideas, classes and functions: methods would be half of it."""

    default_priority = 500  # before Sphinx collects the entries

    def apply(self, **kwargs: Any) -> None:
        for description in self.document.findall(addnodes.desc):
            for entry in description.findall(addnodes.index):
                entry["entries"] = []


class HoldPunctuation(SphinxPostTransform):
    """Tie a comma or a full stop to the formula before it: a browser would break the line between them."""

    default_priority = 900
    formats = ("html",)

    def run(self, **kwargs: Any) -> None:
        for formula in list(self.document.findall(nodes.math)):
            parent, place = formula.parent, formula.parent.index(formula)
            after = next(iter(parent[place + 1 : place + 2]), None)
            if isinstance(after, nodes.Text) and (marks := re.match(r"[,.;:?)]+", after)):
                tied = nodes.inline("", "", formula, nodes.Text(marks[0]), classes=["qlib-tied"])
                parent[place : place + 2] = [tied, nodes.Text(after[marks.end() :])]
