"""Inversion of a costly Laplace transform, whose values are shared by all the times in an octave."""

import numpy as np
from scipy import special

FIRST_TERMS = 192
DAMPING = 28  # the next period adds exp(-28) of the function; rounding errors grow by up to exp(7)


def octave(time: np.ndarray) -> np.ndarray:
    """The power of two that is the horizon for each time."""
    return 2.0 ** np.ceil(np.log2(time))


def frequencies(horizon: float, start: int, stop: int) -> np.ndarray:
    """Where the transform is needed, for a series whose period is four horizons."""
    return (DAMPING + 2j * np.pi * np.arange(start, stop)) / (4 * horizon)


def exponentials(s: np.ndarray, times: np.ndarray) -> np.ndarray:
    """exp(s t) for equally spaced s (rows), with one multiplication an entry."""
    side = int(np.ceil(np.sqrt(s.size)))
    coarse, fine = np.exp(np.outer(s[::side], times)), np.exp(np.outer(s[:side] - s[0], times))
    return (coarse[:, None] * fine).reshape(len(coarse) * side, times.size)[: s.size]


def partial_sum(terms: np.ndarray, horizon: float, times: np.ndarray) -> np.ndarray:
    """The damped Fourier series with the given values of the transform, at each time."""
    s = frequencies(horizon, 0, terms.size)
    parts = np.array_split(times, 1 + times.size * terms.size // 2**20)
    total = np.concatenate([(terms @ exponentials(s, part)).real for part in parts])
    return (total - np.exp(s[0].real * times) * terms[0].real / 2) / (2 * horizon)


def filtered_sum(terms: np.ndarray, horizon: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The series at times in (horizon / 2, horizon], and an estimate of its error.

    Fading the terms out, rather than cutting them off, stops the jump at time 0 from ringing.
    """
    width = max(FIRST_TERMS, terms.size / 2)
    sums = []
    for share in 1, 0.9, 0.8:
        fade = special.erfc(6 + 12 * (np.arange(terms.size) / share - terms.size) / width) / 2
        sums.append(partial_sum(terms * fade, horizon, times))
    return sums[0], 3 * np.ptp(sums, axis=0)
