"""A simulated number, with its confidence interval."""

import math

import numpy as np
from scipy import special

from qlib.errors import warn_accuracy
from qlib.validation import Array, positive

_FEWEST_WITNESSES = 5


class Estimate(float):
    """A simulated number. It behaves as a float, and knows how far off it may be.

    Attributes
    ----------
    standard_error : float
        The estimated standard deviation of the number, from one run to another.
    """

    standard_error: float
    _skewness: float
    _replications: int
    _witnesses: int
    _ceiling: float

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval ``(low, high)``.

        It is Student's interval over independent replications. Averages of a queue are skewed, since a
        rare long backlog counts for much, so the side of the long tail is widened by a cubic transformation
        that removes the skewness to first order.
        """
        if positive("confidence", confidence) >= 1:
            raise ValueError(f"confidence must be between 0 and 1, got {confidence}")
        if self._witnesses < _FEWEST_WITNESSES:
            warn_accuracy(
                "the run saw this too rarely for its interval to be trusted: simulate more customers"
            )
        near = float(special.stdtrit(self._replications - 1, (1 + confidence) / 2))
        bend = abs(self._skewness) / 6
        root = np.cbrt(1 - 6 * bend * (near + bend))
        far = 3 * (near + bend) / (1 + root + root**2)
        below, above = (near, max(near, far)) if self._skewness > 0 else (max(near, far), near)
        low, high = self - below * self.standard_error, self + above * self.standard_error
        return float(max(low, 0.0) if self >= 0 else low), float(min(high, self._ceiling))


def ratio_estimate(totals: Array, weights: Array, *, probability: bool = False) -> Estimate:
    """Estimate E total / E weight from independent replications of the pair, by the delta method."""
    weight, count = weights.sum(), weights.size
    if not weight > 0:
        raise ValueError("the run saw nothing to average over: simulate more customers")
    estimate = Estimate(totals.sum() / weight)
    residuals = (totals - estimate * weights) / weight
    spread = math.hypot(*residuals)
    estimate.standard_error = spread * math.sqrt(count / (count - 1))
    estimate._skewness = float(np.sum((residuals / spread) ** 3)) if spread else 0.0
    estimate._replications = count
    estimate._witnesses = int(np.count_nonzero(totals))
    estimate._ceiling = 1.0 if probability else math.inf
    if probability:
        estimate._witnesses = min(estimate._witnesses, int(np.sum(totals < weights * (1 - 1e-12))))
    return estimate
