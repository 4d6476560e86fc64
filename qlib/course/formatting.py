"""Numbers as they read in prose."""

import math
import re
from numbers import Integral

from qlib.validation import integer

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MATH_OR_CODE = re.compile(r"(\$[^$]+\$|`[^`]+`)")


def number(value: float, digits: int = 3) -> str:
    """Write a number to so many significant digits. An integer is written whole.

    >>> number(2 / 3), number(0.5), number(0.49999), number(200_000), number(-1.234e-7, 2)
    ('0.667', '0.5', '0.500', '200,000', '−1.2 × 10⁻⁷')
    """
    digits = integer("digits", digits, 1, 17)
    if isinstance(value, Integral):
        return f"{int(value):,}".replace("-", "−")
    value = float(value)
    if math.isnan(value):
        raise ValueError("value must be a number, got nan")
    if value < 0:
        return "−" + number(-value, digits)
    if value in (0, math.inf):
        return "∞" if value else "0"
    scientific = f"{value:.{digits - 1}e}"
    text, _, power = scientific.partition("e")
    rounded, exponent, scale = float(scientific), int(power), ""
    if -4 <= exponent < 7:
        text = f"{rounded:,.{max(digits - 1 - exponent, 0)}f}"
    else:
        scale = " × 10" + str(exponent).translate(_SUPERSCRIPTS)
    if "." in text and math.isclose(rounded, value, rel_tol=1e-12):
        text = text.rstrip("0").rstrip(".")
    return text + scale


def percent(fraction: float, digits: int = 3) -> str:
    """Write a fraction as a percentage, to so many significant digits.

    >>> percent(0.12345), percent(0.25)
    ('12.3%', '25%')
    """
    return number(100 * float(fraction), digits) + "%"


def split_markup(text: str) -> list[tuple[str, str]]:
    """Cut a caption or label into ("text" | "math" | "code", content): it has no other markup."""
    return [
        ("math" if piece[0] == "$" else "code", piece[1:-1]) if index % 2 else ("text", piece)
        for index, piece in enumerate(_MATH_OR_CODE.split(text))
        if piece
    ]


def escape_markdown(text: str) -> str:
    """Make text read as itself in a Markdown cell of JupyterLab."""
    return re.sub(r"[&<>\\*_`\[\]|~#]", lambda mark: f"&#{ord(mark[0])};", text).replace("$", r"\\$")


def to_markdown(text: str) -> str:
    """Turn a caption or label into Markdown."""
    forms = {"math": "${}$".format, "code": "`{}`".format, "text": escape_markdown}
    return "".join(forms[kind](content) for kind, content in split_markup(" ".join(text.split())))
