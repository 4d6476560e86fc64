"""Maximum likelihood for marked events whose rates follow a hidden Markov chain.

The parameters are one array ``rates`` with a row for each state i. Its first columns are the rates
of switching to each state (0 on the diagonal), and the rest the rates of events with each mark.
Event k, a gap t_k after the one before and with mark b_k, contributes the matrix

    M_k = exp(D t_k) diag(rates of mark b_k),    D = generator - diag(total event rates).

The record is closed into a ring: the chain ends in the state in which it began, so the likelihood
is trace(M_1 ... M_n). Every state is then left as often as it is entered, and the stationary law
of the fitted chain is the share of the record that it spends in each state.

Stacks of matrices have shape (states, states, events), so that numpy's inner loop is the long one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

Array = NDArray[np.float64]
Marks = NDArray[np.intp]

LEAST_COUNT = 1e-6  # expected uses of any rate: keeps the chain irreducible, and logarithms finite
EM_STEPS, NEWTON_STEPS = 3, 20  # in one round of the climb
SCREENED_EVENTS = 10_000  # starting points are compared on an excerpt of about this length
SCATTERED_STARTS = 16  # for a short record, whose likelihood has many summits; fewer as it grows


class Expectations(NamedTuple):
    """What the hidden chain did, on average, given the record."""

    log_likelihood: float
    counts: Array  # switches and events, laid out like the rates
    times: Array  # time in each state, as a column
    posterior: Array  # (states, events): the law of the state at each event
    product: Array  # M_1 ... M_n, scaled to have trace 1

    def best_rates(self) -> Array:
        """The maximisation step of EM: each rate is a count over a time."""
        return _without_diagonal(np.maximum(self.counts, LEAST_COUNT) / self.times)


class Summit(NamedTuple):
    height: float  # the log-likelihood
    rates: Array
    converged: bool


def expectations(rates: Array, gaps: Array, marks: Marks) -> Expectations:
    """The expectation step of EM, in a time that does not depend on how long the gaps are."""
    states = len(rates)
    switching, events = rates[:, :states], rates[:, states:]
    roots, right = np.linalg.eig(switching - np.diag(rates.sum(axis=1)))
    left = np.linalg.inv(right)
    slowest = roots.real.max()  # factored out, or a long gap would underflow
    modes = np.exp(np.outer(roots - slowest, gaps))
    projectors = np.einsum("ia,aj->ija", right, left).reshape(-1, states)
    emitted = events.take(marks, axis=1)
    factors = np.abs((projectors @ modes).real).reshape(states, states, -1) * emitted

    log_trace, product, others = _ring_products(factors)
    posterior = np.einsum("ijk,jik->jk", factors, others)
    total = posterior.sum(axis=0)
    posterior /= total

    # Within a gap we need the integral of exp(D u) G exp(D (t - u)) over u. In the eigenbasis that
    # is G times a divided difference of exponentials, or a derivative where two roots meet.
    others *= (emitted / total)[:, None]
    weights = others.reshape(-1, len(gaps)).T
    plain, timed = (left @ (m @ weights).reshape((states,) * 3) @ right for m in (modes, modes * gaps))
    apart = roots[:, None] - roots
    close = np.abs(apart) <= 1e-6 * np.abs(roots)
    difference = (np.einsum("aab->ab", plain) - np.einsum("bab->ab", plain)) / np.where(close, 1, apart)
    derivative = (np.einsum("aab->ab", timed) + np.einsum("bab->ab", timed)) / 2
    occupation = np.abs((right @ np.where(close, derivative, difference) @ left).real.T)

    seen = [np.bincount(marks, weights=row, minlength=events.shape[1]) for row in posterior]
    counts = np.hstack([switching * occupation, seen])
    times = np.diag(occupation)[:, None]
    return Expectations(log_trace + slowest * gaps.sum(), counts, times, posterior, product)


def maximise(gaps: Array, marks: Marks, states: int, kinds: int, rounds: int) -> Summit:
    """The highest summit found from many starting points, adding one state at a time."""
    excerpt = _excerpt(gaps)
    few = gaps[excerpt], marks[excerpt]
    summits = [_climb(np.ones((1, 1 + kinds)) - np.eye(1, 1 + kinds), *few, 1, 0.1)]
    for size in range(2, states + 1):
        # Fresh starts climb more slowly than splits, so the families do not compete at first.
        families = [_splits(summits[0].rates), _fresh_starts(size, kinds, *few)]
        if size == states > 2:
            families.append(_scattered_starts(size, kinds, *few))
        hopefuls = []
        for starts in families:
            hopefuls += _highest([_climb(rates, *few, 1, 0.1) for rates in starts], 3)
        summits = _highest([_climb(each.rates, *few, 3, 0.1) for each in _highest(hopefuls, 9)], 2)
    best = _highest([_climb(each.rates, gaps, marks, 1, 0.1) for each in summits], 1)[0]
    return _climb(best.rates, gaps, marks, rounds, 0.01)


def _excerpt(gaps: Array) -> NDArray[np.bool_]:
    """Stretches from all along the record, and the one with its longest gap."""
    stretch = np.arange(len(gaps)) // (SCREENED_EVENTS // 40)
    return (stretch % -(-len(gaps) // SCREENED_EVENTS) == 0) | (stretch == stretch[gaps.argmax()])


def _splits(rates: Array) -> Iterator[Array]:
    """Each state in turn made into twins, which differ in their event rates or in their marks."""
    states, kinds = len(rates), rates.shape[1] - len(rates)
    tilt = np.geomspace(0.5, 2, kinds)
    for state in range(states):
        for factor, switching in (2, 0.02), (3, 1), (tilt, 0.05):
            order = np.r_[:states, state]
            split = rates[order][:, np.r_[order, states : states + kinds]]
            split[:, [state, states]] /= 2
            split[state, states] = split[states, state] = switching * rates[state].sum()
            split[state, states + 1 :] *= factor
            split[states, states + 1 :] /= factor
            yield split


def _fresh_starts(states: int, kinds: int, gaps: Array, marks: Marks) -> Iterator[Array]:
    """The rates if each event's state could be told from the gaps or marks around it."""
    for values, window in (gaps, 1), (gaps, 8), (gaps, 64), (marks, 4), (marks, 32):
        level = ndimage.uniform_filter1d(values.astype(float), window, mode="wrap")
        labels = np.searchsorted(np.quantile(level, np.arange(1, states) / states), level)
        counts = np.full((states, states + kinds), 0.5)
        np.add.at(counts, (np.roll(labels, 1), labels), 1)
        np.add.at(counts, (labels, states + marks), 1)
        times = np.bincount(labels, weights=gaps, minlength=states) + np.median(gaps)
        yield _without_diagonal(counts / times[:, None])


