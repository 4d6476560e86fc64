"""How many events of a Poisson stream fit into an interval of random length."""

import numpy as np
from scipy import special

from qlib.laws.base import Law
from qlib.laws.panels import NODES, WEIGHTS


def poisson_edges(rate: float, events: int) -> np.ndarray:
    """Times between which the chances of 0, ..., `events` events are smooth, and after which they vanish."""
    # The square root of a Poisson count has standard deviation 1/2, whatever its mean.
    return np.arange(1.0, np.sqrt(events) + 9) ** 2 / rate


def poisson_pmf(count: np.ndarray | int, mean: np.ndarray) -> np.ndarray:
    """Poisson probabilities, broadcast."""
    return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))


def decay_difference(first: float, second: float, time: np.ndarray) -> np.ndarray:
    """``(exp(-first t) - exp(-second t)) / (second - first)``, to full precision at equal rates too."""
    with np.errstate(over="ignore"):
        return time * np.exp(-min(first, second) * time) * special.exprel(-abs(first - second) * time)


def _negative_binomial(interval: Law, rate: float, last: int) -> tuple[np.ndarray, float]:
    """P(T_k <= A) up to k = `last`, and E(A - T_last)+, in closed form for a mixture of Erlang laws."""
    assert interval.erlang_mixture is not None
    weights, phases, rates = interval.erlang_mixture
    wins = rate / (rate + rates)
    at_least = special.betainc(np.arange(1, last + 2)[:, None], phases, wins) @ weights
    length = (weights * phases / rates) @ special.betainc(last, phases + 1, wins)
    return np.append(1, at_least[:-1]), max(length - last / rate * at_least[-1], 0)


def _rule_with_tail(interval: Law, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The law's rule, refined in a steep tail and carried past its last panel, where rare counts arise."""
    if interval.atoms is not None or np.isfinite(interval.support()[1]):
        return interval.rule(edges)
    start, last = float(interval.ppf(0.999)), interval.edges[-1]
    points = start * 1.02 ** np.arange(np.log(edges[-1] / start) / np.log(1.02))
    steps = np.log(np.maximum(interval.pdf(points), 1e-320)) // 8 - np.log2(points) // 1
    edges = np.union1d(edges, points[np.diff(steps, prepend=np.inf) != 0])
    far = np.append(last, edges[edges > last])
    widths = np.diff(far)[:, None]
    more = (far[:-1, None] + widths * NODES).ravel()
    chances = interval.pdf(more) * (widths * WEIGHTS).ravel()
    nodes, weights = interval.rule(edges)
    return np.append(nodes, more[chances > 0]), np.append(weights, chances[chances > 0])


def _by_quadrature(interval: Law, rate: float, last: int) -> tuple[np.ndarray, float]:
    """The same for any law."""
    edges = poisson_edges(rate, last + 1)
    nodes, weights = _rule_with_tail(interval, edges)
    end, inside = edges[-1], nodes <= edges[-1]
    means, weights, beyond = rate * nodes[inside], weights[inside], float(interval.sf(end))
    longest = means.max(initial=0)
    reach = min(last, int(longest + 40 * np.sqrt(longest)) + 170)  # later terms underflow
    exactly = np.zeros(last)
    for part in np.array_split(np.arange(means.size), 1 + means.size * reach // 2**18):
        exactly[:reach] += poisson_pmf(np.arange(reach)[:, None], means[part]) @ weights[part]
    reached, passed = special.gammainc(last, means), special.gammainc(last + 1, means)
    overrun = weights @ (means * reached - last * passed) + beyond * (rate * end - last)
    at_least = np.append(exactly, weights @ reached + beyond)[::-1].cumsum()[::-1]
    return at_least, overrun / rate + float(interval.excess(end))


class MixedPoisson:
    """The events of a Poisson stream during a random interval A; T_k is the time of the k-th.

    `at_least[k]` is P(T_k <= A) and `time_after[k]` is E(A - T_k)+, for k up to `events` at least.
    Both are sums of positive terms, so the small ones keep their digits.
    """

    def __init__(self, interval: Law, rate: float, events: int) -> None:
        self.rate, self.events = rate, events
        last = 9 * events + 40  # room for the backward recurrence of `delayed` to forget its start
        count = _by_quadrature if interval.erlang_mixture is None else _negative_binomial
        self.at_least, after_last = count(interval, rate, last)
        self.time_after = np.append(self.at_least[1:] / rate, after_last)[::-1].cumsum()[::-1]

    def delayed(self, delay_rate: np.ndarray, delay_fits: np.ndarray) -> np.ndarray:
        """P(X + T_k <= A) for k = 0, ..., `events` (rows), X exponential with each `delay_rate` (columns).

        `delay_fits` is P(X <= A). With p = delay_rate / rate, which may be complex, the answers obey
        q[k-1] = p at_least[k] + (1 - p) q[k]. Which direction is stable depends on p and on k, so
        both are run with a bound on their error, in units of roundoff, and the better is kept.
        """
        p = delay_rate / self.rate
        answers = np.empty((self.events + 1, p.size), p.dtype)
        bounds = np.empty(answers.shape)
        q, bound = np.zeros_like(p), np.full(p.size, np.inf)
        with np.errstate(all="ignore"):
            for k in range(max(np.flatnonzero(self.at_least)[-1], self.events + 1), 0, -1):
                useful = bound < 1e15 * self.at_least[k]  # otherwise 0 is the better guess
                q = p * self.at_least[k] + (1 - p) * np.where(useful, q, 0)
                bound = abs(p) * self.at_least[k] + abs(1 - p) * np.where(
                    useful, bound, 1e15 * self.at_least[k]
                )
                if k <= self.events + 1:
                    answers[k - 1], bounds[k - 1] = q, bound
            q, bound = delay_fits, abs(delay_fits)
            answers[0] = q
            for k in range(1, self.events + 1):
                q = (q - p * self.at_least[k]) / (1 - p)
                bound = (bound + abs(p) * self.at_least[k]) / abs(1 - p)
                answers[k] = np.where(bound < bounds[k], q, answers[k])
        return answers
