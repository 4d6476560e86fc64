r"""From the level-crossing equation to the stationary laws and exit probabilities of a workload queue.

With z = speed x density, q = arrival rate / speed, and S the tail of a job, the equation is
z(x) = c S(x) + \int_0^x S(x - y) q(y) z(y) dy, where c is the rate of arrivals to an empty system.
If a job that would pass a `ceiling` is refused, S(x - y) becomes S(x - y) - S(ceiling - y).
"""

import math
from typing import NamedTuple

import numpy as np

from qlib.errors import UnstableQueueError, warn_accuracy
from qlib.models.workload_head import Head, head_level, negligible_below, no_return_above, solve_head
from qlib.models.workload_law import PowerEnd, WorkloadLaw
from qlib.models.workload_rates import Survey
from qlib.numerics.piecewise import ORDER, WEIGHTS, Piecewise, nodes
from qlib.numerics.volterra import Deduction, Volterra
from qlib.validation import Array

# A law is cut off where exp(-depth) of it is left. Atoms, losses and exits are followed to the full depth.
# A solution that is proving costly ends at the least depth.
_LEAST_DEPTH, _DEPTH, _FULL_DEPTH = 28.0, 100.0, 600.0
_COSTLY_WORK = 15_000  # about ten times what a smooth model takes
_MOST_LEFT_OUT = -5.0  # the logarithm of the share of a law that may be missing, with a warning
_NO_TAILS = (PowerEnd(), PowerEnd())


class Stationary(NamedTuple):
    workload: WorkloadLaw
    at_arrivals: WorkloadLaw | None
    throughput: float
    busiest_level: float = 0.0
    valley: tuple[float, float] = (0.0, math.inf)  # a level between two peaks, and its crossings a customer


def _warn(error: float) -> None:
    if not error <= 1e-8:
        warn_accuracy(
            f"the relative error may be {min(error, 1):.0e}: the load is too close to 1, the rates are too "
            "rough or too singular at 0, or the law is too narrow or too steep for its distance from 0"
        )


def _left_out(log_share: float, equation: Volterra) -> float:
    """The share of a solution that may lie beyond the point where the march ended, if it is small."""
    if log_share <= _MOST_LEFT_OUT:
        return math.exp(log_share)
    last = equation.panels[-1]
    if equation.work == math.inf:
        cause = "the density there rests on jobs so rare that their chance underflows"
    elif equation.steep:
        cause = (
            "on its way the density rises or falls by too many orders of magnitude, as under a long overload "
            "in which the load varies, or jobs are refused"
        )
    else:
        cause = (
            "a rate jumps or swings, or the jobs have corners, too often over the range of the law "
            "(or the queue is unstable)"
        )
    raise ValueError(
        "arrival_rate, speed and job_size must give a problem within the solver's limits, but it had to "
        f"stop at workload {abs(last.right):.6g}: {cause}"
    )


def _nothing(below: float) -> Piecewise:
    return Piecewise(np.array([below / 2, below]), np.zeros((1, ORDER)))


def _ones(left: float, right: float) -> Array:
    return np.ones(ORDER)


def _powers(trail: list[Array]) -> tuple[PowerEnd, ...]:
    """The powers at which two tails fall, from the logarithms of x and of x times each density."""
    if len(trail) < 7:
        return _NO_TAILS
    # Two slopes, over three panels each: their difference is the doubt.
    old, new = (step[1:] / step[0] for step in np.diff(trail[-7::3], axis=0))
    return tuple(
        PowerEnd(1.0, power, abs(power - before)) if np.isfinite(power) else PowerEnd()
        for power, before in zip(new, old, strict=True)
    )


@np.errstate(divide="ignore", invalid="ignore")
def _march(equation: Volterra, survey: Survey, breaks: Array) -> tuple[tuple[PowerEnd, ...], float]:
    """March until the rest is negligible or a plain power. Returns the tails, and a bound on what is lost."""
    kernel, bounded = survey.kernel, survey.top < np.inf
    masses, rest, x, trail = np.full(2, -np.inf), np.inf, 0.0, []

    def rest_beyond(x: float, log_scale: float) -> float:
        """The logarithm of a bound on what lies beyond x, over what has been found."""
        most = log_scale + survey.growth_above(x) + np.log(x * survey.largest_above(x))
        return float(np.fmax.reduce(most - masses, initial=-np.inf))

    for panel in equation.march(survey.end, breaks):
        x = panel.right
        if x == survey.top or not panel.values.any():  # nothing lies above a level that is never crossed
            return _NO_TAILS, 0.0
        to_densities = np.array([panel.factors[1], panel.factors[0] * panel.factors[1]])
        masses = np.logaddexp(masses, panel.log_integrals(to_densities))
        rest = rest_beyond(x, panel.log_scale)
        depth = _LEAST_DEPTH if equation.work > _COSTLY_WORK else _FULL_DEPTH if bounded else _DEPTH
        if rest + 2 * math.log1p(x / survey.unit) < -depth:  # the variance weights the rest by x squared
            return _NO_TAILS, 0.0
        # A flat solution adds to the masses all the way, so the rest counts for that much less.
        if (far := equation.outlook(survey.end)) and rest_beyond(*far) - math.log(far.x / x) > _MOST_LEFT_OUT:
            break
        if kernel.rough:  # far into the tail, fewer digits will do
            equation.slack = math.exp(min(max(-rest - 5, 0), 7))
        trail.append(
            np.append(math.log(x), panel.log_scale + np.log(x * abs(panel.values[-1]) * to_densities[:, -1]))
        )
        if not bounded and x - panel.left > 1e6 * kernel.unit:
            tails = _powers(trail)
            doubt = max(end.doubt for end in tails)
            if doubt < 1e-9 and x > survey.powers_from and not survey.growth_above(x):
                return tails, 0.0
            # Where the load tends to 1, rounding grows until it swamps what is left to settle.
            if survey.load[-1] > 1 - 1e-12 and panel.error > np.clip(doubt, 1e-7, 1e-3):
                return tuple(end._replace(doubt=panel.error / 4) for end in tails), 0.0
    if x == survey.end and not bounded:
        return _powers(trail), 0.0
    return _NO_TAILS, _left_out(rest, equation)


