"""An M/M/1 queue that speeds up at one threshold and slows down at a lower one (Kim, Lee and Lee)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from qlib.errors import UnstableQueueError
from qlib.laws.results import CountLaw, GeometricTailLaw, MixedLaw
from qlib.models.costs import CostParts, Costs, checked_costs
from qlib.models.hysteresis_policy import PolicySearch
from qlib.models.hysteresis_waiting import HysteresisWait
from qlib.models.hysteresis_walk import Walk
from qlib.simulation.hysteresis import HysteresisRun, hysteresis_path
from qlib.simulation.lanes import Seed
from qlib.simulation.paths import SamplePath
from qlib.validation import Array, integer, nonnegative, positive

MAX_UPPER = 1_000_000


class Cycle(NamedTuple):
    """The means that make up a cycle, from one moment at which the system empties to the next.

    Attributes
    ----------
    first_chance : float
        Chance that the first slow spell, which starts with one customer, ends in a switch.
    later_chance : float
        The same for a later slow spell, which starts with `lower` customers.
    first_slow_spell : float
        Length of the first slow spell.
    later_slow_spell : float
        Length of a later one.
    fast_spell : float
        Length of one spell at the fast rate.
    switches : float
        Number of switches to the fast rate.
    slow_time : float
        Time busy at the slow rate.
    fast_time : float
        Time at the fast rate.
    length : float
        The whole cycle, with its idle period.
    """

    first_chance: float
    later_chance: float
    first_slow_spell: float
    later_slow_spell: float
    fast_spell: float
    switches: float
    slow_time: float
    fast_time: float
    length: float


@dataclass(frozen=True, kw_only=True)
class HysteresisQueue:
    r"""A server that turns fast when `upper` customers are present, and slow again when `lower` are.

    Arrivals are Poisson and services exponential. A switch acts at once, on the service in progress too.
    With :math:`\sigma` the rate of switches, the stationary probabilities of :math:`n` customers and a slow
    or a fast server satisfy

    .. math::
        \lambda s_n = \mu_s s_{n+1} + \sigma \mathbf{1}\{\ell \le n < h\}, \qquad
        \mu_f f_{n+1} = \lambda f_n + \sigma \mathbf{1}\{\ell \le n < h\}.

    Their solution is that of Kim, Lee and Lee, "Poisson arrival queue with alternating service rates",
    Section 2, arranged so that it neither overflows nor cancels.

    Parameters
    ----------
    arrival_rate : float
        :math:`\lambda`, positive.
    slow_rate : float
        :math:`\mu_s`. It may be below the arrival rate, or zero.
    fast_rate : float
        :math:`\mu_f`, above the arrival rate and no less than the slow rate.
    upper, lower : int
        The thresholds :math:`h` and :math:`\ell`, with :math:`0 \le \ell < h \le 10^6`.

    Examples
    --------
    >>> queue = HysteresisQueue(arrival_rate=1, slow_rate=0.8, fast_rate=2, upper=10, lower=3)
    >>> print(f"{queue.queue_length().mean():.6f} {queue.fast_fraction():.6f}")
    4.909317 0.206444
    """

    arrival_rate: float
    slow_rate: float
    fast_rate: float
    upper: int
    lower: int

    def __post_init__(self) -> None:
        for name, value in {
            "arrival_rate": positive("arrival_rate", self.arrival_rate),
            "slow_rate": nonnegative("slow_rate", self.slow_rate),
            "fast_rate": nonnegative("fast_rate", self.fast_rate),
            "upper": integer("upper", self.upper, 1, MAX_UPPER),
            "lower": integer("lower", self.lower),
        }.items():
            if type(getattr(self, name)) is not int:  # numpy's narrow types would round or wrap round
                object.__setattr__(self, name, value)
        if self.lower >= self.upper:
            raise ValueError(f"lower must be below upper, got lower={self.lower} and upper={self.upper}")
        if self.fast_rate <= self.arrival_rate:
            raise UnstableQueueError(
                f"fast_rate must exceed arrival_rate, or the queue grows without bound; "
                f"got fast_rate={self.fast_rate} and arrival_rate={self.arrival_rate}"
            )
        if self.fast_rate < self.slow_rate:
            raise ValueError(f"fast_rate must be at least slow_rate={self.slow_rate}, got {self.fast_rate}")
        if self.fast_rate / self.arrival_rate > 1e100:
            raise ValueError(f"fast_rate must be at most 1e100 times arrival_rate, got {self.fast_rate}")

    def queue_length(self, given: Literal["slow", "fast"] | None = None) -> CountLaw:
        """The stationary number of customers, the one in service included.

        With `given`, it is the law over the time when the server is busy at that rate: the paper's
        :math:`P_1` and :math:`P_2`.
        """
        if given is None:
            return self._queue_length
        if given == "fast":
            return self._law(self._when_fast)
        if given != "slow":
            raise ValueError(f"given must be 'slow', 'fast' or None, got {given!r}")
        if self.upper == 1:
            raise ValueError("given='slow' needs upper above 1: with upper=1 every service is fast")
        busy = np.concatenate([[0.0], self._shares.slow[1:]])
        return self._law(busy / busy.sum())

    def waiting_time(self) -> MixedLaw:
        """The time from arrival until one's own service starts, first come first served.

        Later arrivals shorten it, by tripping the switch. The mean is available for any thresholds. The
        rest of the law comes from a Markov chain of about ``upper**2`` states, and is refused once `upper`
        is beyond about 1,000 (2,000 for the variance), unless the queue almost never gets that far.
        """
        return self._waiting_time

    def fast_fraction(self) -> float:
        """The long-run share of time at the fast rate."""
        return self._shares.fast

    def switch_rate(self) -> float:
        """The long-run number of switches from slow to fast, per unit of time."""
        return self._shares.switches * self.arrival_rate

    def cycle(self) -> Cycle:
        """The mean parts of a regeneration cycle (Section 2 of the paper).

        The totals are inf if the system never empties again, as with ``slow_rate=0`` and ``lower > 0``, or
        if they are beyond the range of a float.

        >>> queue = HysteresisQueue(arrival_rate=1, slow_rate=1, fast_rate=2, upper=6, lower=2)
        >>> print(f"{queue.cycle().later_chance:.4f} {queue.cycle().length:.4f}")
        0.3333 5.5000
        """
        slow, fast, _ = self._shares
        walk, empty = Walk(self.arrival_rate, self.slow_rate), float(slow[0])
        length = 1 / empty / self.arrival_rate if empty else math.inf
        return Cycle(
            first_chance=walk.reach(1, self.upper),
            later_chance=walk.reach(self.lower, self.upper),
            first_slow_spell=walk.exit_time(1, self.upper),
            later_slow_spell=walk.exit_time(self.lower, self.upper),
            fast_spell=(self.upper - self.lower) / (self.fast_rate - self.arrival_rate),
            switches=self.switch_rate() * length,
            slow_time=float(slow[1:].sum()) * length,
            fast_time=fast * length,
            length=length,
        )

    def cost_parts(self, costs: Costs) -> CostParts:
        """The long-run cost per unit of time, split into operating, switching, congestion and idle."""
        slow, fast, _ = self._shares
        pay = checked_costs(costs)._pay
        series = costs._congestion_sum(self.arrival_rate, self.fast_rate)
        # The fast rate is always reached in the end, even where its share of time underflows.
        fast, switches = max(fast, math.ulp(0)), max(self.switch_rate(), math.ulp(0))
        return CostParts(
            operating=pay("operating", self.slow_rate, slow[1:].sum())
            + pay("operating", self.fast_rate, fast),
            switching=pay("switching", self.fast_rate, switches),
            congestion=fast * (float(self._when_fast[-1]) * series),
            idle=float(costs.idle) * float(slow[0]),
        )

    def average_cost(self, costs: Costs) -> float:
        """The long-run cost per unit of time, equation (3.1) of the paper; inf if congestion diverges.

        >>> queue = HysteresisQueue(arrival_rate=1, slow_rate=0.8, fast_rate=2, upper=10, lower=3)
        >>> costs = Costs(operating=lambda rate: rate**2, congestion=lambda n: 20 * n)
        >>> print(f"{queue.average_cost(costs):.4f}")
        2.4659
        """
        return sum(self.cost_parts(costs))

    def optimize_fast_rate(self, costs: Costs, bounds: tuple[float, float] | None = None) -> Self:
        """This queue with its cheapest fast rate (Theorem 3.1 and Remark 3.1 of the paper).

        Parameters
        ----------
        costs : Costs
        bounds : (least, greatest), optional
            The fast rates on offer. By default, all that are stable and no less than the slow rate.

        Raises
        ------
        ValueError
            If no rate is cheapest: the cost keeps falling as the fast rate nears the arrival rate, or as
            it grows, or the cost is always infinite.

        Examples
        --------
        >>> queue = HysteresisQueue(arrival_rate=1, slow_rate=0.8, fast_rate=2, upper=10, lower=3)
        >>> costs = Costs(operating=lambda rate: rate**2, congestion=lambda n: 20 * n)
        >>> print(f"{queue.optimize_fast_rate(costs).fast_rate:.3f}")
        3.025
        """
        search = PolicySearch(self, checked_costs(costs), "bounds", bounds)
        return replace(self, fast_rate=search.best_rate(self.upper, self.lower))

    def optimize_policy(
        self,
        costs: Costs,
        *,
        upper: tuple[int, int],
        lower: tuple[int, int] | None = None,
        fast_rate: tuple[float, float] | None = None,
    ) -> Self:
        """This queue with its cheapest thresholds and fast rate, each within bounds ``(least, greatest)``.

        Every pair of thresholds is tried, up to 200,000 pairs. Equal bounds hold a parameter fixed. Errors
        are as for `optimize_fast_rate`. Congestion is charged above `upper` only, so a higher threshold also
        excuses a longer queue, and the answer often lies at the bound on `upper`. Of policies whose costs
        agree to rounding, as they do when the switch is almost never reached, any one may be returned.

        >>> queue = HysteresisQueue(arrival_rate=1, slow_rate=0.8, fast_rate=2, upper=10, lower=3)
        >>> costs = Costs(operating=lambda rate: rate**2, congestion=lambda n: 20 * n, idle=5)
        >>> best = queue.optimize_policy(costs, upper=(2, 12))
        >>> best.upper, best.lower
        (12, 6)
        """
        search = PolicySearch(self, checked_costs(costs), "fast_rate", fast_rate)
        top, bottom = search.best_thresholds(upper, lower, MAX_UPPER)
        return replace(self, upper=top, lower=bottom, fast_rate=search.best_rate(top, bottom))

    def simulate(self, customers: int, rng: Seed = None) -> HysteresisRun:
        """Simulate at least `customers` customers, for `upper` up to 20,000.

        >>> queue = HysteresisQueue(arrival_rate=1, slow_rate=0.8, fast_rate=2, upper=10, lower=3)
        >>> low, high = queue.simulate(100_000, rng=1).queue_length().mean_interval(0.9999)
        >>> bool(low < queue.queue_length().mean() < high)
        True
        """
        return HysteresisRun(self, customers, rng)

    def sample_path(self, duration: float, rng: Seed = None) -> SamplePath:
        """The queue length from an empty start; `modes` is 1 while the server is fast, and otherwise 0."""
        return hysteresis_path(self, duration, rng)

    @cached_property
    def _shares(self) -> "_Shares":
        slow, switches = Walk(self.arrival_rate, self.slow_rate).occupation(self.upper, self.lower)
        fast = (
            switches * (self.upper - self.lower) * (self.arrival_rate / (self.fast_rate - self.arrival_rate))
        )
        total = float(slow.sum()) + fast
        return _Shares(slow / total, fast / total, switches / total)

    @cached_property
    def _when_fast(self) -> Array:
        """The law given a fast server, from 0 to `upper`."""
        above = np.maximum(np.arange(self.upper + 1) - self.lower, 0)
        return -np.expm1(above * Walk(self.arrival_rate, self.fast_rate).log_ratio) / above[-1]

    @cached_property
    def _queue_length(self) -> CountLaw:
        return self._law(self._shares.slow + self._shares.fast * self._when_fast)

    @cached_property
    def _waiting_time(self) -> MixedLaw:
        return HysteresisWait(self, self._shares.slow, self._shares.fast * self._when_fast)

    def _law(self, masses: Array) -> CountLaw:
        spare = (self.fast_rate - self.arrival_rate) / self.fast_rate
        return GeometricTailLaw(masses[:-1], masses[-1], self.arrival_rate / self.fast_rate, spare)


class _Shares(NamedTuple):
    slow: Array  # chance of a slow or idle server and each queue length from 0 to upper
    fast: float
    switches: float  # per arrival
