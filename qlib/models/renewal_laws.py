"""The closed-form laws of the queues with renewal arrivals, written so that a = delta is no special case."""

import math

import numpy as np
from scipy import special

from qlib.errors import warn_accuracy
from qlib.laws.panels import NODES, WEIGHTS
from qlib.laws.results import CountLaw, MixedLaw
from qlib.models.renewal_chain import ArrivalChain
from qlib.numerics.mixed_poisson import decay_difference
from qlib.validation import Array


def _log(chance: float, complement: float) -> float:
    return math.log1p(-complement) if chance > 0.5 else math.log(max(chance, 5e-324))


class TwoGeometricLaw(CountLaw):
    """Listed probabilities up to m; then m + G with chance `single`, and m + G + G' with chance `double`.

    G and G' are independent and geometric on 1, 2, ..., with the chain's ratios a and delta.
    """

    def __init__(self, chain: ArrivalChain, head: Array, single: float, double: float) -> None:
        self._head, self._single, self._double, self._last = head, single, double, head.size - 1
        self._a, self._delta = chain.a, chain.delta
        self._not_a, self._not_delta = float(chain.counts.at_least[1]), chain.eta / chain.service_rate
        self._log_a, self._log_delta = _log(self._a, self._not_a), _log(self._delta, self._not_delta)

    def _split(self, n: Array) -> tuple[np.ndarray, Array]:
        return np.minimum(n, self._last).astype(int), np.clip(n - self._last, 0, 1e300)

    def _mixed_powers(self, k: Array) -> Array:
        """(a**k - delta**k) / (a - delta). Times 1 - a, it is P(G <= k < G + G')."""
        apart, larger = abs(self._log_a - self._log_delta), max(self._log_a, self._log_delta)
        terms = k * special.exprel(-k * apart) / special.exprel(-apart)
        return np.exp(np.maximum(k - 1, 0) * larger) * terms

    def _pmf(self, n: Array) -> Array:
        listed, k = self._split(n)
        before = np.maximum(k - 1, 0)
        single = self._single * np.exp(before * self._log_a)
        double = self._double * self._not_delta * self._mixed_powers(before)
        return np.where(k, self._not_a * (single + double), self._head[listed])

    def _cdf(self, x: Array) -> Array:
        listed, k = self._split(x)
        # Put the longer of G and G' first, so that the subtraction keeps its digits.
        log_ratio, end = max((self._log_a, self._not_a), (self._log_delta, self._not_delta))
        both = -np.expm1(k * log_ratio) - end * self._mixed_powers(k)
        return self._head.cumsum()[listed] - self._single * np.expm1(k * self._log_a) + self._double * both

    def _sf(self, x: Array) -> Array:
        listed, k = self._split(x)
        later = np.append(self._head[:0:-1].cumsum()[::-1], 0)[listed]
        return (
            later
            + (self._single + self._double) * np.exp(k * self._log_a)
            + self._double * self._not_a * self._mixed_powers(k)
        )

    def _parts(self) -> tuple[Array, Array]:
        """The chance and the mean of each part of the mixture."""
        single = self._last + 1 / self._not_a
        means = np.append(np.arange(self._last + 1.0), [single, single + 1 / self._not_delta])
        return np.append(self._head, [self._single, self._double]), means

    def mean(self) -> float:
        return float(np.dot(*self._parts()))

    def var(self) -> float:
        chances, means = self._parts()
        within = (
            chances[-2:].sum() * self._a / self._not_a**2 + self._double * self._delta / self._not_delta**2
        )
        return float(chances @ (means - self.mean()) ** 2 + within)


class TwoStageLaw(MixedLaw):
    """No wait; or with chance `single` a stage of rate mu_1; or with chance `double` one of rate eta too."""

    def __init__(self, chain: ArrivalChain, atom: float, single: float, double: float) -> None:
        self._atom, self._single, self._double = float(atom), float(single), float(double)
        self._rate, self._eta = chain.rate, chain.eta

    def _in_second_stage(self, x: Array) -> Array:
        return self._double * self._rate * decay_difference(self._rate, self._eta, x)

    def _cdf(self, x: Array) -> Array:
        # Put the slower stage first, so that the subtraction keeps its digits. Early on, integrate instead.
        slow, fast = sorted([self._rate, self._eta])
        both, early = -np.expm1(-slow * x) - slow * decay_difference(slow, fast, x), x < 1e-3 / fast
        density = slow * (fast * decay_difference(slow, fast, np.outer(x[early], NODES)))
        both[early] = x[early] * (density @ WEIGHTS)
        return self._atom - self._single * np.expm1(-self._rate * x) + self._double * both

    def _sf(self, x: Array) -> Array:
        return (self._single + self._double) * np.exp(-self._rate * x) + self._in_second_stage(x)

    def _pdf(self, x: Array) -> Array:
        return self._single * self._rate * np.exp(-self._rate * x) + self._eta * self._in_second_stage(x)

    def _quantiles(self, q: Array) -> Array:
        if (q < (1 + 1e-7) * self._atom).any():
            warn_accuracy(f"q = {q.min()} is so near the chance of no wait that its quantile loses digits")
        return super()._quantiles(q)

    def mean(self) -> float:
        return (self._single + self._double) / self._rate + self._double / self._eta

    def var(self) -> float:
        first, second = 1 / self._rate, 1 / self._eta
        chances = np.array([self._atom, self._single, self._double])
        between = chances @ (np.array([0, first, first + second]) - self.mean()) ** 2
        return float(between + chances[1:].sum() * first * first + self._double * second * second)
