"""A survey of the arrival rate and the speed, from just above 0 to far beyond any job."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import integrate

from qlib.errors import UnstableQueueError, warn_accuracy
from qlib.laws.rates import Rate, as_rate
from qlib.numerics.kernel import FARTHEST, Kernel
from qlib.numerics.piecewise import Function, graded, local_power, tabulate
from qlib.numerics.volterra import Volterra
from qlib.validation import Array

_PROBE_WORK = 20_000  # a tenth of what a whole solution may take
# From, to and step, in octaves of a median job: finest where laws live. The 0.01 keeps off round numbers.
_OCTAVES = [(-332, -40, 1), (-40, -6, 1 / 8), (-6, 24, 1 / 32), (24, np.log2(FARTHEST), 1 / 2)]
_GRID = 2 ** np.concatenate([np.arange(*span) + 0.01 for span in _OCTAVES])
_SCATTERED = np.sqrt(np.arange(2, 258) + np.pi) * 100 % 1  # points of [0, 1] that fall in step with no period
_LAST_RESOLVED = np.geomspace(1.01e12, 0.99e13, 200)  # in jobs: floats are still much closer than a job


def _overflows(function: Callable[[Any], Any], x: float) -> bool:
    for point in (np.float64(x), np.array([x])):
        try:
            with np.errstate(all="ignore", over="raise"):
                function(point)
        except (OverflowError, FloatingPointError):
            return True
        except (TypeError, IndexError):  # written for arrays only
            continue
    return False


class ContinuedRate:
    """A rate, continued as a power where floating point spoils its formula.

    Near 0 the digits of ``1 - exp(-x)`` cancel, and far out ``exp(x) / (1 + exp(x))`` overflows.
    """

    def __init__(self, name: str, given: Any, grid: Array, unit: float) -> None:
        self.rate = as_rate(name, given)
        self.low, self.high, self.huge = 0.0, np.inf, False
        values = self.rate.unchecked(grid)
        once, again = (self.rate.unchecked(grid[::64]) for _ in range(2))
        if not np.array_equal(once, again, equal_nan=True):
            at = np.nan_to_num(np.abs(once - again), nan=0).argmax()
            raise ValueError(
                f"{name} must depend on the workload alone, but gave {once[at]:g} and then {again[at]:g} "
                f"at workload {grid[::64][at]:g}"
            )
        usable = (values > 0) & (values < np.inf)
        spoilt = np.flatnonzero(~usable[:-1] & (grid[:-1] < 1e-7 * unit))
        if spoilt.size and usable[spoilt[-1] + 1] and 1e-200 < values[spoilt[-1] + 1] < 1e200:
            # All digits are lost at the last spoilt point, so about eleven are left this far above it.
            self.low = min(1e11 * grid[spoilt[-1]], 1e-3 * unit)
            x = self.low * np.array([1.0, 2.0, 4.0])
            near = self.rate(x)
            power = 2 * local_power(x[:2], near[:2]) - local_power(x[1:], near[1:])
            self._near = near[0], near[1] / 2 ** round(power, 5) - near[0], round(power, 5)
        spoilt = np.flatnonzero(~np.isfinite(values) & (grid > unit))
        if spoilt.size and _overflows(given, grid[spoilt[0]]):
            last = slice(spoilt[0] - 2, spoilt[0])
            self.high, height = grid[last][1], values[last][1]
            self.huge = height > 1e100
            self._far = 0.0 if self.huge else local_power(grid[last], values[last])
        self.surveyed = values if (self.low, self.high) == (0, np.inf) else self(grid, checked=False)

    def __call__(self, x: Array, checked: bool = True) -> Array:
        evaluate = self.rate if checked else self.rate.unchecked
        if (self.low, self.high) == (0, np.inf):
            return evaluate(x)
        values = evaluate(np.clip(x, self.low, self.high))
        if self.low:
            (height, slope, power), part = self._near, np.minimum(x / self.low, 1)
            with np.errstate(over="ignore"):
                values = np.where(part < 1, (height + slope * (part - 1)) * part**power, values)
        return values * np.maximum(x / self.high, 1) ** self._far if self.high < np.inf else values


def _continued(arrival_rate: Any, speed: Any, grid: Array, unit: float) -> list[ContinuedRate]:
    rates = [
        ContinuedRate("arrival_rate", arrival_rate, grid, unit),
        ContinuedRate("speed", speed, grid, unit),
    ]
    if all(rate.huge for rate in rates):  # keep the ratio of two rates that both overflow
        high = min(rate.high for rate in rates)
        for rate in rates:
            rate.high = high
            rate.surveyed = rate(grid, checked=False)
    return rates


def overflowing_rates(arrival_rate: Any, speed: Any, unit: float, top: float) -> dict[str, Rate]:
    """By name, the continuation of each rate whose formula overflows below the workload `top`."""
    unit = min(unit, top)
    rates = _continued(arrival_rate, speed, np.minimum(unit * _GRID, top), unit)
    return {
        each.rate.name: Rate(each.rate.name, partial(each, checked=False))
        for each in rates
        if each.high < np.inf
    }


class Survey:
    """The rates of a queue up to the workload `top`, and what a coarse look at them tells the solver.

    Write q for the arrival rate over the speed. Where the load, q times the mean job, is above 1, the rate of
    crossing a level grows with the level, and nowhere faster than exp of the integral of q.
    """

    def __init__(
        self,
        arrival_rate: Any,
        speed: Any,
        kernel: Kernel,
        breakpoints: Sequence[float],
        top: float,
        from_empty: bool,
    ) -> None:
        self.kernel, self.unit, self.top = kernel, min(kernel.unit, top), top
        self.breakpoints = np.array([point for point in breakpoints if 0 < point < top])
        sides = np.outer(np.append(self.breakpoints, top), [1 - 1e-9, 1 + 1e-9])
        below_top = top - self.unit * 2.0 ** np.arange(40)
        grid = np.union1d(np.append(self.unit * _GRID, below_top[below_top > top / 2]), sides)
        grid = grid[grid < top]
        self._arrival, self._speed = _continued(arrival_rate, speed, grid, self.unit)
        arrival, speed = self._arrival.surveyed, self._speed.surveyed

        # Bounded jobs cannot carry the workload across a long stretch without arrivals.
        last_heard = np.maximum.accumulate((arrival != 0) * np.arange(1, grid.size + 1))
        reach = np.append(grid, np.inf)[last_heard] + kernel.largest
        self.blocked = bool((grid > reach).any())
        if self.blocked and from_empty:
            self.top = reach[grid > reach][0]
        # A rate that runs smoothly out of the range of floating point ends the survey.
        with np.errstate(all="ignore"):
            extreme = np.fmax(np.fmax(1 / speed, arrival), arrival / speed) > 1e200
        low = grid[extreme & (speed > 0) & (arrival < np.inf) & (grid < self.unit)].max(initial=0)
        stalled = (speed > 0) & (speed < 1e-280 * grid / self.unit) & (grid >= self.unit)
        self.end = grid[stalled].min(initial=min(self.top, self.unit * FARTHEST))
        # So does one whose digits cancel far out, as in x * log(1 + 1 / x).
        faulty = grid[~((speed > 0) & (arrival >= 0)) & (grid < self.end)].min(initial=np.inf)
        self.end = faulty / 1e6 if 1e13 * self.unit < faulty < np.inf else self.end
        inside = (grid > low) & (grid < self.end)
        self.grid = grid[inside]
        arrival, self.slowness = self._checked(self.grid, arrival[inside], speed[inside])
        with np.errstate(over="ignore"):
            self.ratio = np.minimum(arrival * self.slowness, 1e200)
        mean: float | Array = kernel.law.mean()
        if mean == np.inf:  # only the part of a job that is below the workload can keep it up
            mean = integrate.cumulative_trapezoid(kernel(self.grid), self.grid, initial=0)
        self.load = self.ratio * mean
        self.reaches_zero = self.ratio[0] == 0 or local_power(self.grid[:2], self.ratio[:2]) > -1

    def _checked(self, x: Array, arrival: Array, speed: Array) -> Array:
        for name, values, holds, rule in [
            ("arrival_rate", arrival, (arrival >= 0) & (arrival < np.inf), "nonnegative and finite"),
            ("speed", speed, speed > 0, "positive"),
        ]:
            if not holds.all():
                at = np.abs(np.log(x[~holds] / self.unit)).argmin()
                raise ValueError(
                    f"{name} must be {rule} above 0, got {values[~holds][at]:g} at workload {x[~holds][at]:g}"
                )
        return np.array([arrival, 1 / np.maximum(speed, 1e-300)])

    def factors(self, x: Array) -> Array:
        """The arrival rate, and 1 over the speed."""
        return self._checked(x, self._arrival(x, checked=False), self._speed(x, checked=False))

    def factor(self, row: int, x: Array) -> Array:
        """One row of `factors`."""
        return self.factors(x)[row]

    def q(self, x: Array) -> Array:
        """The arrivals to be expected while a unit of work drains."""
        return self.factors(x).prod(axis=0)

    def rate_at_zero(self) -> float:
        """The arrival rate of an empty system; if the formula is undefined there, its limit."""
        try:
            undefined = bool(np.isnan(self._arrival.rate.unchecked(0.0)))
        except ValueError:  # such as math.log(0)
            undefined = True
        return float(self._arrival(self.grid[:1])[0] if undefined else self._arrival.rate(0.0))

    def hopeless_from(self) -> float:
        """The workload beyond which the load stays above 1, and a thousand jobs have room; or inf."""
        relieved = self.grid[self.load <= 1 + 1e-12].max(initial=0)
        return np.inf if relieved == self.grid[-1] else max(4 * relieved, 1e3 * self.unit)

    def too_large(self, room: float) -> Array:
        """The chances that a job is at least as large as `room`, and that it is larger."""
        return self.kernel.law.sf([np.nextafter(room, 0), room]) if room < np.inf else np.zeros(2)

    def require_stable(self) -> None:
        """Refuse a load that stays above 1 far out. One that tends to 1 is left for the solver to judge."""
        if self.top < np.inf:
            return
        far = self.load[-16:]
        load = self._overload_in_swings() if self._oscillates else far.mean() * (far.min() > 1 + 1e-12)
        if load > 0:
            raise UnstableQueueError(
                "the load, mean job size x arrival_rate / speed, must fall below 1 as the workload grows, "
                f"but is {load:.6g} far out"
            )

    def _average_load(self, start: float, length: float) -> float:
        """The load over a stretch that is given in jobs, tapered so that its ends do not matter."""
        q = self.q((start + np.linspace(0, length, 30_000)) * self.unit)
        return float(np.average(q, weights=np.hanning(30_000))) * self.kernel.law.mean()

    def _overload_in_swings(self) -> float:
        """The average of a load that swings about 1, if that makes the queue unstable; or 0."""
        first, second = self._average_load(1e6, 3e3), self._average_load(2e6, 3e3)
        # These two see every quick swing. A far longer stretch, thinly sampled, sees the slow ones too.
        whole = self._average_load(1e11, 1e12) if self.end > 1e13 * self.unit else first
        if max(abs(first - whole), abs(second - whole)) > 0.01:
            return whole if whole > 1.001 else 0.0
        margin = min(3 * abs(first - second) - 1e-7, 1e-3)
        return first if first > 1 + margin and not self._dies_out() else 0.0

    def _dies_out(self) -> bool:
        """Whether the crossing rate clearly falls far out, under a load that swings quickly about 1.

        Unless jobs are exponential, it can do so although the load is a little above 1 on average.
        """
        x = (1e6 + np.linspace(0, 400, 4001)) * self.unit
        load = self.q(x) * self.kernel.law.mean()
        if np.count_nonzero(np.diff(load > 1)) < 20:  # too few swings to tell a trend from one of them
            return False
        equation = Volterra(self.kernel, self.factors, x[0], x[0])
        equation.slack = 1e4  # only the trend is wanted
        for panel in equation.march(x[-1], np.empty(0)):
            if equation.work > _PROBE_WORK or panel.log_scale > 50:
                return False
        _, early, _, late = -np.diff(equation.solution()[0].above(x[::1000]))
        return bool(late < early / 2)

    @cached_property
    def _oscillates(self) -> bool:
        """Whether the load keeps swinging about 1."""
        if self.top < np.inf:
            return False
        loads = [self.load[-300:]]
        # Beyond 1e16 every float is even, so a rate such as 1 + floor(x) % 2 only seems to settle there.
        if self.end > 1e13 * self.unit and self.kernel.law.mean() < np.inf:
            loads.append(self.q(self.unit * _LAST_RESOLVED) * self.kernel.law.mean())
        return any(np.count_nonzero(np.diff(load > 1 + 1e-12)) > 8 for load in loads)

    @cached_property
    def _growth(self) -> Array:
        if self._oscillates:
            return self._growth_despite_swings()
        ratio = np.where(self.load > 1 + 1e-12, self.ratio, 0.0)
        cells = np.maximum(ratio[1:], ratio[:-1]) * np.diff(self.grid)
        return np.append(np.cumsum(cells[::-1])[::-1], 0)

    def _growth_despite_swings(self) -> Array:
        """Twice the most that log z would rise under exponential jobs, where the load is clearly above 1."""
        drift, mean = np.zeros(self.grid.size), self.kernel.law.mean()
        cells = np.flatnonzero((self.grid[:-1] > self.unit) & (self.grid[1:] < 1e12 * self.unit))
        widths = np.diff(self.grid)[cells]
        q = self.q(self.grid[cells, None] + widths[:, None] * _SCATTERED)
        # Far out a cell holds more swings than samples, so its mean is known only to a few standard errors.
        drift[cells] = (q.mean(axis=1) - 6 * q.std(axis=1) / np.sqrt(_SCATTERED.size) - 1 / mean) * widths
        rise = np.zeros(self.grid.size)
        for cell in range(cells.max(initial=-1), -1, -1):
            rise[cell] = max(rise[cell + 1] + drift[cell], 0)
        return 2 * rise

    def growth_above(self, x: float) -> float:
        """A bound on the logarithm of the factor by which the crossing rate can still grow beyond x."""
        return float(np.interp(x, self.grid, self._growth))

    @cached_property
    def _ceilings(self) -> Array:
        return np.maximum.accumulate(np.array([self.slowness, self.ratio])[:, ::-1], axis=1)[:, ::-1]

    def largest_above(self, x: float) -> Array:
        """The largest values beyond x of 1 over the speed, and of q."""
        return self._ceilings[:, max(int(np.searchsorted(self.grid, x)) - 1, 0)]

    @cached_property
    def powers_from(self) -> float:
        """The workload beyond which both rates are plain powers."""
        slopes = np.diff(np.log(np.array([self.slowness, self.ratio]) + 1e-300)) / np.diff(np.log(self.grid))
        return float(self.grid[2:][(np.abs(np.diff(slopes)) > 1e-9).any(axis=0)].max(initial=0))

    @property
    def ends_constant(self) -> bool:
        """Whether both rates are constant far out."""
        return all(np.ptp(row[-16:]) <= 1e-13 * row[-1] for row in (self.slowness, self.ratio))

    def from_zero(self, function: Function, x: Array) -> Array:
        """The integral of `function` from 0 to each positive x, or inf if it diverges at 0."""
        low = min(self.grid[0], x.min() / 4)
        first = np.array([low, 2 * low])
        height, power = function(first)[0], 1 + local_power(first, function(first))
        if height > 0 and power <= 0:
            return np.full(x.shape, np.inf)
        table, error = tabulate(function, graded(low, x.max(), self.breakpoints))
        rest = height * low / power
        drift = abs(1 + local_power(8 * first, function(8 * first)) - power) / power
        if error + rest * drift > 1e-8 * (rest + table.integrals.sum()):
            warn_accuracy("the rates are too rough or too singular to be integrated to full accuracy")
        return rest + table.below(x)
