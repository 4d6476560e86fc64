"""The fit of a modulated queue to a long trace, beside the textbook forward recursion."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import linalg

import qlib
from qlib.numerics.hidden_markov import expectations
from tests.benchmarks.harness import Row, peak_bytes, seconds

JOBS = 100_000


def _forward(rates: np.ndarray, gaps: np.ndarray) -> float:
    silent = rates[:, :-1] - np.diag(rates.sum(axis=1))
    law, total = np.ones(len(rates)), 0.0
    for step in linalg.expm(silent * gaps[:, None, None]):
        law = law @ step * rates[:, -1]
        total += np.log(law.sum())
        law /= law.sum()
    return total


def measure() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for states in (2, 3):
        state = np.cumsum(rng.random(JOBS) < 0.02) % states
        gaps, sizes = rng.exponential(4.0**-state), rng.exponential(1.0 + state)
        fit = partial(qlib.fit_modulated, np.cumsum(gaps), sizes, states=states)
        yield Row(f"Fit of {states} states to {JOBS:,} jobs", f"{seconds(fit, repeats=1):.1f} s")
    rates = np.c_[0.05 * (1 - np.eye(3)), [1, 4, 16]]
    step = partial(expectations, rates, gaps, np.zeros(JOBS, dtype=np.intp))
    yield Row(
        f"Likelihood of 3 states and {JOBS:,} jobs",
        f"{1000 * seconds(step):.0f} ms and {peak_bytes(step) / 1e6:.0f} MB, with its gradient",
        f"forward recursion with scipy's expm: {seconds(partial(_forward, rates, gaps), repeats=1):.1f} s",
    )
