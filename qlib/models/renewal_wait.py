"""The law of the wait under a threshold, by inverting the transform of `renewal_transform`."""

import math
from functools import partial

import numpy as np
from scipy import special

from qlib.models.renewal_chain import ArrivalChain
from qlib.models.renewal_transform import WaitTransform, first_stages
from qlib.numerics.inversion import Estimate, Series, by_group, octave
from qlib.numerics.inverted_law import InvertedLaw, improve, spoilt
from qlib.validation import Array

_MAX_WORK = 2e10


class ThresholdWaitLaw(InvertedLaw):
    """The law of the wait, by inverting its transform."""

    def __init__(self, chain: ArrivalChain) -> None:
        self._chain, self._usual, self._whole = chain, WaitTransform(chain, 1e-13), WaitTransform(chain, 0)
        self._atom, self._mass = float(chain.head[0]), float(chain.longer[0])
        self._series: dict[tuple[float, float | None], Series] = {}
        self._ladders: dict[tuple[float, bool], tuple[Array, dict[str, Estimate]]] = {}

    def mean(self) -> float:
        # Little's law on the time-average queue, with the arrival rate cancelled.
        chain, m = self._chain, self._chain.threshold
        first = chain.head[m] / chain.rate + chain.exceptional_above / chain.service_rate
        second = chain.ordinary / chain.service_rate
        waiting = m - 1 + 1 / chain.counts.at_least[1]
        below = np.arange(m) @ chain.head[:m] / chain.rate
        return float(below + (first + second) * waiting + chain.ordinary / chain.eta)

    def var(self) -> float:
        # A tiny imaginary step gives the derivative of the transform at 0 without a subtraction.
        step = 1e-9 / self._usual.longest
        tail = self._usual.at(np.array([1j * step]), math.inf)["sf"].values[0]
        return float(-2 * tail.imag / step - self.mean() ** 2)

    def _scale(self) -> float:
        return self.mean() / self._mass if self._mass else 1 / self._chain.rate

    def _horizons(self, x: Array) -> Array:
        """A long queue makes a narrow law, which takes the fewest terms if it lies just below a horizon."""
        return octave(x, 1.25 * self._scale())

    def _invert(self, x: Array, kind: str) -> Estimate:
        chain = self._chain
        first, end = 1e-60 / max(chain.rate, chain.service_rate), self._usual.longest
        horizons = self._horizons(np.clip(x, first, end))
        return by_group(
            np.where(x < first, 0, np.where(x > end, np.inf, horizons)), x, partial(self._invert_octave, kind)
        )

    def _invert_octave(self, kind: str, horizon: float, x: Array) -> Estimate:
        chain, mass, zeros = self._chain, self._mass, np.zeros(x.size)
        unit = mass * (max(chain.rate, chain.service_rate) if kind == "pdf" else 1)
        if horizon == 0 or not mass:
            return Estimate(
                zeros + {"cdf": self._atom, "sf": mass, "pdf": chain.head[1] * chain.rate}[kind], zeros
            )
        if horizon == np.inf:
            return Estimate(
                zeros + (kind == "cdf"), unit * np.exp(-36 * np.minimum(x / self._usual.longest, 30))
            )
        values, errors = self._sum(kind, horizon, None, x)
        return Estimate(
            values, errors + 2e-13 * (10 * mass / np.maximum(x, self._scale()) if kind == "pdf" else mass)
        )

    def _sum(self, kind: str, horizon: float, tilt: float | None, x: Array) -> Estimate:
        """Without a `tilt`, the rare levels are left out."""
        chain, transform = self._chain, self._usual if tilt is None else self._whole
        if (horizon, tilt) not in self._series:
            on_grid = partial(transform.on_grid, horizon)
            self._series[horizon, tilt] = Series(on_grid, horizon, tilt or 0.0, thrifty=tilt is None)
        # A few atoms make the sharpest kinks, and also the cheapest terms.
        lumpy = chain.gap.atoms is not None and chain.gap.atoms[0].size <= 100 and kind != "pdf"
        most = min(30_000 if lumpy else 7_200, _MAX_WORK / transform.work)
        return self._series[horizon, tilt].invert(kind, x, most, transform.left_out(kind, x))

    def _invert_small(self, x: Array, kind: str, curve: bool) -> Estimate:
        estimate = Estimate(first_stages(self._chain, kind, x), self._swap_bound(kind, x))
        poor = spoilt(estimate)
        if poor.any() and self._whole.work <= (1e5 if curve else 4e6):
            horizons = self._horizons(x[poor]) * np.where(x[poor] < self._scale(), -1, 1)
            with np.errstate(all="ignore"):
                improve(estimate, poor, by_group(horizons, x[poor], partial(self._invert_at_saddle, kind)))
        return estimate

    def _swap_bound(self, kind: str, x: Array) -> Array:
        """The most that a queue above the threshold adds to `first_stages`, at any size of threshold."""
        chain, m = self._chain, self._chain.threshold
        fastest, s = (
            max(chain.rate, chain.service_rate),
            np.geomspace(1 / x.max(), 1e4 / x.min(), 40)[:, None],
        )
        log_gap, early = np.log(chain.gap.transform(s) + 1e-15), np.zeros(x.size)
        for k, chance in enumerate(np.append(chain.head[1:], chain.above)):
            # By time x, k stages must be over, and the rest of the threshold must arrive (Chernoff's bound).
            arrivals = np.exp(np.minimum(s * x + max(m - k - 2, 0) * log_gap, 0).min(axis=0))
            early += chance * arrivals * (special.gammainc(k, fastest * x) if k else 1)
        ever = 2 * (m + chain.service_rate / chain.eta) * chain.above
        return np.minimum(early, ever) * (fastest if kind == "pdf" else 1)

    def _invert_at_saddle(self, kind: str, signed: float, x: Array) -> Estimate:
        """Take each x on the line where the rounding errors of the transform do it the least harm."""
        chain, horizon, early = self._chain, abs(signed), signed < 0
        if (horizon, early) not in self._ladders:
            decay = min(chain.eta, chain.rate)
            steps = min(math.ceil(decay * horizon / 8), 128)
            tilts = np.arange(1, 64) * -6 / horizon if early else np.linspace(decay, 0, steps + 1)
            self._ladders[horizon, early] = tilts, self._whole.at(4.5 / horizon - tilts + 0j, horizon)
        tilts, transforms = self._ladders[horizon, early]
        noise = np.log(transforms[kind].errors)
        harm = np.where(np.isfinite(noise), noise, np.inf) - np.outer(x, tilts)
        # Points share a line if that costs none of them more than a digit or two.
        fits, best = harm <= harm.min(axis=1, keepdims=True) + 3, np.full(x.size, -1)
        while (left := best < 0).any():
            rung = fits[left].sum(axis=0).argmax()
            best[left & fits[:, rung]] = rung
        return by_group(tilts[best], x, partial(self._sum, kind, horizon))
