"""See early that a march will use up its budget before it ends."""

from typing import NamedTuple

import numpy as np

from qlib.numerics.kernel import Kernel
from qlib.numerics.piecewise import Function
from qlib.validation import Array

_SAMPLES = np.linspace(0, 1, 8_191)
_TAPER = np.hanning(_SAMPLES.size)


class Forecast(NamedTuple):
    """A point that the march will not pass, and the least that the logarithm of its solution is there."""

    x: float
    log_scale: float


def _look(factors: Function, left: float, width: float) -> tuple[float, float]:
    """The mean of q on a stretch, and a measure of how often the factors jump or swing there."""
    values = factors(left + width * _SAMPLES)
    bends = np.abs(np.diff(values, 4)) / (values.max(axis=1, keepdims=True) + 1e-300)
    busy = np.mean(np.where(bends > 1e-14, bends, 0) ** 0.25)
    return float(np.average(values[0] * values[1], weights=_TAPER)) + 1e-300, float(busy)


def forecast(
    spent: Array, x: Array, log_scale: Array, kernel: Kernel, factors: Function, stop: float
) -> Forecast | None:
    """Extrapolate a march, if its pace is steady and the road ahead is no easier.

    The arrays give, after each panel so far, the share of the budget spent and where the solution stood.
    """
    first, middle = np.interp([spent[-1] / 3, 2 * spent[-1] / 3], spent, x)
    stretch, recent = x[-1] - middle, x > first
    ahead = 1.3 * stretch * (1 - spent[-1]) / (spent[-1] / 3)  # well beyond where the latest pace leads
    if stretch > 1.1 * (middle - first) or 2 * x[-1] - first + ahead >= stop or recent.sum() < 10:
        return None
    mean, busy = _look(factors, first, x[-1] - first)
    means, later = np.array([_look(factors, y, x[-1] - first) for y in x[-1] + np.linspace(0, ahead, 10)]).T
    # If it is the atoms of the jobs that hold the march back, it speeds up once it has passed them.
    if later.min() < busy / 1.2 or (kernel.rough and busy < 1e-4):
        return None
    # Swings bias a plain fit far more than a tapered one, so the gap between the two bounds the error.
    plain, tapered = (
        np.polyfit(x[recent] - middle, log_scale[recent], 1, w=weights)[0]
        for weights in (None, np.hanning(recent.sum()) ** 0.5)
    )
    slope = tapered - 2 * abs(plain - tapered)
    # A lower q steepens the fall, by at most this much. Sampling blurs its mean a little.
    steeper = 3 * np.maximum(np.log(mean / means) - 0.003, 0).mean() / kernel.unit
    return Forecast(x[-1] + ahead, log_scale[-1] + (min(slope, 0) - steeper) * ahead)
