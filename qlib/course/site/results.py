"""The table of results and the list of errata, made from the checks that the pages ran."""

from pathlib import Path
from typing import Any

import yaml
from docutils import nodes
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective
from sphinx.util.nodes import make_refnode

from qlib.course.site.outputs import inline, table

logger = logging.getLogger(__name__)


class PaperTable(nodes.General, nodes.Element):
    """Stands for a table until every page has been executed."""


class PaperDirective(SphinxDirective):
    """``{paper-results} KEY`` and ``{paper-errata} KEY``."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        paper = self.arguments[0]
        folder = Path(self.env.doc2path(self.env.docname)).parent / "results"
        if not (folder / f"{paper}.yml").exists():
            raise self.error(f"{folder / paper}.yml must list the results of the paper {paper!r}")
        listed: dict[str, str] = {}
        for path in [folder / f"{paper}.yml", *sorted(folder.glob(f"{paper}-*.yml"))]:  # one for each chapter
            listed |= yaml.load(path.read_text("utf-8"), yaml.BaseLoader)  # which reads everything as text
        self.env.note_reread()
        node = PaperTable(paper=paper, listed=listed, errata=self.name == "paper-errata")
        node += nodes.math()  # so that the page loads MathJax
        self.set_source_info(node)
        return [node]


class FillTables(SphinxPostTransform):
    """Fill each table with links to the checks of its paper."""

    default_priority = 5

    def run(self, **kwargs: Any) -> None:
        for node in list(self.document.findall(PaperTable)):
            checks = [
                check | {"page": page}
                for page in self.env.collect_relations()
                for check in self.env.metadata[page].get("qlib_checks", [])
                if check["paper"] == node["paper"]
            ]
            node.replace_self(self.errata(checks) if node["errata"] else self.results(node, checks))

    def results(self, node: PaperTable, checks: list[dict[str, Any]]) -> nodes.Node:
        rows = [[inline(text) for text in ("Result", "What it says", "Section", "Checked against")]]
        for result, says in node["listed"].items():
            found = [check for check in checks if result in check["results"]]
            if not found:
                logger.warning(f"{result!r} of the paper {node['paper']!r} has no check", location=node)
            sections = {(check["page"], check["section"]): self.section(check) for check in found}
            links = [
                self.link(c, c["anchor"], c["against"] + (" (erratum)" if c["says"] else "")) for c in found
            ]
            rows.append([inline(result), inline(says), _joined(list(sections.values())), _joined(links)])
        return table(rows, [17, 33, 22, 28], "qlib-results")

    def errata(self, checks: list[dict[str, Any]]) -> nodes.Node:
        items = []
        for check in (check for check in checks if check["kind"] == "erratum"):
            where = nodes.strong("", "", *inline(", ".join(check["results"]) + "."))
            link = self.link(check, check["anchor"], f"Checked against {check['against']}")
            words = [where, *inline(f" {check['says']} "), link, *inline(", in "), self.section(check)]
            items.append(nodes.list_item("", nodes.paragraph("", "", *words, nodes.Text("."))))
        if not items:
            return nodes.paragraph(text="The checks found nothing to mend.")
        return nodes.bullet_list("", *items, classes=["qlib-errata"])

    def section(self, check: dict[str, Any]) -> nodes.Node:
        anchor, title = check["section"]
        numbers = self.env.toc_secnumbers.get(check["page"], {}).get(f"#{anchor}") or ()
        return self.link(check, anchor, f"{'.'.join(map(str, numbers))} {title}".strip())

    def link(self, check: dict[str, Any], anchor: str, text: str) -> nodes.Node:
        return make_refnode(self.app.builder, self.env.docname, check["page"], anchor, inline(text))


def _joined(links: list[nodes.Node]) -> list[nodes.Node]:
    return [node for link in links for node in (nodes.Text("; "), link)][1:]
