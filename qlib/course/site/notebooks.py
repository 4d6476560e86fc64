"""Each built page as a plain notebook, for JupyterLab and for the download button."""

import base64
import json
import mimetypes
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bs4 import BeautifulSoup, Tag
from bs4.element import PageElement
from sphinx.application import Sphinx

from qlib.course.lab import fingerprint
from qlib.course.site.markdown import anchors, blocks, box, classes, line
from qlib.course.site.outputs import executed_notebook

KERNEL = {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"}
HOW_TO_RUN = (
    "*Choose **Run ▸ Run All Cells** to bring the sliders to life. "
    "The cells need the course's own package, `qlib-queues`, with its `book` extra.*"
)


class NotebookWriter:
    """Walks through a page, and starts a new cell at each heading, exercise, solution and piece of code."""

    def __init__(self, executed: list[dict[str, Any]]) -> None:
        self.executed = executed
        self.cells: list[dict[str, Any]] = []
        self.prose: list[PageElement] = []
        self.level = 1
        self.folded = False

    def walk(self, elements: Iterable[PageElement]) -> None:
        for element in elements:
            kinds = classes(element)
            if not isinstance(element, Tag):
                continue
            if "cell" in kinds:
                self.code(element)
            elif "exercise" in kinds:
                name, body = box(element)
                self.heading(f"{'#' * (self.level + 1)} {name}\n\n{anchors(element)}")
                self.walk(body)
            elif "solution" in kinds:
                # Only a heading can fold cells of code, and it folds all up to the next heading.
                self.heading(f"{'#' * (self.level + 2)} Solution", folded=True)
                self.walk(box(element)[1])
                self.folded = True
            elif title := element.name == "section" and element.find(
                ["h1", "h2", "h3", "h4"], recursive=False
            ):
                self.level = int(title.name[1])
                labels = [element, *title.find_previous_siblings("span")]
                self.heading(f"{blocks([title])}\n\n{''.join(map(anchors, labels))}")
                if self.level == 1 and self.executed:
                    self.markdown(HOW_TO_RUN)
                self.walk(title.find_next_siblings())
            elif element.name == "section" or element.find(class_="cell"):
                self.walk(element.children)
            else:
                self.unfold()
                self.prose.append(element)

    def unfold(self) -> None:
        if self.folded:
            self.heading(f"{'#' * (self.level + 1)} Continued")

    def heading(self, text: str, folded: bool = False) -> None:
        self.markdown(text, {"jp-MarkdownHeadingCollapsed": True} if folded else {})
        self.folded = False

    def markdown(self, text: str = "", metadata: dict[str, Any] | None = None) -> None:
        """Close the prose so far, and add `text` as a cell of its own."""
        for source, data in ((blocks(self.prose), {}), (text.strip(), metadata or {})):
            if source:
                self.cells.append({"cell_type": "markdown", "metadata": data, "source": source})
        self.prose = []

    def code(self, element: Tag) -> None:
        self.unfold()
        self.markdown()
        if targets := "".join(map(anchors, element.find_all(class_="qlib-box"))):
            before = next(cell for cell in reversed(self.cells) if cell["cell_type"] == "markdown")
            before["source"] += "\n\n" + targets
        cell = self.executed[int(str(element["id"]).removeprefix("cell-"))]
        captions = iter(element.find_all("figcaption"))
        outputs = []
        for output in cell["outputs"]:
            record = output.get("metadata", {}).pop("qlib", {})
            outputs.append(output | {"execution_count": None} if "execution_count" in output else output)
            if record.get("kind") == "figure":
                caption = {"text/markdown": line(next(captions).children)}
                outputs.append({"output_type": "display_data", "data": caption, "metadata": {}})
        metadata = {"jupyter": {"source_hidden": True}} if "tag_hide-input" in classes(element) else {}
        self.cells.append(cell | {"execution_count": None, "metadata": metadata, "outputs": outputs})


def notebook(path: Path, executed: list[dict[str, Any]]) -> dict[str, Any]:
    """The notebook of the built page at `path`, given the cells that were executed for it."""
    page = BeautifulSoup(path.read_text("utf-8"), "html.parser")
    (article,) = page.select("article.bd-article")
    for link in article.select("a.headerlink"):
        link.decompose()
    for image in article.select("img:not(.cell img)"):
        if (file := path.parent / str(image["src"])).is_file():
            data = base64.b64encode(file.read_bytes()).decode()
            image["src"] = f"data:{mimetypes.guess_type(file)[0]};base64,{data}"
    writer = NotebookWriter(executed)
    writer.walk(article.children)
    # Running all cells opens whatever holds the last one, so this must not be a solution.
    pages = [link for link in page.select("nav.bd-links a.reference") if link["href"] != "#"]
    writer.heading(
        "## The rest of the course\n\n" + "  \n".join(dict.fromkeys(line([link]) for link in pages))
    )
    cells = [cell | {"id": f"cell-{index}"} for index, cell in enumerate(writer.cells)]
    metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}, "qlib": fingerprint(cells)}
    return {"cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 5}


def offer_notebook(app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: Any) -> None:
    """Have the theme put a chapter's notebook under its download button."""
    if "kernelspec" in app.env.metadata.get(page, {}):
        context["ipynb_source"] = f"{page}.ipynb"


def write_notebooks(app: Sphinx, error: Exception | None) -> None:
    """Write each page's notebook where the theme's download button points."""
    if error is not None or app.builder.name != "html":
        return
    for page in app.env.found_docs:
        executed = executed_notebook(app.env, page)["cells"] if "kernelspec" in app.env.metadata[page] else []
        content = json.dumps(
            notebook(Path(app.outdir, f"{page}.html"), executed), indent=1, ensure_ascii=False
        )
        Path(app.outdir, "_sources", f"{page}.ipynb").write_text(content, "utf-8")
