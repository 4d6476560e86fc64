"""Tell when a solution has become a plain exponential, as it does wherever q is constant for long."""

import math

import numpy as np

from qlib.validation import Array

_FORGOTTEN = 48.0  # once z has grown by exp of this, what it was before no longer counts


class Trend:
    """The latest run of panels with one constant q and one slope of log z.

    `memory` is the distance beyond which S is 0, and `tolerance` the error that log z may have on a panel.
    """

    def __init__(self, memory: float, tolerance: float) -> None:
        self._memory, self._tolerance = memory, tolerance
        self._q, self._slope, self._length, self._panels = math.nan, 0.0, 0.0, 0
        self.doubt = 0.0  # in the slope

    def _continues(self, q: Array) -> bool:
        return bool(np.abs(q - self._q).max() <= 1e-15 * self._q)

    def record(self, q: Array, width: float, rise: float) -> None:
        """Take note of a panel over which log z has risen by `rise`."""
        self.doubt = abs(rise / width - self._slope)
        if self.doubt * width < self._tolerance and self._continues(q):
            self._length, self._panels = self._length + width, self._panels + 1
        else:
            self._q, self._length, self._panels = q[-1], 0.0, 0
        self._slope = rise / width

    def slope(self, q: Array) -> float:
        """The slope of log z on the next panel, if the run is all that z remembers and goes on; or 0."""
        rise = self._slope * self._length
        settled = rise > _FORGOTTEN or (self._length > self._memory and abs(rise) > _FORGOTTEN)
        return self._slope if settled and self._panels > 2 and self._continues(q) else 0.0
