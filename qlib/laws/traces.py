"""Recorded traces: arrival times and job sizes, checked and turned into floats."""

import datetime
import decimal
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

TIME_UNITS = ("W", "D", "h", "m", "s", "ms", "us", "ns")


def checked_trace(
    arrival_times: ArrayLike, job_sizes: ArrayLike, time_unit: str | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the times since the first arrival and the job sizes, as new float arrays.

    Times are numbers, or dates and durations (numpy, pandas or ``datetime``), which are measured
    in ``time_unit``. An error names the first bad row, counting from 0.

    Examples
    --------
    >>> days = np.array(["2012-01-02", "2012-01-05"], dtype="datetime64[D]")
    >>> checked_trace(days, [10.9, 1.3], "h")
    (array([ 0., 72.]), array([10.9,  1.3]))
    """
    times = _column("arrival_times", arrival_times, dates=True)
    sizes = _column("job_sizes", job_sizes, dates=False).astype(float)
    rows = min(len(times), len(sizes))
    faults = [
        ("arrival_times", times, ~np.isfinite(times), "must be finite and not missing"),
        ("arrival_times", times, np.r_[False, times[1:] < times[:-1]], "must be sorted"),
        ("job_sizes", sizes, ~np.isfinite(sizes), "must be finite and not missing"),
        ("job_sizes", sizes, sizes < 0, "must not be negative"),
    ]
    if found := [fault for fault in faults if fault[2][:rows].any()]:
        name, column, bad, rule = min(found, key=lambda fault: fault[2].argmax())
        row = int(bad.argmax())
        earlier = f", earlier than {column[row - 1]} above it" if "sorted" in rule else ""
        raise ValueError(f"{name} {rule}, but {_row(row)} is {column[row]}{earlier}")
    if len(times) != len(sizes):
        raise ValueError(
            f"arrival_times and job_sizes must have the same length, got {len(times)} and "
            f"{len(sizes)}: {_row(rows)} has no {'size' if rows < len(times) else 'time'}"
        )
    if rows == 0:
        raise ValueError("arrival_times and job_sizes are empty: a trace needs at least one job")
    return _elapsed(times, time_unit), sizes


def _row(row: int) -> str:
    return f"row {row} (counting from 0)"


def _column(name: str, values: Any, *, dates: bool) -> NDArray[Any]:
    """One array of numbers, dates or durations; whatever is missing becomes NaN or NaT."""
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = np.asarray(values, dtype=f"datetime64[{values.dtype.unit}]")  # pandas gives UTC
    if np.ma.is_masked(values):
        values = values.tolist()
    try:
        column = np.asarray(values)
    except ValueError:  # ragged: the loop below finds the row
        column = np.asarray(values, dtype=object)
    if column.ndim != 1:
        got = f"shape {column.shape}" if column.ndim else repr(values)
        raise ValueError(f"{name} must be one column of values, got {got}")
    if column.dtype.kind in ("iufMm" if dates else "iuf"):
        return column

    items = list(values)
    kinds = [_kind(item) for item in items]
    first = next((kind for kind in kinds if kind != "missing"), "number")
    for row, kind in enumerate(kinds):
        if kind == "missing":
            raise ValueError(f"{name} must not be missing, but {_row(row)} is {items[row]}")
        if kind == "other" or (kind != "number" and not dates):
            wanted = "numbers or dates" if dates else "numbers"
            hint = "; convert text first" if isinstance(items[row], str | bytes) else ""
            raise TypeError(f"{name} must be {wanted}, but {_row(row)} is {items[row]!r}{hint}")
        if kind != first:
            raise TypeError(f"{name} must be of one kind: row 0 is a {first}, {_row(row)} a {kind}")
    if first == "number":
        column = np.array(items)
        return column if column.dtype.kind in "iu" else column.astype(float)
    return np.array([_numpy_time(item) for item in items])


def _kind(item: Any) -> str:
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return "missing"
    if isinstance(item, datetime.date | np.datetime64):
        return "date with a time zone" if getattr(item, "tzinfo", None) else "date"
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return "duration"
    if isinstance(item, numbers.Real | decimal.Decimal) and not isinstance(item, bool):
        return "number" if item == item else "missing"
    return "other"


def _numpy_time(item: Any) -> Any:
    if hasattr(item, "to_numpy"):  # pandas holds nanoseconds, which datetime would drop
        return item.to_numpy()
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return np.timedelta64(item)
    if getattr(item, "tzinfo", None):
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item)


def _elapsed(times: NDArray[Any], time_unit: str | None) -> NDArray[np.float64]:
    ticks_per_unit = 1.0
    if times.dtype.kind in "Mm":
        if not isinstance(time_unit, str) or time_unit not in TIME_UNITS:
            raise ValueError(
                "arrival_times are dates or durations, so time_unit must say what rates are per: "
                f"one of {', '.join(map(repr, TIME_UNITS))} ('m' is minutes), got {time_unit!r}"
            )
        if np.datetime_data(times.dtype)[0] in ("Y", "M"):  # these vary in length
            times = times.astype(f"{times.dtype.kind}8[D]")
        tick, count = np.datetime_data(times.dtype)
        ticks_per_unit = np.array(1, f"m8[{time_unit}]") / np.array(count, f"m8[{tick}]")
    elif time_unit is not None:
        raise ValueError(
            f"time_unit={time_unit!r} is for dates, but arrival_times are numbers, which are "
            "used as they stand: leave time_unit out"
        )
    if times.dtype.kind == "f":
        times = times.astype(np.promote_types(times.dtype, float))
    else:  # subtract as integers: a float holds a date only to about 200 nanoseconds
        times = times.astype(np.int64).view(np.uint64)
    return (times - times[0]).astype(float) / ticks_per_unit
