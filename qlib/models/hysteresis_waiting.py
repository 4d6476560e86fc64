"""The waiting time of a two-speed queue, which depends on who arrives afterwards."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from qlib.laws.results import MixedLaw
from qlib.numerics.absorption import MAX_DENSE_STATES, AbsorptionLaw
from qlib.validation import Array

if TYPE_CHECKING:
    from qlib.models.hysteresis import HysteresisQueue

MAX_STATES = 4_100_000
MAX_WORK = 4e9


class HysteresisWait(MixedLaw):
    """The time until nobody is ahead, in the chain (number ahead, number behind, rate of the server).

    Two lumpings make the chain finite without changing the law. Once `lower` customers are behind, oneself
    included, a fast server stays fast, so their number no longer matters. And given that `upper` or more are
    ahead, the excess is geometric at all times: that is one state, left at rate ``fast_rate - arrival_rate``.
    """

    def __init__(self, queue: "HysteresisQueue", slow: Array, fast: Array) -> None:
        self._queue, self._slow = queue, slow
        self._spare_rate = queue.fast_rate - queue.arrival_rate
        self._fast = np.append(fast[:-1], fast[-1] * (queue.fast_rate / self._spare_rate))

    def mean(self) -> float:
        """By Little's law, for the customers who are not in service."""
        waiting = (self._slow + self._fast)[1:] @ np.arange(self._queue.upper)
        return float(waiting / self._queue.arrival_rate + self._fast[-1] / self._spare_rate)

    def var(self) -> float:
        return self._chain.var()

    def _cdf(self, x: Array) -> Array:
        return self._solver(x)._cdf(x) if x.any() else np.full(len(x), self._slow[0])

    def _sf(self, x: Array) -> Array:
        return self._solver(x)._sf(x) if x.any() else np.full(len(x), (self._slow + self._fast)[1:].sum())

    def _pdf(self, x: Array) -> Array:
        return self._solver(x)._pdf(x)

    @cached_property
    def _states(self) -> int:
        queue = self._queue
        if queue.slow_rate == queue.fast_rate or (
            queue.slow_rate > queue.arrival_rate and self._fast.sum() < 1e-20
        ):
            return 1  # an M/M/1 queue, to more digits than a float holds
        upper, most = queue.upper, max(queue.lower, 1)
        return (upper - 1) * (upper - 2) // 2 + upper * most - most * (most - 1) // 2

    def _solver(self, x: Array) -> AbsorptionLaw:
        queue = self._queue
        longest = (queue.upper + 40) / queue.arrival_rate
        steps = (queue.arrival_rate + queue.fast_rate) * min(float(x.max()), longest)
        if MAX_DENSE_STATES < self._states <= MAX_STATES and steps * max(self._states, 10_000) > MAX_WORK:
            raise ValueError(
                f"upper={queue.upper} is too high for the law of the waiting time when fast_rate is "
                f"{queue.fast_rate / queue.arrival_rate:.3g} times arrival_rate: it needs {steps:.0e} steps "
                f"of {self._states:,} states. Use mean(), var() or simulate()"
            )
        return self._chain

    @cached_property
    def _chain(self) -> AbsorptionLaw:
        queue, found = self._queue, self._slow + self._fast
        if self._states == 1:
            rate = queue.fast_rate if queue.upper == 1 else queue.slow_rate
            return AbsorptionLaw([found[1:].sum()], [[0]], [rate - queue.arrival_rate], found[0])
        if self._states > MAX_STATES:
            raise ValueError(
                f"upper={queue.upper} is too high for the law of the waiting time, which needs "
                f"{self._states:,} states; the limit is {MAX_STATES:,}. Use mean() or simulate()"
            )
        # States are numbered so that every move is downwards: by the number ahead, then fast before slow,
        # then by falling number behind.
        upper, lower, most = queue.upper, queue.lower, max(queue.lower, 1)
        levels = np.arange(upper + 1, dtype=np.int32)
        fast_count, slow_count = np.minimum(levels, most), np.maximum(upper - 1 - levels, 0) * (levels > 0)
        ends = np.cumsum(fast_count + slow_count, dtype=np.int32)
        first_slow = ends - slow_count

        def number(ahead: Any, behind: Any, fast: Any) -> Any:
            fast = (ahead + behind >= upper) | (fast & (ahead + behind > lower))
            return np.where(fast, ends[ahead - 1] + np.maximum(most - behind, 0), ends[ahead] - behind)

        state, ahead = np.arange(self._states, dtype=np.int32), np.repeat(levels, fast_count + slow_count)
        fast = state < first_slow[ahead]
        behind = np.where(fast, ends[ahead - 1] + most, ends[ahead]) - state
        service = np.where(fast, np.where(ahead == upper, self._spare_rate, queue.fast_rate), queue.slow_rate)
        arrival = np.where(fast & (behind == most), 0.0, queue.arrival_rate)
        served = np.where(ahead > 1, number(ahead - 1, behind, fast), state)
        moves = sparse.csr_array(
            (
                np.column_stack([service * (ahead > 1), arrival]).ravel(),
                np.column_stack([served, number(ahead, behind + 1, fast)]).ravel(),
                2 * np.arange(self._states + 1, dtype=np.int32),
            ),
            shape=(self._states, self._states),
        )
        moves.eliminate_zeros()
        start = np.zeros(self._states)
        np.add.at(start, number(levels[1:], 1, False), self._slow[1:])
        np.add.at(start, number(levels[1:], 1, True), self._fast[1:])
        return AbsorptionLaw(start, moves, service * (ahead == 1), found[0])
