"""From the HTML of a built page back to the plain Markdown that any notebook viewer shows.

The HTML is the one place where every theorem, equation, citation and computed number has its final form.
"""

import re
from collections.abc import Iterable

from bs4 import NavigableString, Tag
from bs4.element import PageElement

from qlib.course.formatting import escape_markdown

_INLINE = {"a", "abbr", "b", "br", "cite", "code", "em", "i", "img", "kbd", "span", "strong", "sub", "sup"}
_MARKS = {"b": "**", "strong": "**", "em": "*", "i": "*"}


def classes(element: PageElement) -> list[str]:
    return list(element.get_attribute_list("class")) if isinstance(element, Tag) else []


def anchors(element: Tag) -> str:
    return f'<a id="{element["id"]}"></a>' if element.get("id") else ""


def line(elements: Iterable[PageElement]) -> str:
    """Running text, on one line so that it survives inside a quotation, a list or a table."""
    return " ".join("".join(map(_inline, elements)).split())


def _inline(element: PageElement) -> str:
    if not isinstance(element, Tag):
        return escape_markdown(element) if type(element) is NavigableString else ""
    if "math" in classes(element):
        return f"${_tex(element)}$"
    if element.name == "code":
        return f"`{element.get_text()}`"
    if element.name == "img":
        return f"![{escape_markdown(str(element.get('alt', '')))}]({element['src']})"
    text = "".join(map(_inline, element.children))
    if element.name == "a" and element.get("href"):
        target = re.sub(r"^([\w-]+)\.html", r"\1.ipynb", str(element["href"]))
        return text if target.startswith("../") else f"[{text.strip()}]({target})"
    if element.name in _MARKS and text.strip():
        return text.replace(text.strip(), _MARKS[element.name] + text.strip() + _MARKS[element.name])
    return anchors(element) + text + ("" if element.name in _INLINE else " ")


def _tex(element: Tag) -> str:
    tex = " ".join("".join(element.find_all(string=True, recursive=False)).split())
    return (tex[2:-2] if tex.startswith((r"\(", r"\[")) else tex).strip()


def blocks(elements: Iterable[PageElement]) -> str:
    """Paragraphs, lists, tables and boxes, with a blank line between them."""
    parts: list[str] = []
    run: list[PageElement] = []
    for element in elements:
        if isinstance(element, Tag) and element.name not in _INLINE:
            parts += [line(run), _block(element)]
            run = []
        else:
            run.append(element)
    return "\n\n".join(filter(None, [*parts, line(run)]))


def _block(element: Tag) -> str:
    name = element.name
    if "math" in classes(element):
        number = element.find(class_="eqno")
        tag = rf" \tag{{{number.get_text().strip('()')}}}" if number else ""
        return f"{anchors(element)}$${_tex(element)}{tag}$$"
    if "admonition" in classes(element):
        title, body = box(element)
        if "dropdown" in classes(element):
            summary = f"<summary><b>{title}</b> (click to open)</summary>"
            return f"<details>{summary}\n\n{blocks(body)}\n\n</details>"
        return _indented(f"{anchors(element)}**{title}**\n\n{blocks(body)}", "> ", "> ")
    if re.fullmatch(r"h\d", name):
        return f"{'#' * int(name[1])} {line(element.children)}"
    if name in ("ul", "ol"):
        start = int(str(element.get("start", "1")))
        items = enumerate(element.find_all("li", recursive=False), start)
        marks = ((f"{n}. " if name == "ol" else "- ", item) for n, item in items)
        return "\n".join(_indented(blocks(item.children), mark, " " * len(mark)) for mark, item in marks)
    if name == "table":
        rows = [
            [line(cell.children) for cell in row.find_all(["th", "td"])] for row in element.find_all("tr")
        ]
        rows.insert(1, [":--"] * len(rows[0]))
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)
    if name == "pre":
        return f"````\n{element.get_text().rstrip()}\n````"
    if name == "dt":
        signature = "sig" in classes(element)
        title = f"`{element.get_text().strip()}`" if signature else line(element.children)
        return f"{anchors(element)}**{title}**"
    if name in ("dd", "blockquote"):
        return _indented(blocks(element.children), "> ", "> ")
    return (anchors(element) + "\n\n" if "citation" in classes(element) else "") + blocks(element.children)


def box(element: Tag) -> tuple[str, list[PageElement]]:
    """The title and the body of a theorem, an exercise or a note."""
    title = element.find(class_="admonition-title", recursive=False)
    return line(title.children if title else []), [child for child in element.children if child is not title]


def _indented(text: str, first: str, rest: str) -> str:
    return first + text.replace("\n", "\n" + rest)
