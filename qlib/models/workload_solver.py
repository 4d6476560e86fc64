r"""From the level-crossing equation to the stationary laws and exit probabilities of a workload queue.

With z = speed x density, q = arrival rate / speed, and S the tail of a job, the equation is
z(x) = c S(x) + \int_0^x S(x - y) q(y) z(y) dy, where c is the rate of arrivals to an empty system.
It is singular at 0 if there is no atom. So the workloads below a tiny level, the *head*, are lumped: seen
from above, a job that arrives there might as well arrive at 0. Inside the head, z' = q z.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from qlib.errors import UnstableQueueError, warn_accuracy
from qlib.models.workload_law import PowerEnd, WorkloadLaw
from qlib.models.workload_rates import Survey
from qlib.numerics.piecewise import ORDER, WEIGHTS, Piecewise, graded, local_power, nodes
from qlib.numerics.volterra import MAX_PANELS, Deduction, Volterra
from qlib.validation import Array

# The logarithms of the probabilities below which a law is cut off: as a rule, and where every digit is wanted.
_DEPTH, _FULL_DEPTH = 100.0, 720.0


class Stationary(NamedTuple):
    workload: WorkloadLaw
    at_arrivals: WorkloadLaw | None
    throughput: float


class _Head(NamedTuple):
    """The crossing rate in the head, the rate of arrivals to 0, and what lies below the table for each law."""

    z: Piecewise
    empty: float = 0.0
    ends: tuple[PowerEnd, PowerEnd] = (PowerEnd(), PowerEnd())


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


def _warn(error: float) -> None:
    if not error <= 1e-8:
        warn_accuracy(
            f"the workload equation could not be resolved: the relative error may be {min(error, 1):.0e}"
        )


def _reaches_zero(survey: Survey) -> bool:
    """Whether the integral of q converges at 0."""
    return survey.ratio[0] == 0 or local_power(survey.grid[:2], survey.ratio[:2]) > -1


def _head_level(survey: Survey) -> float:
    """A level so low that a job is hardly ever smaller, or hardly ever arrives below it."""
    grid, law = survey.grid, survey.kernel.law
    low = grid[grid <= max(1e-11 * survey.unit, grid[8])]
    arrivals = np.minimum(100 * low * survey.ratio[: low.size], 1)
    harmless = (law.cdf(low) - law.cdf(0.0)) * arrivals < 1e-10
    return float(min(low[harmless].max(initial=grid[8]), survey.breakpoints.min(initial=np.inf) / 2))


def _negligible_below(survey: Survey, ceiling: float, depth: float) -> float:
    """A level below which the law has less than exp(-depth) of its mass, or 0.

    Under overload z grows at about the rate s at which q times the transform of S is 1. Leaving out the
    climb from 0 spares the solver thousands of panels when the law lies far up.
    """
    grid, kernel, law = survey.grid, survey.kernel, survey.kernel.law
    if survey.growth_above(grid[0]) < depth:
        return 0.0
    ratio = survey.ratio * (law.cdf(ceiling - grid) if ceiling < np.inf else 1.0)
    rates = np.geomspace(1e-6, 1e9, 61) / kernel.unit
    needed = np.maximum.accumulate(1 / law.tail_transform(rates))
    growth = ratio * np.interp(np.log(ratio + 1e-300), np.log(needed), rates / needed, left=0)
    cells = np.minimum(growth[1:], growth[:-1]) * np.diff(grid)
    # Close to 0 there is no overload under a tiny q, but no decline either.
    falls = np.flatnonzero((cells == 0) & (grid[1:] > 1e-3 * survey.unit))
    end = falls[0] if falls.size else cells.size
    climb = np.append(np.cumsum(cells[:end][::-1])[::-1], 0)
    lingering = np.log(grid[: end + 1] * survey.slowness[: end + 1] + 1e-300)
    climb = np.minimum.accumulate(climb - np.maximum(lingering - lingering[-1], 0))
    return float(np.interp(-depth, -climb, grid[: end + 1])) if climb[0] > depth else 0.0


def _head(survey: Survey, level: float, ceiling: float) -> _Head:
    """Solve below `level`, for a total of one arrival there in unit time."""
    kernel, low = survey.kernel, survey.grid[0]
    refused, refused_at_zero = (
        kernel.law.sf([np.nextafter(ceiling, 0), ceiling]) if ceiling < np.inf else (0, 0)
    )
    edges = graded(low, level)
    x = nodes(edges[:-1], edges[1:])
    tail, (arrival, slowness) = kernel.law.sf(x), survey.factors(x)
    fitting = kernel.positive - refused
    z = (tail - refused_at_zero) * np.exp(-Piecewise(edges, arrival * slowness * (tail - refused)).above(x))

    # Below the table the rates are powers, and t is log(low / x).
    height, bottom = z[0, 0], low * survey.ratio[0]
    arrivals, lingering = (
        [1 + local_power(survey.grid[k : k + 2], values[k : k + 2]) for k in (0, 30)]
        for values in (survey.ratio, survey.slowness)
    )
    doubt = abs(arrivals[1] - arrivals[0]) + abs(lingering[1] - lingering[0])
    t = np.exp(np.arange(-36, 30, 0.05))
    passed = fitting * bottom * t * special.exprel(np.minimum(-arrivals[0] * t, 300))
    spans = [np.exp(np.minimum(-power * t - passed, 300)) * t * 0.05 for power in (lingering[0], arrivals[0])]
    if height > 0 and spans[0][-1] > 1e-12:
        raise UnstableQueueError(
            "the workload sinks towards 0 without ever reaching it, so it has no stationary density: "
            "the speed must not vanish so fast, or jobs must go on arriving, as the workload falls to 0"
        )
    ends = [
        PowerEnd(height * size * span.sum(), round(1 / span.sum(), 12), doubt)
        for size, span in zip((low * survey.slowness[0], bottom), spans, strict=True)
    ]
    last = height / (tail[0, 0] - refused_at_zero) * math.exp(-passed[-1])
    return _Head(Piecewise(edges, z), last if _reaches_zero(survey) else 0.0, (ends[0], ends[1]))


def _march(equation: Volterra, survey: Survey, breaks: Array, depth: float) -> tuple[list[PowerEnd], float]:
    """March until the rest is negligible or a plain power. Returns the powers of the tails, and their error."""
    kernel, bounded = survey.kernel, survey.top < np.inf
    masses, peak = np.full(2, -np.inf), -np.inf
    trail: list[Array] = []
    tails, rest = [PowerEnd(), PowerEnd()], np.inf
    stop = (
        survey.top
        if survey.top * (1 - 1e-8) < survey.grid[-1] or survey.blocked and bounded
        else survey.grid[-1]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        for panel in equation.march(stop, breaks):
            x, growth = panel.right, survey.growth_above(panel.right)
            rows = np.abs(panel.values) * np.array([panel.factors[1], panel.factors[0] * panel.factors[1]])
            masses = np.logaddexp(masses, panel.log_scale + np.log(rows @ WEIGHTS * (x - panel.left)))
            level = panel.log_scale + np.log(np.abs(panel.values[-1]))
            if x == survey.top or not panel.values.any():  # a level that is never crossed ends the law
                return [PowerEnd(), PowerEnd()], float(
                    x < survey.top and growth > 0 and kernel.largest == np.inf
                )
            peak = max(peak, level)
            rest = np.nan_to_num(
                level + growth + np.log(x * survey.largest_above(x)) - masses, nan=-np.inf
            ).max()
            if rest + 2 * max(math.log(x / survey.unit), 0) < -depth and panel.values[-1] > 1e-3:
                return [PowerEnd(), PowerEnd()], 0.0
            if equation.rough:  # far into the tail, fewer digits will do
                equation.slack = math.exp(min(max(-rest - 5, 0), 7))
            trail.append(np.append(panel.log_scale + np.log(x * rows[:, -1]), math.log(x)))
            if not bounded and len(trail) > 6:
                new, old = (trail[k][:2] - trail[k - 3][:2] for k in (-1, -4))
                new, old = new / (trail[-1][2] - trail[-4][2]), old / (trail[-4][2] - trail[-7][2])
                tails = [
                    PowerEnd(1.0, power, abs(power - before)) if np.isfinite(power) else PowerEnd()
                    for power, before in zip(new, old, strict=True)
                ]
                settled = max(end.doubt for end in tails) < 1e-9 and x > max(
                    survey.powers_from, 1e6 * survey.unit
                )
                if (settled and growth == 0) or (panel.error > 1e-6 and x - panel.left > 1e6 * kernel.unit):
                    return tails, 0.0
    if rest < -30:
        return [PowerEnd(), PowerEnd()], 0.0
    if x == stop and not bounded:
        return tails, 0.0
    if any(end.mass and end.power > 0 for end in tails) or bounded:
        raise ValueError(
            f"arrival_rate and speed must give a law that {MAX_PANELS:,} panels can resolve, but these end at "
            f"workload {x:.6g}: the rates are too rough, or the density spans too many orders of magnitude"
        )
    return [PowerEnd(), PowerEnd()], math.exp(min(rest, 0))


def stationary(survey: Survey, ceiling: float) -> Stationary:
    """The stationary laws. A job that would pass `ceiling` is refused; one that passes the survey's top spills."""
    survey.require_stable()
    kernel, law, reaches_zero = survey.kernel, survey.kernel.law, _reaches_zero(survey)
    rate_at_zero = survey.rate_at_zero()
    if (rate_at_zero == 0 and reaches_zero) or (ceiling < np.inf and law.sf(ceiling) == kernel.positive):
        nothing = Piecewise(np.array([1.0, 2.0]), np.zeros((1, ORDER)))
        empty = WorkloadLaw(1.0, nothing, PowerEnd(), PowerEnd(), 0.0)
        return Stationary(empty, empty if rate_at_zero else None, rate_at_zero)

    origin = _negligible_below(survey, ceiling, _FULL_DEPTH if reaches_zero else 1.2 * _DEPTH)
    start = max(origin, _head_level(survey))
    origin = origin if origin == start else 0.0
    nothing = Piecewise(np.array([start / 2, start]), np.zeros((1, ORDER)))
    head = _Head(nothing) if origin else _head(survey, start, ceiling)
    breaks, deduction, lumped = survey.breakpoints, None, 1.0
    if ceiling < np.inf:
        refused, refused_at_zero = law.sf([np.nextafter(ceiling - origin, 0), ceiling - origin])
        if refused > refused_at_zero + 1e-9 and not origin:  # a job as large as the buffer fits only at 0
            above_zero = Piecewise(
                head.z.edges, head.z.values * survey.q(nodes(head.z.edges[:-1], head.z.edges[1:]))
            )
            lumped = head.empty + head.ends[1].mass + above_zero.integrals.sum()
        initial = refused - (refused - refused_at_zero) * head.empty / lumped
        inner = lambda left, right: kernel.projected(ceiling - right, right - left)[::-1]  # noqa: E731
        deduction = Deduction(lambda left, right: np.ones(ORDER), inner, initial)
        breaks = np.append(breaks, ceiling - kernel.kinks[kernel.kinks < ceiling])
    equation = Volterra(kernel, survey.factors, origin, start, deduction)
    tails, error = _march(equation, survey, breaks, _DEPTH if survey.top == np.inf else _FULL_DEPTH)

    body, peak = equation.solution()
    scale = math.exp(-peak) / lumped
    edges = np.append(head.z.edges[:-1], body.edges)
    z = np.maximum(np.vstack([head.z.values * scale, body.values]), 0)
    arrival, slowness = survey.factors(nodes(edges[:-1], edges[1:]))
    atoms = (head.empty / rate_at_zero if head.empty else 0.0, head.empty)
    top = edges[-1] if survey.blocked and survey.top < np.inf else survey.top
    laws = []
    for values, atom, low, high in zip(
        (z * slowness, z * slowness * arrival), atoms, head.ends, tails, strict=True
    ):
        if high.mass and high.power > -max(1e-7, high.doubt):
            raise UnstableQueueError(
                "the workload must return from far out in a finite mean time and number of jobs, but its density "
                "falls too slowly for that: the load tends to 1, or the jobs are too large for the speed"
            )
        high = high._replace(mass=high.mass * values[-1, -1] * edges[-1] / abs(high.power))
        density = Piecewise(edges, values)
        laws.append(WorkloadLaw(atom * scale, density, low._replace(mass=low.mass * scale), high, top))
        total = laws[-1].total
        error += (
            equation.error(density)
            + (low.mass * scale * low.doubt + high.mass * high.doubt / abs(high.power) / 100) / total
        )
        error += (law.cdf(start) - law.cdf(0.0)) * density.below(np.array(start)) / total
    _warn(error + (math.exp(-peak) if origin else 0))
    return Stationary(laws[0], laws[1], laws[1].total / laws[0].total)