def _valley(crossing_rate: Piecewise, law: WorkloadLaw, arrivals: float) -> tuple[float, float]:
    """The level crossed least among those that part two peaks of the law, and its crossings a customer."""
    x, z = crossing_rate.edges[:-1], crossing_rate.values.min(axis=1).clip(0)
    peaks = crossing_rate.values.max(axis=1)
    sides = np.minimum(np.maximum.accumulate(peaks), np.maximum.accumulate(peaks[::-1])[::-1])
    dips = np.flatnonzero(peaks < sides / 10)
    if dips.size:  # a peak with hardly any mass may go unseen
        dips = dips[np.minimum(law.cdf(x[dips]), law.sf(x[dips])) > 1e-4]
    if not dips.size:
        return 0.0, math.inf
    deepest = dips[z[dips].argmin()]
    return float(x[deepest]), float(z[deepest] / arrivals)


def _equation(survey: Survey, ceiling: float) -> tuple[Head, Volterra, Array]:
    """The solution below the level where the march starts, the equation above it, and its known breaks."""
    kernel, start, origin = survey.kernel, head_level(survey), 0.0
    if (higher := negligible_below(survey, ceiling, _FULL_DEPTH if survey.reaches_zero else _DEPTH)) > start:
        start = origin = higher
    head = Head(_nothing(start)) if origin else solve_head(survey, start, ceiling)
    breaks, deduction = survey.breakpoints, None
    if ceiling < np.inf:
        refused, refused_at_zero = survey.too_large(ceiling - origin)
        deduction = Deduction(
            outer=_ones,
            inner=lambda left, right: kernel.projected(ceiling - right, right - left)[::-1],
            initial=refused - (refused - refused_at_zero) * head.empty,
        )
        breaks = np.append(breaks, ceiling - kernel.kinks[kernel.kinks < ceiling])
    return head, Volterra(kernel, survey.factors, origin, start, deduction), breaks


def _balancing_tail(tail: PowerEnd, survey: Survey, z: Piecewise, arrivals: float) -> PowerEnd | None:
    """A tail whose power has not settled, given the mass at which the work done equals the work that comes.

    This takes rates that are constant far out. `arrivals` counts those below the end of the table `z`.
    """
    load, done = survey.load[-1], z.integrals.sum()
    if not (tail.doubt > 1e-9 and survey.ends_constant and load < 1 - 1e-12):
        return None
    beyond = (survey.kernel.law.mean() * arrivals - done) / (1 - load)
    if beyond < 1e-7 * done:  # too small a difference to have digits, or to matter
        return None
    power = -z.values[-1, -1] * z.edges[-1] / beyond
    return PowerEnd(1.0, power, tail.doubt + abs(power - tail.power))


def _require_return(tail: PowerEnd) -> None:
    if tail.mass and tail.power > -max(1e-7, tail.doubt):
        raise UnstableQueueError(
            "the workload must return from far out in a finite mean time and number of jobs, but its "
            "density falls too slowly: the load tends to 1, or the jobs are too large for the speed"
        )


