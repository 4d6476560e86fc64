"""The case study's data, and its last cell on files as people save them."""

import re
from pathlib import Path

import pandas as pd
import pytest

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
        cells = re.findall(r"```\{code-cell\} ipython3\n(?::.*?\n)?(.*?)```", PAGE.read_text("utf-8"), re.S)
        defaults, body = cells[-1].split("\n\n", 1)
        file = tmp_path / "own.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        names = {}
        exec(cells[0] + cells[-2] + defaults, names)
        names |= {"FILE": file, "STATES": 1, **settings}
        exec(body, names)
        return names

    return run


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (PLAIN, {}),
        (PLAIN.replace("\n", "\r\n").encode("utf-8-sig"), {}),
        (PLAIN.replace(",", "\t").encode("utf-16"), {}),
        (PLAIN.replace("\n", ",Montréal\n").encode("cp1252"), {}),
        (PLAIN.replace(",", " , ") + ",\n\n", {}),
        (EUROPEAN, {"DECIMAL": ","}),
        ("sep=;\n" + PLAIN.replace(",", ";").upper(), {}),
        (PLAIN.replace("\n", "\r \r").replace("20.3", "\uff12\uff10.3"), {}),
        (f"```csv\n{PLAIN}```\n", {}),
        ("\n".join([PLAIN.split()[0], *PLAIN.split()[:0:-1]]), {}),
        (DAY_FIRST, {"DATES": "%d/%m/%Y"}),
        ("Rain gauge\n" + PLAIN, {}),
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
        (EUROPEAN, {}, "line 2.*'10,9'.*Set DECIMAL = \",\""),
        (EUROPEAN.replace("20,3", "1.234"), {"DECIMAL": ","}, "line 4.*'1.234'.*Correct the value"),
        (PLAIN.replace(".", ","), {}, "line 2 has 3 fields.*quote"),
        (DAY_FIRST, {}, 'line 2.*02/01/2012.*"%d/%m/%Y" or DATES = "%m/%d/%Y", whichever'),
        ("date,precipitation\n1500,1\n1600,2\n", {}, "line 2.*Set DATES = None"),
        (PLAIN, {"SIZE": "rain"}, "set TIME and SIZE.*date,precipitation"),
        ("Gauge\n\n" + PLAIN.replace("20.3", "T"), {}, "line 6.*'T' is not a finite number"),
        (PLAIN + "Total,32.45\n", {}, "line 6.*'Total'.*delete the line"),
        (PLAIN.replace("20.3", ""), {}, "line 4.*an empty cell"),
        (PLAIN.replace("20.3", "inf"), {}, "line 4.*'inf'"),
        (PLAIN.replace("20.3", "-9999"), {}, "line 4.*negative"),
        (PLAIN.replace("2012-02-01", "2011-02-01"), {}, "line 4.*earlier.*sort the file"),
        ("date,precipitation\n", {}, "fewer than two rows"),
        (DAY_FIRST.replace("03/01", "13/01"), {}, 'Set DATES = "%d/%m/%Y"\\. '),
        (PLAIN.replace("\n", ",note\n").replace("0.0,", '0.0,"'), {}, "line 3 has a stray quotation mark"),
        ("", {}, "empty.*as CSV"),
        (b"PK\x03\x04\x14\x00", {}, "not plain text.*as CSV"),
    ],
)
def test_a_doubtful_file_is_never_guessed_at(last_cell, content, settings, message):
    with pytest.raises(ValueError, match=message):
        last_cell(content, **settings)


def test_an_overloaded_record_is_replayed_and_told_the_speed_it_needs(last_cell, capsys):
    last_cell(PLAIN, SPEED=0.5)
    assert "raise SPEED above 0.6978" in capsys.readouterr().out  # 2 / 31 jobs a day, of 32.45 / 3