def exit_probability(survey: Survey, x: Array, lower: float, upper: float, ceiling: float) -> Array:
    """The chance of passing `upper` before reaching `lower`, for each x between them.

    Its derivative is proportional to q z, where z solves the level-crossing equation read downwards from `upper`.
    """
    kernel, law = survey.kernel, survey.kernel.law
    fitting = kernel.positive - (law.sf(np.nextafter(ceiling, 0)) if ceiling < np.inf else 0.0)
    if lower == 0 and not _reaches_zero(survey) and not survey.blocked and fitting > 0:
        return np.ones(x.shape)
    stop = lower or _head_level(survey)
    breaks, deduction = -survey.breakpoints, None
    if ceiling < np.inf:
        outer = lambda left, right: kernel(ceiling + nodes(left, right))  # noqa: E731
        deduction = Deduction(outer, lambda left, right: np.ones(ORDER), 1.0)
        breaks = np.append(breaks, kernel.kinks - ceiling)
    equation = Volterra(kernel, lambda t: survey.factors(-t), -upper, -upper, deduction)
    peak, finished = 0.0, False
    for panel in equation.march(-stop, breaks):
        peak, here = max(peak, panel.log_scale), -panel.right
        growth = survey.growth_above(stop) - survey.growth_above(here)
        ended = not panel.values.any() and upper - here > min(kernel.largest, 1e3 * kernel.unit)
        if finished := here == stop or ended or panel.log_scale + growth < peak - _FULL_DEPTH:
            break
    body, peak = equation.solution()
    slope = Piecewise(
        body.edges, np.maximum(body.values, 0) * survey.q(-nodes(body.edges[:-1], body.edges[1:]))
    )
    _warn(equation.error(slope) + (not finished))
    rising, total = slope.above(-x), math.exp(-peak) + slope.integrals.sum()
    if lower == 0 and here == stop and body.values[-1, -1] > 0 and fitting > 0:
        passed = fitting * survey.from_zero(survey.q, np.append(np.minimum(x, stop), stop))
        head, survives = -np.expm1(-passed) * body.values[-1, -1] / fitting, math.exp(-passed[-1])
        rising, total = head[:-1] + survives * rising, head[-1] + survives * total
    return np.clip(rising / total, 0, 1)
