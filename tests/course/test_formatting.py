import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from qlib.course import number, percent
from qlib.course.formatting import escape_markdown, split_markup


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (np.float64(0.123456), 4, "0.1235"),
        (np.int64(-1234), 1, "−1,234"),
        (15943.37, 3, "15,900"),
        (15943.37, 7, "15,943.37"),
        (0.99996, 3, "1.00"),
        (100.0, 3, "100"),
        (0.1 + 0.2, 3, "0.3"),
        (0.00012, 3, "0.00012"),
        (2.5e-5, 3, "2.5 × 10⁻⁵"),
        (1.0004e12, 3, "1.00 × 10¹²"),
        (-0.0, 3, "0"),
        (-math.inf, 3, "−∞"),
    ],
)
def test_number(value, digits, text):
    assert number(value, digits) == text


@given(st.floats(1e-300, 1e300), st.integers(1, 10))
def test_a_number_reads_back_to_its_digits(value, digits):
    text = number(value, digits).replace(",", "").replace(" × 10", "e")
    read = float(text.translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")))
    assert read == pytest.approx(value, rel=5.001 * 10.0**-digits, abs=0)


def test_percent():
    assert (percent(0.07), percent(1 / 3, 2)) == ("7%", "33%")


def test_nan_never_reaches_the_prose():
    with pytest.raises(ValueError, match="value must be a number, got nan"):
        number(math.nan)
    with pytest.raises(ValueError, match="digits must be at least 1, got 0"):
        number(1.5, 0)


def test_markup_is_mathematics_and_code_only():
    assert split_markup("*a* $x_1$`f` $5") == [
        ("text", "*a* "),
        ("math", "x_1"),
        ("code", "f"),
        ("text", " $5"),
    ]


def test_escaped_text_stays_text():
    text = r"# <b>*a*</b> _b_ [c](d) `e` &amp; \( | ~~f~~"
    (paragraph,) = MarkdownIt().parse(escape_markdown(text))[1].children
    assert (paragraph.type, paragraph.content) == ("text", text)
