"""Argument checks whose messages name the argument, its value and the rule."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def _real(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {reprlib.repr(value)}")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} must be finite, got {reprlib.repr(value)}") from None


def positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is finite and above 0."""
    number = _real(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return number


def nonnegative(name: str, value: Any) -> float:
    """Return `value` as a float, if it is finite and at least 0."""
    number = _real(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be nonnegative and finite, got {value}")
    return number


def integer(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    """Return `value` as an int, if it is whole (``1e6`` is) and from `low` to `high`."""
    number = _real(name, value)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}")
    if number < low:
        raise ValueError(f"{name} must be at least {low:,.0f}, got {value}")
    if number > high:
        raise ValueError(f"{name} must be at most {high:,.0f}, got {value}")
    return int(value)


def real_array(name: str, value: Any, *, finite: bool = True) -> Array:
    """Return a float copy of `value`, if it holds no NaN and, unless allowed, no infinity."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO" or value is None or np.ma.is_masked(value):
            raise TypeError
        if given.dtype.kind == "O" and any(isinstance(entry, str | bytes) for entry in given.flat):
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, got {reprlib.repr(value)}") from None
    require(
        name, array, np.isfinite(array) if finite else ~np.isnan(array), "finite" if finite else "a number"
    )
    return array


def require(name: str, array: Array, holds: NDArray[np.bool_], rule: str) -> None:
    """Name the first entry of `array` at which `holds` is false."""
    if not holds.all():
        index = tuple(int(i) for i in np.argwhere(~holds)[0])
        place = f"{name}{list(index)}" if index else name
        raise ValueError(f"{place} must be {rule}, got {array[index]}")
