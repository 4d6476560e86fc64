import datetime as dt
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from qlib.laws.traces import checked_trace

SIZES = [1, 0, 2.5]
STAMPS = ["2024-02-28T00:00", "2024-02-28T00:00", "2024-03-01T06:00"]


@pytest.mark.parametrize(
    "times",
    [
        [10, 10, 64],
        (-4.0, -4.0, 50.0),
        np.array([-100, -100, -46], dtype=np.int8),
        np.array([2**63 - 4, 2**63 - 4, 2**63 + 50], dtype=np.uint64),
        [Decimal(1), Decimal(1), Decimal(55)],
        pd.Series([0, 0, 54], index=[7, 3, 5], dtype="Int64"),
    ],
)
def test_numbers_are_counted_from_the_first_arrival(times):
    elapsed, sizes = checked_trace(times, SIZES)
    assert elapsed.tolist() == [0, 0, 54]
    assert sizes.tolist() == SIZES


@pytest.mark.parametrize(
    "times",
    [
        np.array(STAMPS, dtype="datetime64[m]"),
        np.array(STAMPS, dtype="datetime64[15m]"),
        np.array(STAMPS, dtype="datetime64[ns]"),
        pd.Series(pd.to_datetime(STAMPS)),
        pd.Series(pd.to_datetime(STAMPS)).dt.tz_localize("Asia/Tokyo"),
        pd.to_datetime(STAMPS, utc=True),
        list(pd.to_datetime(STAMPS)),
        [dt.datetime.fromisoformat(stamp) for stamp in STAMPS],
        [dt.date(2024, 2, 28), dt.date(2024, 2, 28), dt.datetime(2024, 3, 1, 6)],
        [dt.timedelta(hours=hours) for hours in (1, 1, 55)],
        pd.to_timedelta([0, 0, 54], unit="h"),
    ],
)
def test_dates_are_measured_in_the_time_unit(times):
    assert checked_trace(times, SIZES, "h")[0].tolist() == [0, 0, 54]
    assert checked_trace(times, SIZES, "D")[0].tolist() == [0, 0, 2.25]


def test_months_have_their_own_lengths():
    months = np.array(["2024-01", "2024-02", "2024-03"], dtype="datetime64[M]")
    assert checked_trace(months, SIZES, "D")[0].tolist() == [0, 31, 60]


def test_a_change_of_the_clocks_is_not_time():
    nights = [dt.datetime(2024, 3, day, tzinfo=ZoneInfo("America/Los_Angeles")) for day in (10, 11)]
    for times in (nights, pd.Series(nights)):
        assert checked_trace(times, [1, 1], "h")[0].tolist() == [0, 23]


def test_nanoseconds_survive():
    ticks = 1_700_000_000_000_000_000 + np.array([0, 1, 3])
    stamps = pd.to_datetime(ticks, utc=True)
    assert checked_trace(ticks, SIZES)[0].tolist() == [0, 1, 3]
    for times in (stamps, list(stamps), ticks.astype("datetime64[ns]")):
        assert checked_trace(times, SIZES, "ns")[0].tolist() == [0, 1, 3]


def test_a_span_too_long_for_signed_nanoseconds():
    times = np.array(["1700-01-01", "2100-01-01"], dtype="datetime64[ns]")
    assert checked_trace(times, [1, 1], "D")[0][1] == 146097


@pytest.mark.parametrize(
    ("times", "sizes", "message"),
    [
        ([0, 2, 1, 0], [1, 1, 1, 1], "arrival_times must be sorted, but row 2 .* is 1"),
        (np.array([3, 2], dtype=np.uint8), [1, 1], "sorted, but row 1"),
        ([0, np.nan, 2], SIZES, "arrival_times .* row 1 .* is nan"),
        ([0, 1, np.inf], SIZES, "arrival_times .* row 2 .* is inf"),
        ([0, None, 2], SIZES, "arrival_times .* row 1 .* is None"),
        (pd.to_datetime(["2024-01-01", None], utc=True), [1, 1], "row 1 .* is NaT"),
        ([dt.date(2024, 1, 1), pd.NaT], [1, 1], "row 1 .* is NaT"),
        ([0, 1, 2], pd.Series([1, None, 2], dtype="Int64"), "job_sizes .* row 1"),
        ([0, 1, 2], np.ma.masked_equal([1, 1, 99], 99), "job_sizes .* row 2"),
        ([0, 1, 0], [1, -2, np.nan], "job_sizes must not be negative, but row 1 .* is -2"),
        ([0, 1, 2], [1, 1], "got 3 and 2: row 2 .* has no size"),
        ([0], [1, 1], "got 1 and 2: row 1 .* has no time"),
        ([], [], "empty"),
        (3.0, [1], "arrival_times must be one column"),
        ([0, 1], pd.DataFrame({"size": [1, 1]}), r"job_sizes .* shape \(2, 1\)"),
    ],
)
def test_bad_values_name_the_first_bad_row(times, sizes, message):
    with pytest.raises(ValueError, match=message):
        checked_trace(times, sizes)


@pytest.mark.parametrize(
    ("times", "sizes", "message"),
    [
        (STAMPS, SIZES, "arrival_times .* row 0 .* convert text"),
        ([0, 1, 2], [1, "T", 2], "job_sizes must be numbers, but row 1 .* is 'T'"),
        ([0, 1], [True, False], "job_sizes .* row 0"),
        ([0, 1], [1, 2j], "job_sizes .* row 1"),
        ([0, [1, 2]], [1, 1], "arrival_times .* row 1"),
        ([0, 1], pd.to_timedelta([1, 2], unit="s"), "job_sizes must be numbers, but row 0"),
        ([dt.date(2024, 1, 1), 5], [1, 1], "row 1 .* a number"),
        ([pd.Timestamp(0), pd.Timestamp(1, tz="UTC")], [1, 1], "row 1 .* time zone"),
    ],
)
def test_wrong_kinds_name_the_first_bad_row(times, sizes, message):
    with pytest.raises(TypeError, match=message):
        checked_trace(times, sizes)


@pytest.mark.parametrize("unit", [None, "M", "days", 60])
def test_the_unit_of_dates_is_never_guessed(unit):
    with pytest.raises(ValueError, match="time_unit must"):
        checked_trace(pd.to_datetime(STAMPS), SIZES, unit)


def test_a_unit_does_not_pretend_to_convert_numbers():
    with pytest.raises(ValueError, match="leave time_unit out"):
        checked_trace([0, 1, 2], SIZES, "s")
