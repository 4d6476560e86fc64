"""One history of a queue, ready to plot."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from qlib.validation import Array, positive

MAX_PATH_EVENTS = 1_000_000


@dataclass(frozen=True, eq=False)
class SamplePath:
    """A path of the queue length or the workload: ``plot(path.times, path.values)`` draws it.

    Attributes
    ----------
    times : ndarray
        Increasing times. A time occurs twice where the path jumps.
    values : ndarray
        The queue length or the workload at each time.
    arrival_times : ndarray
        When the customers came.
    modes : ndarray or None
        The state of the server or of the environment at each time, if the model has one.
    """

    times: Array
    values: NDArray[Any]
    arrival_times: Array
    modes: NDArray[Any] | None = None

    def __repr__(self) -> str:
        return f"<SamplePath: {len(self.arrival_times):,} arrivals up to time {self.times[-1]:.6g}>"


def checked_duration(duration: float, event_rate: float = 0.0) -> float:
    """Return `duration` as a float, unless a path with events at `event_rate` would be too long to keep."""
    length = positive("duration", duration)
    if length * event_rate > MAX_PATH_EVENTS:
        raise ValueError(
            f"duration must give at most {MAX_PATH_EVENTS:,} events, got {duration}, which gives about "
            f"{length * event_rate:.3g}; use simulate() for long runs"
        )
    return length
