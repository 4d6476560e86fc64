"""Inversion of a Laplace transform by a Fourier series that takes as many terms as each point needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, special

FIRST_TERMS = 768
_PERIOD = 8  # in horizons
_DAMPING = 36  # the next period adds exp(-36) of the function, and rounding errors grow by exp(36 / 8)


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


class Series:
    """A function on (horizon / 2, horizon], and its integral, from a transform that is evaluated once.

    `transform` gives its values on a grid, and the size of their rounding errors. `mass` is the integral of
    the function from 0 to infinity. A function known to fall like exp(-tilt x) keeps its digits as it falls.
    """

    def __init__(
        self,
        transform: Callable[[Grid], tuple[np.ndarray, np.ndarray]],
        mass: float,
        horizon: float,
        tilt: float,
    ) -> None:
        self._transform, self._mass, self._period, self.tilt = transform, mass, _PERIOD * horizon, tilt
        self._real = _DAMPING / self._period - tilt
        self._values, self._noise = np.zeros(0, complex), np.zeros(0)
        self._tables: dict[tuple[int, bool], tuple[np.ndarray, float]] = {}

    def _table(self, terms: int, tail: bool) -> tuple[np.ndarray, float]:
        """The coefficients of the series, 64 to a row, and the size of their rounding errors."""
        if terms > self._values.size:
            values, noise = self._transform(Grid(self._period, self._real, self._values.size, terms))
            self._values, self._noise = np.append(self._values, values), np.append(self._noise, noise)
        values, noise = self._values[:terms], self._noise[:terms]
        if tail:
            s = Grid(self._period, self._real, 0, terms).points() * self._period
            values, noise = (self._mass - values) / s, (noise + 1e-16 * abs(self._mass)) / abs(s)
        # Fading the terms out, rather than cutting them off, stops a distant jump from ringing.
        fade = special.erfc(11.6 * (np.arange(terms) / terms - 0.5)) / 2
        return (values * fade).reshape(-1, 64), float(np.linalg.norm(noise * fade))

    def sum(self, x: np.ndarray, terms: int, tail: bool) -> tuple[np.ndarray, np.ndarray]:
        """The function at x or, if `tail`, its integral from x on; and the likely rounding error."""
        if (terms, tail) not in self._tables:
            self._tables[terms, tail] = self._table(terms, tail)
        table, noise = self._tables[terms, tail]
        # Splitting each frequency into a coarse and a fine part turns the sum into a matrix product.
        coarse, fine = 64 * np.arange(len(table)), np.arange(64) + 0.5
        total = [
            ((np.exp(np.outer(angle, coarse)) @ table) * np.exp(np.outer(angle, fine))).real.sum(axis=1)
            for angle in np.array_split(2j * np.pi * x / self._period, 1 + x.size // 512)
        ]
        growth = 2 * np.exp(self._real * x) / (1 if tail else self._period)
        return growth * np.concatenate(total), growth * noise
