"""Differentiate a function that is known only by its values, and may have kinks, jumps or a pole at 0."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from qlib.errors import warn_accuracy
from qlib.validation import Array

_DEGREE = 16
# The probes reach almost to the edges, so that a jump cannot hide beside one.
_PROBES = chebyshev.chebpts2(_DEGREE + 1) * (1 - 1e-9)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_PROBES, _DEGREE)).T
_NARROWEST = 1e-7  # on a narrower panel, rounding would swamp the slope
_MAX_PANELS = 5_000
_LOUDEST = 1e-8  # the most rounding noise that is tolerated in the function


def _fit(function: Callable[[Array], Array], left: Array, width: Array) -> tuple[Array, Array, Array]:
    """The values on each panel, their series, and the size of its last terms (inf if a value is)."""
    values = function(left[:, None] + width[:, None] * (1 + _PROBES) / 2)
    finite = np.asarray(np.isfinite(values).all(axis=1))
    values = np.where(finite[:, None], values, 0.0)
    series = (values - values[:, :1]) @ _TO_COEFFICIENTS
    return values, series, np.where(finite, np.abs(series[:, -3:]).max(axis=1), np.inf)


class Slope:
    """The derivative of `function` between `edges`, from Chebyshev series on panels halved as needed.

    The first panel starts at 0. If it is still unresolved at the width `smallest`, or where rounding takes
    over, the derivative is continued as a power of x.

    Attributes
    ----------
    points : ndarray
        The increasing points at which the function was fitted.
    errors : ndarray
        A bound on the effect of rounding on the derivative at those points.
    jumps : ndarray
        Where the function is discontinuous.
    kinks : ndarray
        Where its derivative is.
    at_zero : float
        The limit of the function at 0, which may be infinite.
    """

    def __init__(self, function: Callable[[Array], Array], edges: Array, smallest: float) -> None:
        left, right = edges[:-1], edges[1:]
        kept: list[Array] = []
        while left.size:
            width = right - left
            values, series, error = _fit(function, left, width)
            # Rounding shows at both ends of a panel, however closely we look. A kink or a jump does not.
            ends = [_fit(function, start, width / 64)[2] for start in (left, right - width / 64)]
            noise = np.minimum(*ends)
            allowed = np.maximum(2e-14 * (1 + np.abs(values).max(axis=1)), 5 * np.minimum(noise, _LOUDEST))
            rough = error > allowed
            drowned = (left == 0) & (noise > _LOUDEST / 10) & (right < 1e-3 * edges[1])
            split = rough & ~drowned & (noise < np.inf)
            split &= width > np.where(left == 0, 1.01 * smallest, _NARROWEST * right)
            if sum(map(len, kept)) + 2 * split.sum() > _MAX_PANELS:
                warn_accuracy("a function is too rough to differentiate to full accuracy")
                split[:] = False
            series[rough] = 0
            series[rough, 1] = (values[rough, -1] - values[rough, 0]) / 2
            kept.append(np.column_stack([left, width, np.where(rough, error, 0), allowed, series])[~split])
            middle = np.where((left == 0) & (width < 3 * smallest), smallest, left + width / 2)
            left, right = np.append(left[split], middle[split]), np.append(middle[split], right[split])
        table = np.vstack(kept)
        table = table[np.argsort(table[:, 0])]
        self._left, self._width, error, allowed = table[:, :4].T
        self._series = chebyshev.chebder(table[:, 4:].T) * 2 / self._width
        middles = self._left + self._width / 2
        self.points = (middles[:, None] + self._width[:, None] / 2 * _PROBES).ravel()
        self.errors = np.repeat(4 * _DEGREE**2 * allowed / self._width, _PROBES.size)
        self.jumps, self.kinks = middles[1:][error[1:] > 1e-7], middles[1:][error[1:] > 0]
        self._floor, self._power = self._left[1] if error[0] else 0.0, 0.0
        self.at_zero = self._continue_to_zero(function)

    def _continue_to_zero(self, function: Callable[[Array], Array]) -> float:
        """Find the power of x that x times the derivative follows; return the function's limit."""
        if not self._floor:
            return float(function(self.points[:1] * 1e-9)[0])
        x = self._floor * np.array([1.0, 2.0, 4.0])
        with np.errstate(all="ignore"):
            values = function(x)
            near, far = np.diff(values)
            power = np.log2(far / near)
        if not 0.02 < power < 2 or abs(near) > 0.01:  # like a multiple of log x, or steeper
            return -np.inf if self(x[:1])[0] > 0 else np.inf
        self._power = float(power)
        return float(values[0] - near / (2**power - 1))

    def __call__(self, x: Array) -> Array:
        held = np.maximum(x, self._floor)
        panel = np.searchsorted(self._left, held, side="right") - 1
        within = 2 * (held - self._left[panel]) / self._width[panel] - 1
        slope = chebyshev.chebval(within, self._series[:, panel], tensor=False)
        with np.errstate(all="ignore"):
            return np.where(x < held, slope * (held / x) ** (1 - self._power), slope)
