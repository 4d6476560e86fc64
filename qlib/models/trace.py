"""A recorded trace, played through a speed function and a capacity."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.laws.traces import checked_trace
from qlib.simulation.drain import Drain, checked_breakpoints, checked_speed
from qlib.simulation.replay import Replay
from qlib.validation import nonnegative, positive


def replay(
    arrival_times: ArrayLike,
    job_sizes: ArrayLike,
    *,
    speed: float | Callable[[Any], Any],
    capacity: float | None = None,
    overflow: str = "spill",
    start: float = 0.0,
    until: Any = None,
    time_unit: str | None = None,
    breakpoints: Sequence[float] = (),
) -> Replay:
    r"""Follow the workload through recorded arrivals, exactly and with no model of them.

    With :math:`R` the drain time of the speed, job :math:`n + 1` finds the workload given by
    :math:`R(V^-_{n+1}) = (R(V^-_n + B_n) - A_n)^+`: equation (30) of Bekker, Borst, Boxma and Kella
    (2004), path by path.

    Parameters
    ----------
    arrival_times
        Sorted numbers, or dates (numpy, pandas or ``datetime``). Jobs that tie come in the order given.
    job_sizes
        The work that each job brings, which may be 0.
    speed
        Work done in a unit of time: a number, or a function of the workload that is positive above 0.
    capacity
        The most work that the system holds; by default there is no limit.
    overflow
        ``"spill"`` loses the part of a job that does not fit, and ``"refuse"`` the whole job.
    start
        The workload that the first job finds. The replay begins with that job.
    until
        When the replay ends, in the terms of `arrival_times`; by default at the last arrival.
    time_unit
        For dates, the unit of time in `speed` and in the results, such as ``"D"``, ``"h"`` or ``"s"``.
    breakpoints
        Workloads at which the speed jumps, if known.

    Examples
    --------
    >>> import qlib
    >>> tank = qlib.replay([0, 1, 5], [4, 3, 1], speed=2, capacity=4, until=6)
    >>> tank.found, tank.lost
    (array([0., 2., 0.]), array([0., 1., 0.]))
    >>> print(f"mean {tank.workload().mean():.4f}, empty {tank.workload().cdf(0):.4f} of the time")
    mean 1.2083, empty 0.4167 of the time
    """
    times, sizes = checked_trace(arrival_times, job_sizes, time_unit)
    start = nonnegative("start", start)
    if capacity is not None:
        capacity = None if capacity == np.inf else positive("capacity", capacity)
    if capacity is not None and start > capacity:
        raise ValueError(f"start must be at most the capacity {capacity}, got {start}")
    if overflow not in ("spill", "refuse"):
        raise ValueError(f"overflow must be 'spill' or 'refuse', got {overflow!r}")
    first = next(iter(arrival_times))  # type: ignore[arg-type]
    end = times[-1] if until is None else _time_until(until, first, times[-1], time_unit)
    jobs = sizes[sizes > 0] if sizes.any() else np.array([start or 1.0])
    scale = float(min(jobs.mean(), np.quantile(jobs, 0.9, method="lower")))  # one giant must not set it
    drain = Drain(checked_speed(speed), scale, checked_breakpoints(breakpoints), capacity)
    origin = float(first) if time_unit is None and isinstance(first, numbers.Real) else 0.0
    return Replay(drain, np.r_[times, end], sizes, overflow == "spill", start, origin)


def _time_until(until: Any, first: Any, last: float, time_unit: str | None) -> float:
    """The time from the first arrival to `until`."""
    rule = (
        f"until must be a time of the same kind as arrival_times, not before the last of them, got {until!r}"
    )
    try:
        end = checked_trace([first, until], [0, 0], time_unit)[0][1]
    except (TypeError, ValueError) as error:
        raise type(error)(rule) from None
    if end < last * (1 - 1e-15):
        raise ValueError(rule)
    return max(end, last)