def _scattered_starts(states: int, kinds: int, gaps: Array, marks: Marks) -> Iterator[Array]:
    """Rates that owe nothing to the order of the events, with spells both short and long."""
    random = np.random.default_rng(0)  # fixed, so that a record always gets the same fit
    shares = (np.bincount(marks, minlength=kinds) + 1) / (len(marks) + kinds)
    for _ in range(min(SCATTERED_STARTS, SCREENED_EVENTS // len(gaps))):
        switching = 10 ** random.uniform(-2, 0, (states, states))
        events = shares * random.exponential(size=(states, kinds))
        yield _without_diagonal(np.hstack([switching, events]) / gaps.mean())


def _highest(summits: list[Summit], count: int) -> list[Summit]:
    """The best few, counting those of much the same height as one."""
    kept: list[Summit] = []
    for summit in sorted(summits, key=lambda each: -each.height):
        if not kept or summit.height < kept[-1].height - 0.1:
            kept.append(summit)
    return kept[:count]


def _climb(rates: Array, gaps: Array, marks: Marks, rounds: int, gain: float) -> Summit:
    """Go uphill from ``rates`` until a round adds less than ``gain`` to the log-likelihood.

    EM is safe far from the top but crawls near it, so a quasi-Newton search follows it.
    """

    def downhill(x: Array, times: Array) -> tuple[float, Array]:
        # With x = 2 sqrt(rate * time) the curvature would be 1 if the chain were seen.
        x = x.reshape(rates.shape)
        at = expectations(_without_diagonal(x**2 / (4 * times)), gaps, marks)
        slope = _without_diagonal(2 * at.counts / x - x * at.times / (2 * times))
        return reached - at.log_likelihood, -slope.ravel()

    for _ in range(rounds):
        for step in range(EM_STEPS):
            at = expectations(rates, gaps, marks)
            rates, reached = at.best_rates(), at.log_likelihood
            if step == 0:
                began = reached
        least = 2 * np.sqrt(LEAST_COUNT)
        found = optimize.minimize(
            downhill,
            np.maximum(2 * np.sqrt(rates * at.times), least).ravel(),
            args=(at.times,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(least, np.inf),
            options={"maxfun": NEWTON_STEPS, "maxcor": 30, "ftol": 0, "gtol": gain},
        )
        rates = _without_diagonal(found.x.reshape(rates.shape) ** 2 / (4 * at.times))
        reached -= found.fun
        if reached - began < gain:
            return Summit(reached, rates, True)
    return Summit(reached, rates, False)


def _ring_products(factors: Array) -> tuple[float, Array, Array]:
    """Log of the trace of the product; the product; and for each k, M_{k+1} ... M_n M_1 ... M_{k-1}.

    The matrices come scaled. Neighbours are multiplied in pairs and the problem, now half as
    long, is solved in the same way, so that Python takes log n steps and not n.
    """
    identity = np.eye(len(factors))[:, :, None]
    count = factors.shape[2]
    if count == 1:
        trace = np.trace(factors[:, :, 0])
        return float(np.log(trace)), factors[:, :, 0] / trace, identity
    if count % 2:
        factors = np.concatenate([factors, identity], axis=2)
    first, second = factors[:, :, ::2], factors[:, :, 1::2]
    pairs = np.einsum("ijn,jkn->ikn", first, second)
    scales = pairs.sum(axis=(0, 1))
    pairs /= scales
    log_trace, product, outside = _ring_products(pairs)
    outside /= outside.sum(axis=(0, 1))
    others = np.empty_like(factors)
    np.einsum("ijn,jkn->ikn", second, outside, out=others[:, :, ::2])
    np.einsum("ijn,jkn->ikn", outside, first, out=others[:, :, 1::2])
    return log_trace + float(np.log(scales).sum()), product, others[:, :, :count]


def _without_diagonal(rates: Array) -> Array:
    np.fill_diagonal(rates, 0)
    return rates
