"""The case study's data, and its last cell on files as people save them."""

import re
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import qlib
from qlib.course.rainfall import SEATTLE_RAINFALL

PAGE = Path(__file__).parents[2] / "book" / "data.md"
PLAIN = "date,precipitation\n2012-01-02,10.9\n2012-01-03,0.0\n2012-02-01,20.3\n2012-02-02,1.25\n"
DAY_FIRST = re.sub(r"(\d+)-(\d+)-(\d+)", r"\3/\2/\1", PLAIN)
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def test_the_record_is_whole():
    rain = pd.read_csv(SEATTLE_RAINFALL, index_col="date", parse_dates=True)["precipitation"]
    assert rain.index.tolist() == pd.date_range("2012-01-01", "2015-12-31").tolist()
    assert rain.groupby(rain.index.year).sum().tolist() == pytest.approx([1226.0, 828.0, 1232.8, 1139.2])


@pytest.fixture
def last_cell(tmp_path):
    def run(content, **settings):
        cell = re.findall(r"```\{code-cell\} ipython3\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[-1]
        defaults, body = cell.split("\n\n", 1)
        file = tmp_path / "own.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        names = {"Path": Path, "partial": partial, "pd": pd, "qlib": qlib, "SEATTLE_RAINFALL": file}
        exec(defaults, names)
        names |= {"STATES": 1, **settings}
        exec(body, names)
        return names

    return run


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (PLAIN, {}),
        (PLAIN.replace("\n", "\r\n").encode("utf-8-sig"), {}),
        (PLAIN.replace(",", "\t").encode("utf-16"), {"SEPARATOR": "\t"}),
        (PLAIN.replace("\n", ",Montréal\n").encode("cp1252"), {}),
        (PLAIN.replace(",", " , ") + ",\n\n", {}),
        (EUROPEAN, {"SEPARATOR": ";", "DECIMAL": ","}),
        (DAY_FIRST, {"DATES": "%d/%m/%Y"}),
        ("Rain gauge\n" + PLAIN, {"SKIP": 1}),
        ("date,precipitation\n5,10.9\n6,0\n35,20.3\n36,1.25\n", {"DATES": None}),
    ],
)
def test_the_same_record_in_other_spellings(last_cell, content, settings):
    names = last_cell(content, **settings)
    assert names["own"].duration == 31
    assert names["own"].after == pytest.approx([10.9, 4.9, 20.3, 15.55])
    assert names["model"].arrival_rates == pytest.approx([2 / 31])


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (EUROPEAN, {}, "SEPARATOR.*date;precipitation"),
        (EUROPEAN, {"SEPARATOR": ";"}, "10,9"),
        (EUROPEAN.replace("20,3", "1.234"), {"SEPARATOR": ";", "DECIMAL": ","}, "position 2"),
        (PLAIN.replace(".", ","), {}, "line 2, saw 3"),
        (DAY_FIRST, {}, "02/01/2012"),
        ("Rain gauge\n" + PLAIN, {}, "SKIP.*Rain gauge"),
        (PLAIN.replace("20.3", "T"), {}, "T.* position 2"),
        (PLAIN.replace("20.3", ""), {}, "missing, but row 2"),
        (PLAIN.replace("20.3", "-9999"), {}, "negative, but row 2"),
        (PLAIN.replace("2012-02-01", "2011-02-01"), {}, "sorted, but row 2"),
    ],
)
def test_a_doubtful_file_is_never_guessed_at(last_cell, content, settings, message):
    with pytest.raises(ValueError, match=message):
        last_cell(content, **settings)
