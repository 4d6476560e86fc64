"""Inversion of a Laplace transform by a Fourier series that takes as many terms as each point needs."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg, special

from qlib.validation import Array

ROUNDING = 2e-16
_PROBES = np.arange(14, 26, 2) / 32  # in horizons before the end of the period


class Estimate(NamedTuple):
    """Values, of a function or of its transform, and the likely size of their errors."""

    values: np.ndarray
    errors: Array


class Grid(NamedTuple):
    """Equally spaced points on a vertical line. They straddle the real axis, where roots tend to lie."""

    period: float
    real: float
    start: int
    stop: int

    def points(self) -> np.ndarray:
        return self.real + 2j * np.pi * (np.arange(self.start, self.stop) + 0.5) / self.period

    def complement(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Sum weights * (1 - exp(-s * values)) at every point s, for increasing values.

        Each value is rounded to a lattice, where the sum is an FFT, and a Taylor series makes up the rest.
        Values past the period count as infinite, as they may if the line lies well to the right.
        """
        if values.size <= 12:
            return -np.expm1(-np.outer(self.points(), values)) @ weights
        size, near = self.stop - self.start, np.searchsorted(values, 0.99 * self.period)
        exact, s = values[:near] * (size / self.period), self.points() * (self.period / size)
        cells, centre = np.rint(exact).astype(int), s[size // 2]
        firsts, least = np.flatnonzero(np.diff(cells, prepend=-1)), np.searchsorted(cells, 1)
        offsets, nodes, lattice = cells - exact, cells[firsts], np.zeros(size, complex)
        decay = np.exp(-(self.real * self.period + 1j * np.pi * (2 * (self.start % size) + 1)) * nodes / size)
        masses = weights[:near] * np.exp(centre * offsets)
        # The values that round to 0 are taken from 1 by expm1, which keeps their digits.
        summands = np.append(weights[:least] * np.expm1(centre * offsets[:least]), masses[least:])
        total, factor = np.full_like(s, weights[least:].sum()), 1.0
        for power in range(1, 22):
            lattice[nodes] = np.add.reduceat(summands, firsts) * decay
            total -= factor * fft.fft(lattice)
            summands = np.multiply(masses, offsets, out=masses)
            factor = factor * (s - centre) / power
        return total


def laplace_sums(weights: Array, times: Array, s: np.ndarray) -> np.ndarray:
    """Sum each row of real `weights` times exp(-s times), at each of the equally spaced s (columns)."""
    side = math.ceil(math.sqrt(s.size))
    total, step = np.zeros((len(weights), -(-s.size // side) * side), complex), 1 + 2**15 // s.size
    for start in range(0, times.size, step):
        part = slice(start, start + step)
        # Each exponential is the product of a coarse and a fine one.
        coarse, fine = np.exp(times[part, None] * -s[::side]), np.exp(times[part, None] * (s[0] - s[:side]))
        phases = (coarse[:, :, None] * fine[:, None]).reshape(len(fine), -1)
        total += (weights[:, part] @ phases.view(float)).view(complex)
    return total[:, : s.size]


def octave(x: Array, unit: float = 1.0) -> Array:
    """The horizon for each positive x: the next power of two, in this unit."""
    return 2.0 ** np.ceil(np.log2(x / unit)) * unit


def by_group(groups: np.ndarray, x: Array, invert: Callable[[Any, Array], Estimate]) -> Estimate:
    """Call `invert` once for each distinct entry of `groups`, with the x that share it."""
    values, errors = np.zeros((2, x.size))
    for group in np.unique(groups):
        chosen = groups == group
        values[chosen], errors[chosen] = invert(group, x[chosen])
    return Estimate(values, errors)


class Series:
    """Functions on (horizon / 2, horizon], from transforms that are evaluated once and kept.

    `transform` gives, by name, each function's transform on a grid, less that of a part that is `known`.
    A function that falls like exp(-tilt x), or rises if `tilt` is negative, keeps its digits however small it
    is. A `discrete` series is of a sequence. A `thrifty` one takes half the terms, and is off by a further
    1e-13 of the function's largest value, which its errors leave out.
    """

    def __init__(
        self,
        transform: Callable[[Grid], dict[str, Estimate]],
        horizon: float,
        tilt: float = 0.0,
        *,
        known: Callable[[str, Array], Estimate] | None = None,
        thrifty: bool = False,
        discrete: bool = False,
    ) -> None:
        # The next period adds exp(-damping) of the function, and rounding grows by exp(damping / horizons).
        horizons, damping = (4, 30) if thrifty else (8, 36)
        self._transform, self._known = transform, known
        self._period, self._first = horizons * horizon, 56 * horizons
        self.real = damping / self._period - tilt
        self._half_circle = int(self._period / 2) if discrete else math.inf
        self._probes = self._period - horizon * (_PROBES[:0] if thrifty else _PROBES)
        self._parts: dict[int, dict[str, Estimate]] = {}
        self._tables: dict[tuple[str, int], tuple[np.ndarray, float]] = {}

    def invert(self, name: str, x: Array, most: float, added: Any = 0.0) -> Estimate:
        """The function at x, plus `added`. Each x takes up to `most` terms, or the fewest there are."""
        values, errors, known, rounding = np.zeros((4, x.size))
        if self._known:
            both, rounding = self._known(name, np.append(x, x + self._period))
            # The series lacks the known part in its next period too, where that part may have grown large.
            next_period = math.exp(-self.real * self._period) if self.real > 0 else 0
            known, rounding = both[: x.size] - next_period * both[x.size :], rounding[: x.size]
        known, growth = known + added, 2 * np.exp(self.real * x - math.log(self._period))
        terms, pending = int(min(self._first, self._half_circle)), np.ones(x.size, bool)
        while pending.any():
            table, noise = self._table(name, terms)
            sums = self._sum(table, x[pending]) * growth[pending]
            values[pending], noises = sums[0] + known[pending], noise * growth[pending] + rounding[pending]
            # If the error fell only as 1 / terms, the spread of the three sums would understate it this much.
            spread = np.ptp(sums, axis=0) * (4 if terms == self._first else 1)
            errors[pending] = spread + noises + 4 * ROUNDING * abs(values[pending])
            pending[pending] = spread > 2e-9 * abs(values[pending]) + 10 * noises
            terms = int(min(2 * terms, self._half_circle))
            if terms > most:
                break
        return Estimate(values, errors)

    def _table(self, name: str, terms: int) -> tuple[np.ndarray, float]:
        """The coefficients of three sums of different lengths, and the noise in a sum."""
        if (name, terms) not in self._tables:
            if terms not in self._parts:
                grid = Grid(self._period, self.real, max(self._parts, default=0), terms)
                self._parts[terms] = self._transform(grid)
            parts = [part[name] for stop, part in self._parts.items() if stop <= terms]
            values, errors = map(np.concatenate, zip(*parts, strict=True))
            fades = np.ones((3, terms)) if terms == self._half_circle else _fades(terms, self._first)
            table = (values * fades).reshape(3, -1, 2 ** (terms.bit_length() // 2))
            # Late in the period the damping has left next to nothing of the function: what is there is noise.
            seen = self._sum(table[:1], self._probes)[0]
            if self._known and self.real > 0:
                damped = np.exp(-self.real * self._probes) * self._period / 2
                seen += self._known(name, self._probes).values * damped
            expected = linalg.norm(errors * fades[0], check_finite=False)
            self._tables[name, terms] = table, np.max(2 * abs(seen), initial=expected)
        return self._tables[name, terms]

    def _sum(self, table: np.ndarray, x: Array) -> Array:
        """Splitting each frequency into a coarse and a fine part turns the sums into a matrix product."""
        _, rows, side = table.shape
        coarse, fine, sums = side * np.arange(rows), np.arange(side) + 0.5, []
        for start in range(0, max(x.size, 1), 256):
            angle = 2j * np.pi / self._period * x[start : start + 256, None]
            sums.append(((np.exp(angle * coarse) @ table) * np.exp(angle * fine)).real.sum(axis=2))
        return np.hstack(sums)


@lru_cache(maxsize=8)
def _fades(terms: int, first: int) -> Array:
    """Fading the terms out, rather than cutting them off, stops a distant jump from ringing."""
    lengths = np.linspace(terms, max(0.8 * first, terms / 2), 3)
    return special.erfc(11.6 * (np.arange(terms) / lengths[:, None] - 0.5)) / 2
