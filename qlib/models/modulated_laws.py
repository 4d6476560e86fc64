"""The stationary laws of a modulated queue: moments from the balance equations, the rest by inversion."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from qlib.errors import warn_accuracy
from qlib.laws.base import Law
from qlib.laws.rates import evaluate
from qlib.laws.results import MixedLaw
from qlib.models.modulated_idle import solve_idle_chain
from qlib.numerics.generators import solve_poisson, stationary
from qlib.numerics.inversion import FIRST_TERMS, Grid, Series
from qlib.simulation.modulated import Traffic
from qlib.validation import Array

_ROUNDING = 4e-16
_PAIRED_ATOMS = 400
_SMALL_CDF = 1e-5


class Solution:
    """What the laws of one stable queue share. Each vector has an entry for each state."""

    def __init__(self, traffic: Traffic) -> None:
        self.generator, self.pi, self.rates, self.laws = generator, pi, _, _ = traffic
        self.loads = self.job_moments(1)
        self.slack = 1 - pi @ self.loads
        if self.slack < 2e-8:
            warn_accuracy(f"the load is within {self.slack:.0e} of 1, where its rounding error matters")
        chain, cleared = solve_idle_chain(traffic)
        self.idle, self.busy = self.slack * stationary(chain), pi @ cleared
        # The net flow of busy probability into each state, from whichever side has less to cancel.
        side = self.busy if self.slack > 0.5 else -self.idle
        self.inflow, self.turnover = side @ generator, np.abs(side) @ np.abs(generator)
        # busy - pi * loads, without the subtraction that a slow environment would make ruinous.
        np.fill_diagonal(cleared, 0.0)
        self.carried = pi @ cleared - pi * cleared.sum(axis=1)

    def job_moments(self, order: int) -> Array:
        return self.rates * [law.moment(order) for law in self.laws]

    @cached_property
    def deviation(self) -> Array:
        return solve_poisson(self.generator, self.pi, np.eye(self.pi.size))

    def _balance(self, flow: Array, source: float) -> Array:
        """The vector m with m Q = flow and m (1 - loads) = source."""
        bias = solve_poisson(self.generator, self.pi, self.loads)
        return (source - flow @ bias) / self.slack * self.pi - flow @ self.deviation

    @cached_property
    def first(self) -> Array:
        """E[V; Z = i], if it is finite. Its sum is Theorem 1."""
        return self._balance(self.carried, float(self.pi @ self.job_moments(2) / 2))

    @cached_property
    def second(self) -> tuple[Array, Array]:
        """E[V**2; Z = i], if it is finite, and its likely error."""
        gain, loss = 2 * self.first * (1 - self.loads), self.pi * self.job_moments(2)
        source = float(self.pi @ self.job_moments(3) / 3 + self.first @ self.job_moments(2))
        reach = np.abs(self.deviation) + np.outer(np.abs(self.deviation @ self.loads), self.pi) / self.slack
        return self._balance(gain - loss, source), _ROUNDING * (np.abs(gain) + loss) @ reach

    def solve(self, s: Any, work: Any, right: Array) -> Any:
        """Solve the transform equations' adjoint at each s, where `work` is rates * tail transforms.

        The equations are nearly singular at small s, so their sum over s stands in for the likeliest state's.
        """
        size, answers = self.pi.size, []
        for rows in np.array_split(np.arange(s.size), 1 + s.size * size**2 // 2**19):
            matrix = np.tile(self.generator.astype(work.dtype), (rows.size, 1, 1))
            matrix[:, range(size), range(size)] += s[rows, None] * (1 - work[rows])
            matrix[:, :, self.pi.argmax()] = 1 - work[rows]
            answers.append(np.linalg.solve(matrix, right[None, :, None])[..., 0])
        return np.concatenate(answers)

    def work(self, transform: Callable[[Law], Any]) -> Any:
        by_law = {law: transform(law) for law in set(self.laws)}
        return np.transpose([by_law[law] for law in self.laws]) * self.rates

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


class ModulatedLaw(MixedLaw):
    """The law of the workload when state i counts with weight ``weights[i]``.

    Transform inversion converges slowly where a function is not smooth. So the jumps and the corners that
    the job laws cause in the density are taken out of its transform, and put back exactly afterwards.
    """

    def __init__(self, solution: Solution, weights: Array) -> None:
        self._queue, self._weights = solution, weights / (solution.pi @ weights)
        self._atom, self._mass = solution.idle @ self._weights, solution.busy @ self._weights
        self._onsets = solution.idle * solution.rates * self._weights
        self._rough = np.array([law.erlang_mixture is None for law in solution.laws])
        self._octaves: dict[tuple[float, bool], tuple[Series, Array, Array]] = {}

    def mean(self) -> float:
        finite = np.isfinite(self._queue.job_moments(2)).all()
        return float(self._queue.first @ self._weights) if finite else math.inf

    def var(self) -> float:
        if not np.isfinite(self._queue.job_moments(3)).all():
            return math.inf
        second, error = np.array(self._queue.second) @ self._weights
        if error > 1e-8 * second:
            warn_accuracy(f"the environment is so slow that the variance may be off by {error:.0e}")
        return float(second - self.mean() ** 2)

    def _scale(self) -> float:
        return float(self._queue.pi @ self._queue.loads / (self._queue.pi @ self._queue.rates))

    def _cdf(self, x: Array) -> Array:
        values = self._atom + (self._mass - self._invert(x, "cdf"))
        # Taken from the tail, a small value has lost its digits: integrate the density from 0 instead.
        small = (values < _SMALL_CDF) & (x > 0)
        if small.any():
            values[small] = self._atom - np.minimum(self._invert(x[small], "small cdf"), 0)
        return values

    def _sf(self, x: Array) -> Array:
        return self._invert(x, "sf")

    def _pdf(self, x: Array) -> Array:
        return self._invert(x, "pdf")

    def _invert(self, x: Array, kind: str) -> Array:
        """The density, or the chance of exceeding x; for a small cdf, less the chance of exceeding 0."""
        onset = self._onsets @ [law.sf(0) for law in self._queue.laws] + self._queue.inflow @ self._weights
        values = np.full(x.size, onset if kind == "pdf" else self._mass)
        horizons = 2.0 ** np.ceil(np.log2(np.clip(x / self._scale(), 1e-60, 1e200))) * self._scale()
        for horizon in np.unique(horizons[x > 0]):
            chosen = (horizons == horizon) & (x > 0)
            values[chosen] = self._invert_octave(np.clip(x[chosen], horizon / 2, horizon), horizon, kind)
        return values

    def _invert_octave(self, x: Array, horizon: float, kind: str) -> Array:
        queue, tail, head = self._queue, kind != "pdf", kind == "small cdf"
        series, corners, bends = self._octave(horizon, head)
        exact = sum(
            onset * (law.excess(x) - head * law.mean() if tail else law.sf(x))
            for onset, law, rough in zip(self._onsets, queue.laws, self._rough, strict=True)
            if rough
        )
        passed = np.searchsorted(corners, x)
        a, b, c = (np.append(0.0, np.cumsum(bends * corners**power))[passed] for power in range(3))
        exact = exact + (b * x - (a * x * x + c) / 2 if tail else a * x - b)
        unit = self._mass / (np.ones(x.size) if tail else np.maximum(x, self._scale()))
        floor = (1e-13 if tail else 1e-12) * unit * (_SMALL_CDF if head else np.exp(-series.tilt * x))

        terms, pending = FIRST_TERMS, np.ones(x.size, bool)
        values, noise = series.sum(x, terms // 2, tail)
        values, error = values + exact, np.zeros(x.size)
        closed = all(law.atoms is not None or law.erlang_mixture is not None for law in queue.laws)
        most = min(400_000 if closed else 50_000, 2e8 / queue.pi.size**2)
        while pending.any() and terms <= most:
            # Two shorter sums, since one may agree with the longest by chance.
            finer, noise[pending] = series.sum(x[pending], terms, tail)
            between = series.sum(x[pending], 3 * terms // 4, tail)[0] + exact[pending]
            finer += exact[pending]
            error[pending] = np.maximum(np.abs(finer - values[pending]), np.abs(finer - between))
            values[pending] = finer
            size = np.abs(self._atom + self._mass - values if kind == "cdf" else values - head * self._atom)
            # The estimate of noise is mostly far too high for a small cdf, which earns a few more doublings.
            pending &= error > 2e-9 * size + floor + (0 if head and terms < 4 * FIRST_TERMS else 10 * noise)
            terms *= 2
        error += noise
        if (doubtful := ~(error <= 2e-8 * size + 1e-11 * unit)).any():
            worst = np.flatnonzero(doubtful)[error[doubtful].argmax()]
            warn_accuracy(f"the {kind} at {x[worst]:g} may be off by {error[worst]:.0e}")
        return values if head else np.where(values > 3 * error + 10 * noise, values, 0.0)

    def _octave(self, horizon: float, head: bool) -> tuple[Series, Array, Array]:
        if (horizon, head) not in self._octaves:
            queue, (corners, bends) = self._queue, self._corners
            near = (corners > horizon / 4) & (corners < 2 * horizon)
            # In a very fast environment, a corner is too sharp and short to be worth its rounding error.
            near &= np.abs(bends[near]).sum() * horizon * horizon < 1e4
            light = all(np.isinf(law.tail_index) for law in queue.laws)
            far = horizon > corners.max(initial=self._scale() / 4) * 4
            tilt = min(queue.decay_rate, 1600 / horizon) if light and far and not head else 0.0
            series = Series(
                partial(self._smooth_transform, corners[near], bends[near]),
                0.0 if head else self._mass - (queue.idle * queue.loads * self._rough) @ self._weights,
                horizon,
                tilt,
            )
            self._octaves[horizon, head] = series, corners[near], bends[near]
        return self._octaves[horizon, head]

    @cached_property
    def _corners(self) -> tuple[Array, Array]:
        """Where atoms make the density's slope jump, and by how much: the transform's terms in 1 / s**2."""
        queue, weights = self._queue, self._weights
        switched = queue.idle * (queue.generator @ weights) - queue.inflow * weights
        corners, bends = [np.zeros(0)], [np.zeros(0)]
        for law, pair, single in zip(
            queue.laws, self._onsets * queue.rates, switched * queue.rates, strict=True
        ):
            if law.atoms is not None:
                values, chances = np.array(law.atoms)[:, law.atoms[0] > 0]
                top = np.argsort(chances)[-_PAIRED_ATOMS:]
                corners += [values, np.add.outer(values[top], values[top]).ravel()]
                bends += [
                    (single - 2 * pair * law.sf(0)) * chances,
                    pair * np.outer(chances[top], chances[top]).ravel(),
                ]
        places, index = np.unique(np.concatenate(corners), return_inverse=True)
        return places, np.bincount(index, np.concatenate(bends)).astype(float)

    def _smooth_transform(self, corners: Array, bends: Array, grid: Grid) -> tuple[Any, Array]:
        """The transform of the density less its jumps and the given corners, and its rounding error."""
        queue, s = self._queue, grid.points()

        def tail_transform(law: Law) -> Any:
            return law.tail_transform(s) if law.atoms is None else grid.complement(*law.atoms) / s

        work, anchor = queue.work(tail_transform), queue.pi.argmax()
        source = s[:, None] * work * queue.idle + queue.inflow
        gross = np.abs(s[:, None] * work) * queue.pi + queue.turnover
        source[:, anchor], gross[:, anchor] = work @ queue.idle, np.abs(work) @ queue.pi
        response = queue.solve(s, work, self._weights)
        values = (source * response).sum(axis=1) - work @ (queue.idle * self._rough * self._weights)
        noise = (gross * np.abs(response)).sum(axis=1) + np.abs(bends).sum() / np.abs(s) / np.abs(s)
        if corners.size:
            values -= (bends.sum() - grid.complement(corners, bends)) / s / s
        return values, _ROUNDING * noise

    def expect(self, function: Callable[[Any], Any]) -> float:
        """E function(X), the atom included."""
        total = super().expect(function)
        far = self._bracket(np.array([1 - 1e-12]), self._scale())
        if 1e-13 * abs(evaluate("function", function, far)[0]) > 1e-6 * abs(total):
            warn_accuracy("the expectation depends on a part of the tail that is too thin to compute")
        return total