def stationary(survey: Survey, ceiling: float) -> Stationary:
    """The stationary laws. Work beyond the survey's top spills, unless its job is refused."""
    survey.require_stable()
    kernel, rate_at_zero = survey.kernel, survey.rate_at_zero()
    if (rate_at_zero == 0 and survey.reaches_zero) or survey.too_large(ceiling)[1] == kernel.positive:
        empty = WorkloadLaw(1.0, _nothing(1.0), PowerEnd(), PowerEnd(), 0.0)
        return Stationary(empty, empty if rate_at_zero else None, rate_at_zero)

    head, equation, breaks = _equation(survey, ceiling)
    tails, error = _march(equation, survey, breaks)
    body, scale = equation.solution()
    edges = np.append(head.z.edges[:-1], body.edges)
    z = Piecewise(edges, np.maximum(np.vstack([head.z.values * scale, body.values]), 0))
    arrival, slowness = survey.factors(nodes(edges[:-1], edges[1:]))
    # Each pair holds what belongs to the law in time, and then to the law at arrivals.
    densities = Piecewise(edges, z.values * slowness), Piecewise(edges, z.values * slowness * arrival)
    atoms = (head.empty / rate_at_zero * scale if head.empty else 0.0, head.empty * scale)
    lows = [end._replace(mass=end.mass * scale) for end in head.ends]
    balanced = _balancing_tail(tails[0], survey, z, atoms[1] + lows[1].mass + densities[1].integrals.sum())

    start = body.edges[:1]
    too_small = kernel.law.cdf(start[0]) - kernel.law.cdf(0.0)  # the jobs that lumping the head overlooks
    laws = []
    for density, atom, low, tail in zip(densities, atoms, lows, tails, strict=True):
        if not balanced:
            _require_return(tail)
        high = balanced or tail
        high = high._replace(mass=high.mass * density.values[-1, -1] * edges[-1] / abs(high.power))
        top = edges[1:][density.values.any(axis=1)].max(initial=0) if survey.blocked else survey.top
        laws.append(WorkloadLaw(atom, density, low, high, top))
        doubtful = low.mass * low.doubt + too_small * density.below(start)[0]
        doubtful += 4e-16 * (density.values * edges[1:, None]).max()  # a narrow law, where floats are sparse
        doubtful += 0 if balanced else high.mass * high.doubt / abs(high.power)
        # A power tail is promised two digits fewer.
        error = max(error, (equation.error(density) + doubtful / laws[-1].total) / (100 if high.mass else 1))
    _warn(error + (scale if equation.origin else 0))
    # A simulation regenerates most simply at 0, unless another level is crossed far more often.
    crossings = body.values @ WEIGHTS
    busiest = body.edges[crossings.argmax() :][:2].mean() if crossings.max() > 3 * atoms[1] else 0.0
    valley = _valley(body, laws[0], laws[1].total)
    return Stationary(laws[0], laws[1], laws[1].total / laws[0].total, float(busiest), valley)


@np.errstate(divide="ignore", invalid="ignore")
def _drift(slope: Piecewise, survey: Survey) -> float:
    """At a load of 1, its own rounding is a drift, which adds up across the band and does not average out."""
    load = survey.q(slope.widths / 2 - slope.edges[1:]) * survey.kernel.law.mean()
    return 3e-15 * float(np.fmin(slope.widths / survey.kernel.unit, 1 / np.abs(1 - load)).max())


def exit_probability(survey: Survey, x: Array, lower: float, upper: float, ceiling: float) -> Array:
    """The chance of passing `upper` before reaching `lower`, for each x between them.

    Its derivative is proportional to q z, where z solves the level-crossing equation in the variable -x.
    """
    kernel = survey.kernel
    fitting = kernel.positive - survey.too_large(ceiling)[0]
    passable = not survey.blocked and survey.too_large(ceiling - upper)[0] < kernel.positive
    if lower == 0 and passable and not survey.reaches_zero:
        return np.ones(x.shape)
    stop, breaks, deduction = lower or head_level(survey), -survey.breakpoints, None
    if ceiling == np.inf:
        upper = min(upper, no_return_above(survey, stop, _FULL_DEPTH))
    if ceiling < np.inf:
        deduction = Deduction(lambda left, right: kernel(ceiling + nodes(left, right)), _ones, 1.0)
        breaks = np.append(breaks, (kernel.kinks if kernel.atoms is None else kernel.atoms[0]) - ceiling)
    equation = Volterra(kernel, lambda t: survey.factors(-t), -upper, -upper, deduction)
    peak, rest, here = 0.0, 0.0, upper

    def rest_beyond(level: float, log_scale: float) -> float:
        return log_scale + survey.growth_above(stop) - survey.growth_above(level) - peak

    for panel in equation.march(-stop, breaks):
        peak, here = max(peak, panel.log_scale), -panel.right
        rest = rest_beyond(here, panel.log_scale)
        if here == stop or (not panel.values.any() and upper - here > kernel.largest):
            rest = -np.inf
        if rest < -_FULL_DEPTH:
            break
        if (far := equation.outlook(-stop)) and rest_beyond(-far.x, far.log_scale) > _MOST_LEFT_OUT:
            break
    body, scale = equation.solution()
    slope = Piecewise(
        body.edges, np.maximum(body.values, 0) * survey.q(-nodes(body.edges[:-1], body.edges[1:]))
    )
    _warn(equation.error(slope) + _drift(slope, survey) + _left_out(rest, equation))
    rising, total = slope.above(-x), scale + slope.integrals.sum()
    if lower == 0 and here == stop and body.values[-1, -1] > 0 and fitting > 0:
        passed = fitting * survey.from_zero(survey.q, np.append(np.minimum(x, stop), stop))
        head, survives = -np.expm1(-passed) * body.values[-1, -1] / fitting, math.exp(-passed[-1])
        rising, total = head[:-1] + survives * rising, head[-1] + survives * total
    return np.where(x > upper, 1, np.clip(rising / total, 0, 1))
