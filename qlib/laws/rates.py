"""Rates that depend on the workload, given as a number or as any function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.validation import Array, nonnegative


def evaluate(name: str, function: Callable[[Any], Any], x: Array) -> Array:
    """Apply a user's function to an array, whether or not it was written for arrays."""
    flat = x.ravel()
    with np.errstate(all="ignore"):
        # An array of one would pass for a scalar in `if`, and hide what kind of function this is.
        if flat.size > 1:
            try:
                values = np.asarray(function(flat.copy()))
                # A single result may be a reduction such as np.max([1, x]), so it is not broadcast.
                if values.shape == flat.shape and values.dtype.kind in "biuf":
                    return values.astype(float, copy=False).reshape(x.shape)
            except Exception:  # a true fault is raised again below, with the point that causes it
                pass
        return np.array([_at_point(name, function, point) for point in flat], float).reshape(x.shape)


def _at_point(name: str, function: Callable[[Any], Any], point: np.float64) -> float:
    try:
        try:
            value = function(point)
        except (TypeError, IndexError):  # written for arrays only
            value = function(np.array([point]))
        if isinstance(value, float):
            return value
        if np.asarray(value).dtype.kind in "USc":
            raise TypeError(f"it returned {value!r}")
        return float(np.asarray(value).item())
    except (OverflowError, ZeroDivisionError):
        return np.inf
    except (TypeError, ValueError, IndexError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"{name} must give one real number at {point:g}, but failed: {error}") from error


class Rate:
    """A nonnegative function of the workload that takes arrays and checks what it returns.

    An infinite value is let through: ``2 / x`` is infinite at 0, and ``exp(x)`` overflows far out.
    """

    def __init__(self, name: str, rate: float | Callable[[Any], Any]) -> None:
        self.name = name
        self._rate = rate
        self.constant: float | None = None if callable(rate) else nonnegative(name, rate)

    def unchecked(self, x: ArrayLike) -> Array:
        """The values as they come, for probing where the workload may never go."""
        points = np.asarray(x, float)
        if callable(self._rate):
            return evaluate(self.name, self._rate, points)
        return np.full(points.shape, self.constant)

    def __call__(self, x: ArrayLike) -> Array:
        values = self.unchecked(x)
        bad = ~(values >= 0)
        if bad.any():
            where = np.asarray(x, float)[bad][0]
            raise ValueError(f"{self.name} must be nonnegative, got {values[bad][0]:g} at workload {where:g}")
        return values


def as_rate(name: str, rate: Any) -> Rate:
    """Turn the argument called `name`, a number or a function of the workload, into a `Rate`."""
    if isinstance(rate, Rate):
        return rate
    try:
        return Rate(name, rate)
    except TypeError:
        raise TypeError(f"{name} must be a number or a function of the workload, got {rate!r}") from None
