"""The stationary laws of a modulated queue: moments from the balance equations, the rest by inversion."""

import math
from collections.abc import Callable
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

    def __init__(self, traffic: Traffic) -> None:
        self.generator, self.pi, self.rates, self.laws = generator, pi, _, _ = traffic
        self.loads = self.job_moments(1)
        self.power_tail = any(np.isfinite(law.tail_index) for law in self.laws)
        self.top_atom = max((law.atoms[0][-1] for law in self.laws if law.atoms), default=0.0)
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
        return self._balance(gain - loss, source), 2 * ROUNDING * (np.abs(gain) + loss) @ reach

    def solve(self, s: Any, work: Any, right: Any) -> Any:
        """Solve the transform equations' adjoint at each s, where `work` is rates * tail transforms.

        The equations are nearly singular at small s, so their sum over s stands in for the likeliest state's.
        """
        size, answers, right = self.pi.size, [], np.broadcast_to(right, work.shape)
        for rows in np.array_split(np.arange(s.size), 1 + s.size * size**2 // 2**19):
            matrix = np.tile(self.generator.astype(work.dtype), (rows.size, 1, 1))
            matrix[:, range(size), range(size)] += s[rows, None] * (1 - work[rows])
            matrix[:, :, self.pi.argmax()] = 1 - work[rows]
            answers.append(np.linalg.solve(matrix, right[rows, :, None])[..., 0])
        return np.concatenate(answers)

    def work(self, transform: Callable[[Law], Any]) -> Any:
        by_law = {law: transform(law) for law in set(self.laws)}
        return np.transpose([by_law[law] for law in self.laws]) * self.rates

    @cached_property
    def cut_off(self) -> list[tuple[float, float]]:
        """Where the panels of each endless job law end, and what the rest of it may add to a probability."""
        return [
            (
                law.edges[-1],
                rate * float(law.sf(law.edges[-1])) * law.edges[-1] / min(law.tail_index - 1, 1) / self.slack,
            )
            for law, rate in zip(self.laws, self.rates, strict=True)
            if law.erlang_mixture is None and np.isinf(law.support()[1])
        ]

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

    @cached_property
    def _kinks(self) -> Kinks:
        return find_kinks(self._queue, self._weights)

    def _horizons(self, x: Array) -> Array:
        scale = self._scale()
        return octave(np.clip(x, 1e-60 * scale, min(1e200 * scale, 1e300)), scale) * (x > 0)

    def _invert(self, x: Array, kind: str) -> Estimate:
        if kind == "cdf":
            return by_group(x < self._scale(), x, self._cdf_from_either_end)
        return by_group(self._horizons(x), x, partial(self._invert_octave, kind))

    def _cdf_from_either_end(self, early: bool, x: Array) -> Estimate:
        if early:
            return by_group(self._horizons(x), x, partial(self._invert_octave, "cdf"))
        beyond, errors = self._invert(x, "sf")
        return Estimate(self._atom + (self._mass - beyond), errors + ROUNDING)

    def _invert_small(self, x: Array, kind: str, curve: bool) -> Estimate:
        if kind == "cdf":
            return self._cdf_from_either_end(True, x)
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
            return Estimate(np.full(x.size, start), np.zeros(x.size))
        # A tilt rules out the removal of kinks, so among them it is a last resort.
        clear = (
            max(self._scale(), 4 * self._kinks.places.max(initial=0)) if not insist else queue.top_atom / 4
        )
        tilted = kind != "cdf" and horizon > clear and not queue.power_tail
        x, series = np.clip(x, horizon / 2, horizon), self._series(horizon, tilted)
        closed = all(law.atoms is not None or law.erlang_mixture is not None for law in queue.laws)
        most = min(460_000 if closed else 60_000, 2e8 / queue.pi.size**2)
        values, errors = series.invert(kind, x, most, self._atom * (kind == "cdf"))
        for last, lost in queue.cut_off:
            reaching = np.exp(np.minimum(series.real * (x - last), 0))
            errors += lost * reaching / (np.minimum(x, last) if kind == "pdf" else 1)
        return Estimate(values, errors)

    def _series(self, horizon: float, tilted: bool) -> Series:
        if (horizon, tilted) not in self._octaves:
            queue, kinks = self._queue, NO_KINKS if tilted else self._kinks.near(horizon)
            self._octaves[horizon, tilted] = Series(
                partial(self._smooth_transforms, kinks, horizon),
                horizon,
                min(queue.decay_rate, 1600 / horizon) if tilted else 0.0,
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
