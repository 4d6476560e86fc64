"""The stationary laws of a modulated queue: moments from the balance equations, the rest by inversion."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from qlib.errors import warn_accuracy
from qlib.laws.base import Law
from qlib.models.modulated_idle import solve_idle_chain
from qlib.models.modulated_kinks import NO_KINKS, Kinks, find_kinks
from qlib.models.modulated_tail import FarTail
from qlib.numerics.generators import solve_poisson, stationary
from qlib.numerics.inversion import ROUNDING, Estimate, Grid, Series, by_group, octave
from qlib.numerics.inverted_law import InvertedLaw, improve, spoilt
from qlib.simulation.modulated import Traffic
from qlib.validation import Array


class Solution:
    """What the laws of one stable queue share. Each vector has an entry for each state."""

    def __init__(self, traffic: Traffic, *rough: Array) -> None:
        self.generator, self.pi, self.rates, self.laws = generator, pi, _, _ = traffic
        self.loads = self.job_moments(1)
        self.power_tail = any(np.isfinite(law.tail_index) for law in self.laws)
        self.top_atom = max((law.atoms[0][-1] for law in self.laws if law.atoms), default=0.0)
        self.slack = 1 - pi @ self.loads
        if self.slack < 2e-8 and not rough:
            warn_accuracy(f"the load is within {self.slack:.0e} of 1, where its rounding error matters")
        chain, cleared, self._doubt = solve_idle_chain(traffic, *rough)
        self._refine = partial(Solution, traffic, chain)
        self.idle, self.busy = self.slack * stationary(chain), pi @ cleared
        self._stiff = -generator.min() > 1e3 * generator[generator > 0].min(initial=np.inf) and pi.size > 2
        # The net flow of busy probability into each state, from whichever side has less to cancel.
        side = self.busy if self.slack > 0.5 else -self.idle
        self.inflow, self.turnover = side @ generator, np.abs(side) @ np.abs(generator)
        # busy - pi * loads, without the subtraction that a slow environment would make ruinous.
        np.fill_diagonal(cleared, 0.0)
        self._carried = pi @ cleared, pi * cleared.sum(axis=1)

    @cached_property
    def _finer(self) -> "Solution":
        return self._refine()

    def good_for(self, weights: Array) -> "Solution":
        """A solution that has its digits when the states are weighted by each row of `weights`."""

        def error(solution: Solution) -> float:
            idle, busy = solution._doubt
            shares = weights @ (solution.idle * idle) / (weights @ solution.idle + 1e-300)
            return float(np.max(shares + weights @ busy / (weights @ self.pi + 1e-300)))

        # With few states the finer solution is cheap, and a rare state may rule the far tail of any law.
        if (self._doubt[0].max() if self.pi.size <= 30 else error(self)) < 3e-11:
            return self
        if not error(self._finer) < 3e-9:
            warn_accuracy(
                f"the environment's rates are so far apart that this may be off by {error(self._finer):.0e}"
            )
        return self._finer

    def job_moments(self, order: int) -> Array:
        return self.rates * [law.moment(order) for law in self.laws]

    @cached_property
    def deviation(self) -> Array:
        return solve_poisson(self.generator, self.pi, np.eye(self.pi.size))

    def _balance(self, gain: Array, loss: Array, source: float) -> Estimate:
        """The vector m with m Q = gain - loss and m (1 - loads) = source."""
        flow, bias = gain - loss, solve_poisson(self.generator, self.pi, self.loads)
        reach = np.abs(self.deviation) + np.outer(np.abs(bias), self.pi) / self.slack
        values = (source - flow @ bias) / self.slack * self.pi - flow @ self.deviation
        return Estimate(values, 2 * ROUNDING * (np.abs(gain) + loss) @ reach)

    @cached_property
    def first(self) -> Estimate:
        """E[V; Z = i], if it is finite. Its sum is Theorem 1."""
        return self._balance(*self._carried, float(self.pi @ self.job_moments(2) / 2))

    @cached_property
    def second(self) -> Estimate:
        """E[V**2; Z = i], if it is finite."""
        first = self.first.values
        source = float(self.pi @ self.job_moments(3) / 3 + first @ self.job_moments(2))
        return self._balance(2 * first * (1 - self.loads), self.pi * self.job_moments(2), source)

    def solve(self, s: Any, work: Any, right: Any) -> Any:
        """Solve the transform equations' adjoint at each s, where `work` is rates * tail transforms.

        The equations are nearly singular at small s, so their sum over s stands in for the likeliest state's.
        """
        right = np.broadcast_to(right, work.shape)
        parts = np.array_split(np.arange(s.size), 1 + s.size * self.pi.size**2 // 2**19)
        return np.concatenate([self._solve(s[rows, None], 1 - work[rows], right[rows]) for rows in parts])

    def _solve(self, s: Any, spare: Any, right: Any) -> Any:
        # Rows are scaled by pi and columns by 1 / pi, so that a rare state keeps its digits.
        pi, anchor, generator = np.maximum(self.pi, 1e-300), self.pi.argmax(), self.generator
        matrix = np.tile((pi[:, None] * generator / pi).astype(spare.dtype), (s.size, 1, 1))
        matrix[:, range(pi.size), range(pi.size)] += s * spare
        matrix[:, :, anchor] = spare * (pi / pi[anchor])
        answer, residual = np.zeros_like(spare), right
        with suppress(np.linalg.LinAlgError):
            for _ in range(8):
                change = np.linalg.solve(matrix, (residual * pi)[..., None])[..., 0]
                answer = answer + change / pi
                if not self._stiff or (abs(change).max(axis=1) <= 1e-9 * abs(answer * pi).max(axis=1)).all():
                    return answer
                # The diagonal has rounded the slow rates away. Differences between the states have not.
                offsets = np.where(np.arange(pi.size) == anchor, 0, answer)
                moves = ((offsets[:, None] - offsets[..., None]) * generator).sum(axis=2)
                residual = right - moves - spare * (s * offsets + answer[:, anchor, None])
        return answer * np.nan

    def work(self, transform: Callable[[Law], Any]) -> Any:
        by_law = {law: transform(law) for law in set(self.laws)}
        return np.transpose([by_law[law] for law in self.laws]) * self.rates

    @cached_property
    def unaccounted(self) -> list[tuple[float, float]]:
        """Probability that the transform may lack, and from which workload on.

        It is that of the rare states that have not settled, and of each job law's tail past its last panel.
        """
        doubt = np.where(self._doubt[0] > 1e-8, self._doubt[0], 0)
        parts = [(0.0, float((self.idle * doubt + self._doubt[1] * (doubt > 0)).sum()))]
        for law, rate in zip(self.laws, self.rates, strict=True):
            if law.erlang_mixture is None and np.isinf(law.support()[1]):
                last = law.edges[-1]
                parts.append(
                    (last, rate * float(law.sf(last)) * last / min(law.tail_index - 1, 1) / self.slack)
                )
        return parts

    @cached_property
    def decay_rate(self) -> float:
        """A rate just below that at which the tail of the workload falls, or 0 for a heavy tail."""
        poles = [law.erlang_mixture[2].min() for law in self.laws if law.erlang_mixture is not None]
        high = min([*poles, 100 / max(law.mean() for law in self.laws)])
        low = lowest = 1e-14 * high
        while high > 1.0002 * low:
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if self._converges(-middle) else (low, middle)
        return low if low > lowest else 0.0

    def _converges(self, s: float) -> bool:
        """Whether E exp(-sV) is finite at s < 0: it is while minus the equations have a positive inverse."""
        with np.errstate(all="ignore"):
            work = self.work(lambda law: law.tail_transform(np.array([s])))
            if not ((work >= self.loads * (1 - 1e-9)) & (np.diag(self.generator) + s * (1 - work) < 0)).all():
                return False
            y, anchor = self.solve(np.array([s]), work, -np.ones(self.pi.size))[0], self.pi.argmax()
            common, y[anchor] = y[anchor] / s, 0.0
            return bool((y + common > 0).all())


class ModulatedLaw(InvertedLaw):
    """The law of the workload when state i counts with weight ``weights[i]``.

    Transform inversion converges slowly where a function is not smooth. So the jumps and the corners that
    the job laws cause in the density are taken out of its transform, and put back exactly afterwards.
    """

    def __init__(self, solution: Solution, weights: Array) -> None:
        solution = solution.good_for(weights)
        self._queue, self._weights = solution, weights / (solution.pi @ weights)
        self._atom, self._mass = float(solution.idle @ self._weights), float(solution.busy @ self._weights)
        self._onsets = solution.idle * solution.rates * self._weights
        self._rough = np.array([law.erlang_mixture is None for law in solution.laws])
        self._jumps: dict[Law, float] = {}  # each law's sf, times this, is a part of the density
        for law, onset in zip(solution.laws, self._onsets, strict=True):
            if law.erlang_mixture is None:
                self._jumps[law] = self._jumps.get(law, 0.0) + onset
        self._jump_mass = sum(onset * law.mean() for law, onset in self._jumps.items())
        self._tail = FarTail(solution, self._weights)
        if solution.power_tail:
            self._tolerance = 1e-6
        self._octaves: dict[tuple[float, bool], Series] = {}

    def _moment(self, name: str, by_state: Estimate) -> float:
        value, error = np.array(by_state) @ self._weights
        if error > 1e-8 * value:
            warn_accuracy(f"the environment is so slow that the {name} may be off by {error:.0e}")
        return float(value)

    def mean(self) -> float:
        finite = np.isfinite(self._queue.job_moments(2)).all()
        return self._moment("mean", self._queue.first) if finite else math.inf

    def var(self) -> float:
        finite = np.isfinite(self._queue.job_moments(3)).all()
        return self._moment("variance", self._queue.second) - self.mean() ** 2 if finite else math.inf

    def _scale(self) -> float:
        return float(self._queue.pi @ self._queue.loads / (self._queue.pi @ self._queue.rates))

    @cached_property
    def _kinks(self) -> Kinks:
        return find_kinks(self._queue, self._weights)

    def _horizons(self, x: Array) -> Array:
        scale = self._scale()
        return octave(np.clip(x, 1e-60 * scale, min(1e200 * scale, 1e300)), scale) * (x > 0)

    def _invert(self, x: Array, kind: str) -> Estimate:
        return by_group(self._horizons(x), x, partial(self._invert_octave, kind))

    def _invert_small(self, x: Array, kind: str, curve: bool) -> Estimate:
        if kind == "cdf":
            return self._invert(x, kind)
        estimate = by_group(self._horizons(x), x, partial(self._invert_octave, kind, insist=True))
        if (poor := spoilt(estimate)).any():
            far = by_group(self._horizons(x[poor]), x[poor], partial(self._tail.invert, kind))
            improve(estimate, poor, far)
        return estimate

    def _invert_octave(self, kind: str, horizon: float, x: Array, insist: bool = False) -> Estimate:
        queue = self._queue
        if not horizon:
            onset = self._onsets @ [law.sf(0) for law in queue.laws] + queue.inflow @ self._weights
            start = {"cdf": self._atom, "sf": self._mass, "pdf": onset}[kind]
            error = (kind == "pdf") * ROUNDING * queue.turnover @ self._weights
            return Estimate(np.full(x.size, start), np.full(x.size, error))
        # A tilt rules out the removal of kinks, so among them it is a last resort.
        clear = max(self._scale(), 4 * self._kinks.places.max(initial=0) * queue.top_atom)
        tilted = (
            kind != "cdf" and not queue.power_tail and horizon > (queue.top_atom / 4 if insist else clear)
        )
        x, series = np.clip(x, horizon / 2, horizon), self._series(horizon, tilted)
        closed = all(law.atoms is not None or law.erlang_mixture is not None for law in queue.laws)
        most = min(460_000 if closed else 60_000, 2e8 / queue.pi.size**2)
        values, errors = series.invert(kind, x, most, self._atom * (kind == "cdf"))
        if kind == "cdf":
            errors += self._atom * ROUNDING / 4 / queue.slack  # from the rounding of the load
        for start, lost in queue.unaccounted:
            reaching = np.exp(np.minimum(series.real * (x - start), 0))
            errors += lost * reaching / (np.minimum(x, start or x) if kind == "pdf" else 1)
        return Estimate(values, errors)

    def _series(self, horizon: float, tilted: bool) -> Series:
        if (horizon, tilted) not in self._octaves:
            kinks = NO_KINKS if tilted else self._kinks.near(horizon / (self._queue.top_atom or 1))
            self._octaves[horizon, tilted] = Series(
                partial(self._smooth_transforms, kinks, horizon),
                horizon,
                min(self._queue.decay_rate, 1600 / horizon) if tilted else 0.0,
                known=partial(self._rough_part, kinks, horizon) if self._jumps else None,
            )
        return self._octaves[horizon, tilted]

    def _rough_part(self, kinks: Kinks, horizon: float, kind: str, x: Array) -> Estimate:
        """What the jumps of the density, and these kinks, add to the function."""
        values, errors = kinks.at(x / horizon, kind != "pdf")
        if kind == "pdf":
            jumps = sum(onset * law.sf(x) for law, onset in self._jumps.items())
            return Estimate(values / horizon + jumps, errors / horizon + ROUNDING * jumps)
        later = sum(onset * law.excess(x) for law, onset in self._jumps.items())
        if kind == "sf":
            return Estimate(later - values, errors + ROUNDING * later)
        return Estimate(values + (self._jump_mass - later), errors + ROUNDING * self._jump_mass)

    def _smooth_transforms(self, kinks: Kinks, horizon: float, grid: Grid) -> dict[str, Estimate]:
        """The transforms of the density less its rough part, and of its integrals."""
        queue, s = self._queue, grid.points()

        def tail_transform(law: Law) -> Any:
            return law.tail_transform(s) if law.atoms is None else grid.complement(*law.atoms) / s

        work, anchor = queue.work(tail_transform), queue.pi.argmax()
        source = s[:, None] * work * queue.idle + queue.inflow
        gross = np.abs(s[:, None] * work) * queue.idle + queue.turnover
        source[:, anchor], gross[:, anchor] = work @ queue.idle, np.abs(work) @ queue.idle
        response = queue.solve(s, work, self._weights)
        values = (source * response).sum(axis=1) - work @ (queue.idle * self._rough * self._weights)
        noise = 2 * ROUNDING * (gross * np.abs(response)).sum(axis=1)
        if kinks.jumps.size:
            sharp = kinks.transform(grid._replace(period=grid.period / horizon, real=grid.real * horizon))
            values, noise = values - sharp.values, noise + sharp.errors
        mass = self._mass - self._jump_mass
        return {
            "pdf": Estimate(values, noise),
            "cdf": Estimate(values / s, noise / abs(s)),
            "sf": Estimate((mass - values) / s, (noise + ROUNDING * self._mass) / abs(s)),
        }
