"""What `replay` accepts, and what it refuses."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest

import qlib

DAYS = np.array(["2012-01-01", "2012-01-02", "2012-01-06"], "datetime64[D]")
END = np.datetime64("2012-01-07")


@pytest.mark.parametrize(
    ("times", "until"),
    [
        (DAYS, END),
        (DAYS, datetime.date(2012, 1, 7)),
        (DAYS.astype("datetime64[s]").tolist(), datetime.datetime(2012, 1, 7)),
        (pd.Series(DAYS, index=[7, 3, 5]), END),
        (pd.DatetimeIndex(DAYS).tz_localize("US/Pacific"), pd.Timestamp("2012-01-07 08:00", tz="UTC")),
        (DAYS - DAYS[0], datetime.timedelta(days=6)),
    ],
)
def test_dates_of_every_kind(times, until):
    run = qlib.replay(times, pd.Series([4, 3, 1]), speed=2 / 24, time_unit="h", until=until)
    assert (run.duration, run.path().times[0]) == (144, 0)
    assert run.found == pytest.approx([0, 2, 0])


def test_nanosecond_stamps_keep_their_digits():
    stamps = np.datetime64("2024-05-01", "ns") + np.array([0, 3])
    assert qlib.replay(stamps, [10, 1], speed=1, time_unit="ns").found[1] == 7


def test_a_speed_written_for_scalars_with_an_undeclared_jump():
    run = qlib.replay([0], [5], speed=lambda x: 4 if x > 1 else math.sqrt(x), until=2)
    assert run.final_workload == pytest.approx(0.25, rel=1e-11)


def test_the_speed_is_not_asked_for_above_the_capacity():
    run = qlib.replay([0], [9], speed=lambda x: math.sqrt(4 - x), capacity=3, until=1)
    assert run.final_workload == pytest.approx(4 - 1.5**2, rel=1e-12)


def test_a_trace_with_no_work():
    law = qlib.replay([0, 1], [0, 0], speed=np.sqrt).workload()
    assert (law.cdf(0), law.sf(0), law.pdf(1), law.mean(), law.var(), law.ppf(0.9)) == (1, 0, 0, 0, 0, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival_times": [0, 2, 1]}, "sorted.*row 2"),
        ({"job_sizes": [1, math.nan, 1]}, "job_sizes.*row 1"),
        ({"job_sizes": [1, 1]}, "same length.*row 2"),
        ({"arrival_times": DAYS}, "time_unit"),
        ({"speed": 0}, "speed must be positive"),
        ({"speed": lambda x: x - 0.5}, "speed must be nonnegative"),
        ({"speed": lambda x: 1.0 * (x > 0.5)}, "speed is 0 at workload 0.4"),
        ({"capacity": -1}, "capacity must be positive"),
        ({"capacity": 1, "start": 2}, "start must be at most the capacity"),
        ({"start": -1}, "start must be nonnegative"),
        ({"overflow": "drop"}, "overflow must be"),
        ({"until": 1.5}, "until must.*1.5"),
        ({"until": math.inf}, "until must"),
        ({"until": END}, "until must"),
        ({"breakpoints": [math.nan]}, "breakpoints"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qlib.replay(**{"arrival_times": [0, 1, 2], "job_sizes": [1, 1, 1], "speed": 1} | change)


def test_questions_without_an_answer_are_refused():
    with pytest.raises(ValueError, match="no time"):
        qlib.replay([3], [1], speed=1).workload()
    with pytest.raises(ValueError, match="every job was lost"):
        qlib.replay([3], [2], speed=1, capacity=1, overflow="refuse").waiting_time()
    with pytest.raises(ValueError, match="for ever"):
        qlib.replay([0, 1], [1, 0], speed=lambda x: x).waiting_time()
