r"""Where the solution of the level-crossing equation starts.

Without an atom the equation is singular at 0. So the workloads below a tiny level, the *head*, are lumped:
seen from above, a job that arrives there might as well arrive at 0. Hardly any job is that small, so inside
the head the equation is z' = q z.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from qlib.errors import UnstableQueueError
from qlib.models.workload_law import PowerEnd
from qlib.models.workload_rates import Survey
from qlib.numerics.piecewise import Piecewise, find_break, graded, local_power, nodes, roughness
from qlib.validation import Array

_MOST_JUMPS = 30  # of the rates, that are looked for in the head


class Head(NamedTuple):
    """The crossing rate z, the rate of arrivals at 0, and what is below the table in time and at arrivals."""

    z: Piecewise
    empty: float = 0.0
    ends: tuple[PowerEnd, ...] = (PowerEnd(), PowerEnd())


def head_level(survey: Survey) -> float:
    """A level so low that a job is hardly ever smaller, or hardly ever arrives below it."""
    grid, law = survey.grid, survey.kernel.law
    # At least eight points of the survey stay below the level, to give the head a table.
    low = grid[grid <= max(1e-11 * survey.unit, grid[8])]
    arrivals = np.minimum(100 * low * survey.ratio[: low.size], 1)
    harmless = (law.cdf(low) - law.cdf(0.0)) * arrivals < 1e-10
    return float(min(low[harmless].max(initial=grid[8]), survey.breakpoints.min(initial=np.inf) / 2))


def _growth(survey: Survey, ceiling: float) -> Array:
    """About how much log z grows between the survey's points: at the s where q x the transform of S is 1."""
    grid, law = survey.grid, survey.kernel.law
    ratio = survey.ratio * (law.cdf(ceiling - grid) if ceiling < np.inf else 1.0)
    rates = np.geomspace(1e-6, 1e9, 61) / survey.kernel.unit
    needed = np.maximum.accumulate(1 / law.tail_transform(rates))
    growth = ratio * np.interp(np.log(ratio + 1e-300), np.log(needed), rates / needed, left=0)
    return np.minimum(growth[1:], growth[:-1]) * np.diff(grid)


def no_return_above(survey: Survey, lower: float, depth: float) -> float:
    """A level from which an overloaded queue has a chance below exp(-depth) of falling to `lower`, or inf."""
    grid, above = survey.grid, survey.grid[:-1] >= lower
    relief = np.diff(grid)[above & (survey.load[1:] <= 1)].sum()
    if survey.growth_above(lower) < depth or relief > 20 * survey.unit:
        return np.inf
    if (survey.load[1:][above & (grid[1:] > survey.unit)] < 1e-3).any():
        return np.inf
    climb = np.append(0, np.cumsum(_growth(survey, np.inf) * above))
    return float(np.interp(depth, climb, grid, right=np.inf))


def negligible_below(survey: Survey, ceiling: float, depth: float) -> float:
    """A level below which the law has less than exp(-depth) of its mass, or 0.

    Leaving out the climb from 0 spares the solver thousands of panels when the law lies far up.
    """
    grid = survey.grid
    if survey.growth_above(grid[0]) < depth:
        return 0.0
    cells = _growth(survey, ceiling)
    end = np.flatnonzero((cells == 0) & (grid[1:] > 1e-3 * survey.unit)).min(initial=cells.size)
    climb = np.append(np.cumsum(cells[:end][::-1])[::-1], 0)
    # A level that is seldom crossed can still hold much of the law, if the server is slow there.
    lingering = np.log(grid[: end + 1] * survey.slowness[: end + 1] + 1e-300)
    climb = np.minimum.accumulate(climb - np.maximum(lingering - lingering[-1], 0))
    return float(np.interp(-depth, -climb, grid[: end + 1])) if climb[0] > depth else 0.0


def _panels(survey: Survey, level: float) -> tuple[Array, Array, Array]:
    """Edges up to `level`, with any jumps of the rates among them; the nodes; and q at the nodes."""
    edges = graded(survey.grid[0], level)
    x = nodes(edges[:-1], edges[1:])
    factors = survey.factors(x)
    jumps = [
        find_break(partial(survey.factor, row), edges[panel], edges[panel + 1])
        for row, panel in np.argwhere(roughness(factors) > 1e-9 * factors.max(axis=-1))[-_MOST_JUMPS:]
    ]
    if any(jumps):
        edges = np.union1d(edges, [point for point in jumps if point])
        x = nodes(edges[:-1], edges[1:])
        factors = survey.factors(x)
    return edges, x, factors.prod(axis=0)


def solve_head(survey: Survey, level: float, ceiling: float) -> Head:
    """Solve below `level`, for a total of one arrival there in unit time."""
    grid, law, low = survey.grid, survey.kernel.law, survey.grid[0]
    refused, refused_at_zero = survey.too_large(ceiling)
    edges, x, q = _panels(survey, level)
    tail = law.sf(x)
    decline = np.exp(-Piecewise(edges, q * (tail - refused)).above(x))
    z = (tail - refused_at_zero) * decline

    # Below the table q and 1 / speed are powers, which we integrate over t = log(low / x) by the
    # trapezoid rule in log t. The powers are read at two places, and their difference is the doubt.
    rows = (survey.slowness, survey.ratio)
    powers = np.array([[1 + local_power(grid[k : k + 2], row[k : k + 2]) for row in rows] for k in (0, 30)])
    t = np.exp(np.arange(-36, 30, 0.05))
    passed = (tail[0, 0] - refused) * low * q[0, 0] * t * special.exprel(np.minimum(-powers[0, 1] * t, 300))
    terms = np.exp(np.minimum(-np.outer(powers[0], t) - passed, 300)) * t * 0.05
    if z[0, 0] > 0 and terms[0, -1] > 1e-12:
        raise UnstableQueueError(
            "the workload sinks towards 0 without ever reaching it, so it has no stationary density: "
            "the speed must not vanish so fast, or jobs must go on arriving, as the workload falls to 0"
        )
    spans, doubt = terms.sum(axis=1), np.abs(powers[1] - powers[0]).sum()
    ends = [
        PowerEnd(z[0, 0] * low * row[0] * span, round(1 / span, 12), doubt)
        for row, span in zip(rows, spans, strict=True)
    ]
    empty = decline[0, 0] * math.exp(-passed[-1]) if survey.reaches_zero else 0.0
    # This is 1, unless some jobs are exactly as large as the buffer, and so fit only at 0.
    total = empty + ends[1].mass + Piecewise(edges, q * z).integrals.sum() if refused > refused_at_zero else 1
    scaled = tuple(end._replace(mass=end.mass / total) for end in ends)
    return Head(Piecewise(edges, z / total), empty / total, scaled)
