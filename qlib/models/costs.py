"""What a two-speed server pays for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from qlib.errors import warn_accuracy
from qlib.numerics.power_series import PowerSeries
from qlib.validation import Array, nonnegative

if TYPE_CHECKING:
    from qlib.models.hysteresis import HysteresisQueue


class CostParts(NamedTuple):
    """A long-run cost per unit of time, split as `Costs` is. The parts add up to the average cost."""

    operating: float
    switching: float
    congestion: float
    idle: float


@dataclass(frozen=True, kw_only=True)
class Costs:
    """The four costs of a `HysteresisQueue` (Kim, Lee and Lee, Section 3).

    Each is nonnegative, and zero if left out. The functions need be neither vectorised, smooth nor convex,
    and a number stands for a constant function.

    Parameters
    ----------
    operating : function of the service rate, or number
        :math:`c_1(\\mu)`, paid per unit of time while the server is busy at rate :math:`\\mu`.
    switching : function of the fast rate, or number
        :math:`c_2(\\mu_f)`, paid at each switch from slow to fast.
    congestion : function of a whole number, or number
        :math:`c_3(n)`, paid per unit of time while ``upper + n`` customers are present, for :math:`n \\ge 1`.
        It is tried at counts in the millions, so give a formula and not a loop up to :math:`n`.
    idle : number
        :math:`c_4`, paid per unit of time while the system is empty.

    Examples
    --------
    >>> Costs(switching=5, idle=0.5)
    Costs(operating=0.0, switching=5, congestion=0.0, idle=0.5)
    """

    operating: Callable[[Any], Any] | float = 0.0
    switching: Callable[[Any], Any] | float = 0.0
    congestion: Callable[[Any], Any] | float = 0.0
    idle: float = 0.0

    def __post_init__(self) -> None:
        for name in CostParts._fields:
            if name == "idle" or not callable(getattr(self, name)):
                nonnegative(name, getattr(self, name))

    def _pay(self, name: str, argument: float, amount: float = 1.0) -> float:
        """The cost called `name` at one rate or one count, times `amount`; inf if it overflows."""
        value = self._checked(name, argument) if amount else 0.0
        return math.inf if math.isnan(value) else value * float(amount)

    def _checked(self, name: str, argument: float) -> float:
        """The cost. An overflow gives NaN, to tell it from a cost that is meant to be infinite."""
        try:
            with np.errstate(all="ignore"):
                value = self._call(name, argument)
            if not value < math.inf:
                with np.errstate(all="ignore", over="raise"):  # did a step on the way overflow?
                    self._call(name, argument)
        except (OverflowError, FloatingPointError):
            return math.nan
        if value < 0 and name != "congestion" and self._call(name, argument * (1 + 1e-14)) >= 0:
            return 0.0  # a zero of the cost, missed by rounding
        if not value >= 0:
            raise ValueError(f"{name} must be nonnegative, but {name}({argument:.15g}) is {value!r}")
        return value

    def _call(self, name: str, argument: float) -> float:
        cost = getattr(self, name)
        if not callable(cost):
            return float(cost)
        try:
            value = cost(float(argument))  # powers of numpy's integers would wrap round in silence
        except (TypeError, IndexError):
            if name != "congestion":
                raise
            value = cost(int(argument))
        if not (isinstance(value, Real) or (np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf")):
            raise TypeError(f"{name} must return a real number, but {name}({argument:.15g}) is {value!r}")
        return float(value)

    def _congestions(self, counts: NDArray[np.float64]) -> NDArray[np.float64]:
        cost = self.congestion
        if not callable(cost):
            return np.full(len(counts), float(cost))
        if len(counts) > 1:
            for attempt in (
                lambda: cost(counts.copy()),
                lambda: [cost(n) for n in counts.tolist()],
                lambda: [cost(int(n)) for n in counts.tolist()],
            ):
                try:
                    with np.errstate(all="ignore"):
                        values = np.asarray(attempt(), dtype=float)
                except Exception:  # the last resort below raises it again if it is more than a matter of type
                    continue
                if values.shape == counts.shape and (values >= 0).all():
                    return values
        return np.array([self._checked("congestion", n) for n in counts.tolist()])

    @cached_property
    def _series(self) -> PowerSeries:
        return PowerSeries(self._congestions)

    def _congestion_sum(self, arrival_rate: float, fast_rate: float, warn: bool = True) -> float:
        """The sum of congestion(n) (arrival_rate / fast_rate)^n over n >= 1."""
        total, error = self._series(math.log1p((fast_rate - arrival_rate) / arrival_rate))
        if warn and error > 1e-9:
            verdict = (
                "seems to diverge" if total == math.inf else f"has a relative error of about {error:.0e}"
            )
            warn_accuracy(
                f"the congestion cost at fast_rate={fast_rate!r} {verdict}: it depends on queues "
                "too long, or costs too large, to be computed one by one"
            )
        return total

    def _bill(self, queue: "HysteresisQueue", slow: Array, fast: Array) -> CostParts:
        """What each replication (columns) paid, from its time at each length (rows) at either rate."""
        checked_costs(self)  # drops a stale series

        def pay(name: str, argument: float, amount: float = 1.0) -> float:
            if (price := self._pay(name, argument, amount)) == math.inf:
                raise ValueError(f"{name} must be finite in a simulation, but {name}({argument:g}) is inf")
            return price

        if self._congestion_sum(queue.arrival_rate, queue.fast_rate, warn=False) == math.inf:
            warn_accuracy("the long-run congestion cost is infinite, which no simulation can show")
        above = fast[queue.upper + 1 :]
        prices = np.array([pay("congestion", n + 1, float(row.any())) for n, row in enumerate(above)])
        return CostParts(
            operating=pay("operating", queue.slow_rate) * slow[1:].sum(axis=0)
            + pay("operating", queue.fast_rate) * fast.sum(axis=0),
            switching=pay("switching", queue.fast_rate) * queue.arrival_rate * slow[queue.upper - 1],
            congestion=cast(Any, prices @ above),
            idle=float(self.idle) * slow[0],
        )


def checked_costs(costs: object) -> Costs:
    if not isinstance(costs, Costs):
        raise TypeError(f"costs must be a qlib.Costs, got {costs!r}")
    if "_series" in vars(costs) and not costs._series.is_current():
        del vars(costs)["_series"]  # the function reads a variable that has changed, as happens in notebooks
    return costs
