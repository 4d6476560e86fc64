"""Figures and checks, from the outputs of executed cells to the nodes of a page."""

import base64
import hashlib
import json
import shutil
from html import escape
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.transforms import SphinxTransform
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util.osutil import relative_uri

from qlib.course.formatting import split_markup


def inline(text: str) -> list[nodes.Node]:
    """The nodes of a caption or label."""
    kinds = {"math": nodes.math, "code": nodes.literal}
    return [nodes.Text(s) if kind == "text" else kinds[kind](s, s) for kind, s in split_markup(text)]


def table(rows: list[list[list[nodes.Node]]], widths: list[int], name: str) -> nodes.table:
    """A table whose first row is its head. The widths are for the PDF."""

    def entry(cell: list[nodes.Node]) -> nodes.entry:
        # In the PDF an empty paragraph would double the height of its row.
        return nodes.entry("", nodes.paragraph("", "", *cell)) if cell else nodes.entry()

    head, *body = (nodes.row("", *map(entry, row)) for row in rows)
    columns = [nodes.colspec(colwidth=width) for width in widths]
    group = nodes.tgroup("", *columns, nodes.thead("", head), nodes.tbody("", *body), cols=len(widths))
    return nodes.table("", group, classes=[name, "colwidths-given"])


def executed_notebook(env: Any, docname: str) -> dict[str, Any]:
    """The page as MyST-NB executed it."""
    return json.loads((Path(env.mystnb_config.output_folder) / f"{docname}.ipynb").read_text("utf-8"))


class RenderOutputs(SphinxTransform):
    """Replace the outputs that carry a record from `qlib.course` with numbered figures and check boxes."""

    default_priority = 5  # before solutions are gathered and figures are numbered

    def apply(self, **kwargs: Any) -> None:
        checks = self.env.metadata[self.env.docname]["qlib_checks"] = []
        cells = [n for n in self.document.findall(nodes.container) if n.get("nb_element") == "cell_code"]
        executed = executed_notebook(self.env, self.env.docname)["cells"] if cells else []
        for cell in cells:
            cell["ids"].append(f"cell-{cell['cell_index']}")
            bundles = [n for n in cell.findall(nodes.container) if n.get("nb_element") == "mime_bundle"]
            outputs = [output for output in executed[cell["cell_index"]]["outputs"] if output.get("data")]
            for bundle, output in zip(bundles, outputs, strict=False):  # a tag may have removed them all
                record = output["metadata"].get("qlib")
                if record and record["kind"] == "figure":
                    bundle.replace_self(self.figure(record, next(bundle.findall(nodes.image))))
                elif record:
                    anchor = f"{Path(self.env.docname).name}-check-{len(checks) + 1}"
                    checks.append(record | {"anchor": anchor, "section": _section_title(cell)})
                    bundle.replace_self(self.check(record, anchor))

    def figure(self, record: dict[str, Any], still: nodes.image) -> nodes.figure:
        image = nodes.image(uri=still["uri"], alt=record["alt"], width="80%", qlib=record)
        caption = nodes.caption("", "", *inline(record["caption"]))
        return nodes.figure("", image, caption, classes=["qlib-figure"])

    def check(self, record: dict[str, Any], anchor: str) -> nodes.container:
        title = nodes.paragraph(
            "", "", nodes.strong("", "", *inline(record["title"])), classes=["qlib-title"]
        )
        rows = [[inline(text) for text in row] for row in record["table"]]
        box = nodes.container("", title, table(rows, [34, 22, 24, 20], "qlib-rows"))
        box["classes"] = ["qlib-box", f"qlib-{record['kind']}"]
        return nodes.container("", nodes.target(ids=[anchor]), box)


def _section_title(node: nodes.Element) -> tuple[str, str]:
    """The anchor and the title of the numbered section that holds a node, or failing that of its chapter."""
    found = []
    while node.parent is not None:
        if isinstance(node, nodes.section) and isinstance(title := node[0], nodes.title):
            words = (f"${n.astext()}$" if isinstance(n, nodes.math) else n.astext() for n in title.children)
            found.append((node["ids"][0], "".join(words)))
        node = node.parent
    return found[-2:][0] if found else ("", "")


class AddSliders(SphinxPostTransform):
    """On the site, put frames and sliders in place of each still. In print, say where the sliders stand."""

    default_priority = 150

    def run(self, **kwargs: Any) -> None:
        images = [image for image in self.document.findall(nodes.image) if "qlib" in image]
        if self.app.builder.format == "html":
            folder = Path(self.app.outdir, "_frames", self.env.docname)
            if images:
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir(parents=True)
            for image in images:
                urls = [self.save(base64.b64decode(frame), folder) for frame in image["qlib"]["frames"]]
                image.replace_self(nodes.raw("", explorer_html(image["qlib"], urls), format="html"))
            return
        for image in images:
            if sliders := image["qlib"]["sliders"]:
                caption = next(image.parent.findall(nodes.caption))
                caption += nodes.Text(f" Shown at {_setting(sliders)}.")

    def save(self, frame: bytes, folder: Path) -> str:
        path = folder / f"{hashlib.sha256(frame).hexdigest()[:12]}.webp"
        path.write_bytes(frame)
        page = self.app.builder.get_target_uri(self.env.docname)
        return relative_uri(page, path.relative_to(self.app.outdir).as_posix())


def _setting(sliders: list[dict[str, Any]]) -> str:
    return ", ".join(f"{slider['label']} = {slider['texts'][slider['index']]}" for slider in sliders)


def explorer_html(record: dict[str, Any], urls: list[str]) -> str:
    """The picture and its sliders. The last slider runs fastest through `urls`, as in explorer.js."""
    static = [slider for slider in record["sliders"] if not slider["live_only"]]
    held = [slider for slider in record["sliders"] if slider["live_only"]]
    start, controls = 0, ""
    for slider in static:
        texts, index = slider["texts"], slider["index"]
        start = start * len(texts) + index
        controls += (
            f"<label><span>{escape(slider['label'])}</span>"
            f'<input type="range" min="0" max="{len(texts) - 1}" '
            f'value="{index}" autocomplete="off" disabled data-texts="{escape(json.dumps(texts))}">'
            f'<output style="--width: {max(map(len, texts)) + 1}ch">{escape(texts[index])}</output></label>'
        )
    if held:
        controls += (
            f"<small>In the notebook you can also change what is held here: {escape(_setting(held))}.</small>"
        )
    width, height = record["size"]
    return (
        f'<div class="qlib-explorer" data-frames="{escape(json.dumps(urls))}">'
        f'<img class="dark-light" src="{escape(urls[start % len(urls)])}" alt="{escape(record["alt"])}" '
        f'width="{width}" height="{height}">'
        + (f'<div class="qlib-sliders">{controls}</div>' if controls else "")
        + "</div>"
    )
