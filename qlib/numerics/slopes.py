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


class Slope:
    """The derivative of `function` between `edges`, from Chebyshev series on panels halved as needed.

    The first panel starts at 0. If it is still unresolved at the width `smallest`, the function is taken to
    behave as a multiple of log x there.

    Attributes
    ----------
    points : ndarray
        The increasing points at which the function was fitted.
    jumps : ndarray
        Where the function is discontinuous.
    kinks : ndarray
        Where its derivative is.
    """

    def __init__(self, function: Callable[[Array], Array], edges: Array, smallest: float) -> None:
        left, right = edges[:-1], edges[1:]
        kept: list[Array] = []
        while left.size:
            width, middle = right - left, (left + right) / 2
            values = function(middle[:, None] + width[:, None] / 2 * _PROBES)
            finite = np.isfinite(values).all(axis=1)
            values = np.where(finite[:, None], values, 0.0)
            series = (values - values[:, :1]) @ _TO_COEFFICIENTS
            error = np.where(finite, np.abs(series[:, -2:]).max(axis=1), np.inf)
            rough = error > 2e-14 * (1 + np.abs(values).max(axis=1))
            split = rough & (width > np.where(left == 0, smallest, _NARROWEST * right))
            if sum(map(len, kept)) + 2 * split.sum() > _MAX_PANELS:
                warn_accuracy("a function is too rough to differentiate to full accuracy")
                split[:] = False
            series[rough] = 0
            series[rough, 1] = (values[rough, -1] - values[rough, 0]) / 2
            kept.append(np.column_stack([left, width, rough * error, series])[~split])
            left, right = np.append(left[split], middle[split]), np.append(middle[split], right[split])
        table = np.vstack(kept)
        table = table[np.argsort(table[:, 0])]
        self._left, self._width, error = table[:, :3].T
        self._series = chebyshev.chebder(table[:, 3:].T) * 2 / self._width
        self._floor = self._left[1] if error[0] else 0.0
        middles = self._left + self._width / 2
        self.points = (middles[:, None] + self._width[:, None] / 2 * _PROBES).ravel()
        self.jumps, self.kinks = middles[1:][error[1:] > 1e-7], middles[1:][error[1:] > 0]

    def __call__(self, x: Array) -> Array:
        held = np.maximum(x, self._floor)
        panel = np.searchsorted(self._left, held, side="right") - 1
        within = 2 * (held - self._left[panel]) / self._width[panel] - 1
        slope = chebyshev.chebval(within, self._series[:, panel], tensor=False)
        with np.errstate(all="ignore"):
            return np.where(x < held, slope * held / x, slope)
