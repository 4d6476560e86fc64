r"""Solve z(x) = S(x - origin) + \int_start^x S(x - y) q(y) z(y) dy, one panel after another.

On each panel z is the polynomial that meets the equation at the nodes. The kernel is integrated exactly, so
a panel may be far wider than a job where z is smooth. Each panel has a scale of its own, so z may grow or
fall by any factor. Where it can be, an exponential trend, the *tilt*, is divided out of a panel too, so that
a long rise or fall takes few panels.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qlib.numerics.forecast import Forecast, forecast
from qlib.numerics.kernel import Kernel
from qlib.numerics.memory import MAX_PHASES, BlockMemory, PhaseMemory
from qlib.numerics.piecewise import (
    DERIVATIVE,
    NODES,
    ORDER,
    RUNNING_WEIGHTS,
    WEIGHTS,
    Function,
    Piecewise,
    find_break,
    interpolation,
    nodes,
    roughness,
)
from qlib.numerics.trend import Trend
from qlib.validation import Array

MAX_PANELS = 5_000
_MAX_WORK = 200_000  # in convolutions of one panel with another
_TOLERANCE = 3e-10  # pointwise and relative, on one panel
_LOG_UNDERFLOW = -700
# Points between the nodes, at which a narrow feature of a factor can show itself.
_PROBES = np.linspace(0, 1, 130)[1:-1]
_AT_PROBES = interpolation(_PROBES).T
_IDENTITY = np.eye(ORDER)


class Deduction(NamedTuple):
    r"""A term taken from the right side: outer(x) (initial + \int_start^x inner(y) q(y) z(y) dy).

    Each function is given a panel's edges, and returns its values at the nodes.
    """

    outer: Callable[[float, float], Array]
    inner: Callable[[float, float], Array]
    initial: float


class Panel(NamedTuple):
    """The solution between two edges is ``exp(log_scale + tilt * (x - right)) * values``.

    `source` is the first term of `values`, where that is not smooth.
    """

    left: float
    right: float
    log_scale: float
    tilt: float
    values: Array
    source: Array
    factors: Array
    error: float

    def log_integrals(self, weights: Array) -> Array:
        """Roughly, the logarithm of the integral of z times each row of `weights`."""
        width, rows = self.right - self.left, np.abs(self.values) * weights
        if not self.tilt:
            return self.log_scale + np.log(rows @ WEIGHTS * width)
        highest = self.log_scale + max(-self.tilt * width, 0)
        return highest + np.log(rows.min(axis=1) * min(width, 1 / abs(self.tilt)))


class _Trial(NamedTuple):
    """A solution on one panel, to the scale of the panel before."""

    z: Array
    source: Array
    deducted: float
    floor: float  # where the deduction cancels the other terms, z has no digits below this
    error: float
    noise: float


def _relative(error: Array | float, values: Array, floor: Array | float = 0.0) -> Array:
    """An error over the smallest of the values, which are taken to span at most four decades."""
    size = np.abs(values)
    return error / (np.maximum(size.min(axis=-1), 1e-4 * size.max(axis=-1)) + (floor + 1e-290))


def _untilted(panel: Panel, peak: float) -> tuple[Array, Array]:
    """The right edges and the values over exp(peak) of plain panels that make up this one."""
    left, right, tilt, height = panel.left, panel.right, panel.tilt, panel.log_scale - peak
    if not tilt:
        return np.array([right]), panel.values[None] * math.exp(height)
    # Only the part that does not underflow is cut up.
    lowest = min(max(right + (_LOG_UNDERFLOW - height) / tilt, left), right)
    low, high = (lowest, right) if tilt > 0 else (left, lowest)
    edges = np.union1d([left, right], np.linspace(low, high, 2 + int(abs(tilt) * (high - low) / 4)))
    back = edges[:-1, None] - right + np.diff(edges)[:, None] * NODES
    values = interpolation(1 + back / (right - left)) @ panel.values * np.exp(height + tilt * back)
    return edges[1:], values * ((edges[:-1] >= low) & (edges[1:] <= high))[:, None]


class Volterra:
    """The equation. `factors` gives two rows whose product is q, and each of them is resolved."""

    def __init__(
        self,
        kernel: Kernel,
        factors: Function,
        origin: float,
        start: float,
        deduction: Deduction | None = None,
    ) -> None:
        self.kernel, self.factors, self.origin, self.deduction = kernel, factors, origin, deduction
        self.panels: list[Panel] = []
        # Many atoms make many small corners, whose errors largely cancel.
        self._tolerance = _TOLERANCE * (1 if kernel.atoms is None else min(kernel.atoms[0].size ** 2, 200))
        self.slack = 1.0  # the caller may raise this where errors matter less
        self.work = 0.0
        self._start, self._log_scale, self._largest_factor = start, 0.0, 0.0
        self._progress: list[tuple[float, float, float]] = []
        self._next_outlook = 0.07  # of the budget
        mixture = kernel.law.erlang_mixture
        self._memory: PhaseMemory | BlockMemory
        self._trend: Trend | None = None
        if mixture is not None and mixture[1].sum() <= MAX_PHASES:
            self._memory = PhaseMemory(mixture, start - origin)
        else:
            self._memory = BlockMemory(kernel, origin, start, MAX_PANELS)
            self._trend = Trend(kernel.edges[-1], self._tolerance)
        self._deducted = deduction.initial if deduction else 0.0

    @property
    def spent(self) -> float:
        """The share of the budget, of panels or of work, that is used up."""
        return max(len(self.panels) / MAX_PANELS, self.work / _MAX_WORK)

    @property
    def steep(self) -> bool:
        """Whether it is the rise or fall of z that keeps the latest panels narrow."""
        return bool(np.abs(np.diff([0, *(panel.log_scale for panel in self.panels)])[-20:]).mean() > 2)

    def march(self, stop: float, breaks: Array) -> Iterator[Panel]:
        """Yield panels up to `stop`, or until a limit is reached. `breaks` are known jumps of q."""
        kernel, echoes = self.kernel, self.kernel.echoes()
        # Each break is felt again at every echo. A budget of edges is shared among the breaks.
        each = 1 + (200 if kernel.rough else 1500) // max(breaks.size, 1)
        due = np.append(self.origin + echoes, np.add.outer(breaks, echoes[:each]))
        ahead = sorted([*due[due < stop].tolist(), stop])
        left, width = self._start, kernel.unit
        while left < stop and self.spent < 1:
            self.work += 20
            least = 1e-13 * abs(left)  # any narrower, and the nodes would run together
            while ahead[0] <= left + least and ahead[0] < stop:
                heapq.heappop(ahead)
            width = max(min(width, max(kernel.unit, 1.5 * left, -0.6 * left)), least)
            right = ahead[0] if left + 1.1 * width >= ahead[0] else left + width
            forced = right - left <= 2 * least
            # An error confined to a sliver does little harm, and this ends the refinement at a singularity.
            factors, error, worst = self._resolve(left, right)
            q = factors[0] * factors[1]
            length = min(kernel.unit, max(abs(left), abs(right)), 1 / (q.max() + 1e-300))
            weight = min(1.0, (right - left) / length)
            tolerance = self._tolerance * self.slack
            if error * weight > tolerance and not forced:
                point = find_break(partial(self._factor, worst), left, right)
                self.work += 50
                if point is not None:
                    for echo in (point + echoes)[point + echoes < stop]:
                        heapq.heappush(ahead, float(echo))
                else:
                    width = (right - left) * (0.5 if error < 1e-5 else 0.25)
                    width = min(width, 1.5 * left) if left > 0 else width
                continue
            tilt = self._tilt(right - left, q)
            trial = self._solve(left, right, tilt, factors, q)
            error, noise = max(error, trial.error) * weight, trial.noise
            # Step-size control as for an ODE: the error goes roughly as the 16th power of the width.
            change = min(max(0.85 * ((tolerance + noise) / (error + 1e-30)) ** (1 / 16), 0.25), 2.5)
            if not error <= tolerance + noise and not forced:
                width = (right - left) * (min(0.7, change) if error < 1e-6 * weight else min(0.4, change))
                continue
            panel = self._keep(left, right, tilt, factors, trial._replace(error=error + noise / 5))
            yield panel
            # Where z is like a power, panels can grow with x itself.
            change = max(change, 1.0)
            power_like = 0 < left < right / 1.5 and panel.values.max() < 300 * panel.values.min()
            change *= right / left if power_like and change > 1.2 else 1
            left, width = right, max((right - left) * change, width if right == ahead[0] else 0)

    def outlook(self, stop: float) -> Forecast | None:
        """Ask after each panel. Now and then, this tells how far the march can hope to get."""
        self._progress.append((self.spent, self.panels[-1].right, self._log_scale))
        if not self._next_outlook < self.spent < 1:
            return None
        self._next_outlook = 1.4 * self.spent
        spent, x, log_scale = np.array(self._progress).T
        return forecast(spent, x, log_scale, self.kernel, self.factors, stop)

    def _factor(self, row: int, x: Array) -> Array:
        return self.factors(x)[row]

    def _resolve(self, left: float, right: float) -> tuple[Array, float, int]:
        """The factors at the nodes, the larger of their relative errors, and whose that is."""
        sampled = self.factors(np.concatenate([nodes(left, right), left + (right - left) * _PROBES]))
        factors = sampled[:, :ORDER]
        missed = np.abs(factors @ _AT_PROBES - sampled[:, ORDER:]).max(axis=1)
        # A first factor such as 1 - tanh(x) ends in rounding noise, which must not be chased.
        errors = _relative(
            np.maximum(missed, roughness(factors)), factors, np.array([1e-4 * self._largest_factor, 0])
        )
        return factors, float(errors.max()), int(errors.argmax())

    def _tilt(self, width: float, q: Array) -> float:
        """The slope of log z to divide out of the next panel. Under phases, a guess will do."""
        if self.deduction or not self.panels:
            return 0.0
        if self._trend:
            return self._trend.slope(q)
        last = self.panels[-1]
        if last.values[-1] != 1 or not math.isclose(q[0], last.factors[:, -1].prod(), rel_tol=1e-3):
            return 0.0
        slope = last.tilt + float(DERIVATIVE[-1] @ last.values) / (last.right - last.left)
        return slope if abs(slope) * width > 3 else 0.0

    def _solve(self, left: float, right: float, tilt: float, factors: Array, q: Array) -> _Trial:
        """Collocate on one panel."""
        kernel, memory, width = self.kernel, self._memory, right - left
        source, known, own, work = memory.terms(left, right, tilt)
        self.work += work
        floor, deducted, error = 0.0, 0.0, 0.0
        if self.deduction:
            outer, inner = self.deduction.outer(left, right), self.deduction.inner(left, right)
            floor = 1e-4 * np.abs(known).max()
            known = known - outer * self._deducted
            own = own - outer[:, None] * RUNNING_WEIGHTS * (width * inner)
        system = _IDENTITY - own * q
        z: Array = np.linalg.solve(system, known).astype(float, copy=False)
        if isinstance(memory, BlockMemory) and kernel.rough and width < kernel.largest and not tilt:
            z += np.linalg.solve(system, np.full(ORDER, memory.defect(right, q * z)))
        if self.deduction:
            deducted = self._deducted + width * (inner * q * z) @ WEIGHTS
            if kernel.atoms is None:
                error = float(_relative(roughness(inner * q * z) * width, z, floor))
        error = max(self._error(z, source, factors[1], q, floor), error)
        # Close to a load of 1, the equation magnifies rounding.
        noise = 1e-14 * min(width / kernel.unit, 1 / (abs(1 - own[-1] @ q) + 1e-300))
        if tilt and self._trend:  # unlike a pointwise error, that of a slope does not average out
            noise += 100 * self._trend.doubt * width
        return _Trial(z, source, deducted, floor, error, noise)

    def _error(self, z: Array, source: Array, slowness: Array, q: Array, floor: float) -> float:
        """The relative error of the polynomials for z, for z times the second factor, and for q z."""
        # The steps of a staircase are put back exactly at the end, so they need not be resolved here.
        smooth = z if self.kernel.atoms is None else z - source + source.mean()
        rows = np.array([smooth, smooth * slowness, smooth * q])
        floors = np.array([1, slowness.max(), q.max()]) * floor if floor else np.zeros(3)
        floors[2] += 1e-4 * self._largest_factor * np.abs(rows[1]).max()
        errors = roughness(rows)
        if self.panels and self.kernel.atoms is None:
            # A wide panel can be smooth and still miss a thin layer at its start.
            before = self.panels[-1]
            step = abs(z[0] - source[0] - (before.values[-1] - before.source[-1]))
            errors[0] = max(errors[0], 1e-3 * step)
        return float(_relative(errors, rows, floors).max())

    def _keep(self, left: float, right: float, tilt: float, factors: Array, trial: _Trial) -> Panel:
        # The next panel takes its scale from the last value, unless that has all but vanished.
        z, largest = trial.z, np.abs(trial.z).max()
        size = abs(z[-1]) if abs(z[-1]) > 1e-6 * largest else largest
        size = size if size > 1e-8 * trial.floor else 1.0
        q = factors[0] * factors[1]
        self._memory.keep(right, q * z, size)
        if self._trend and not tilt:
            self._trend.record(q, right - left, math.log(size))
        self._log_scale += math.log(size) + tilt * (right - left)
        self._deducted = trial.deducted / size
        if abs(right) >= self.kernel.unit:
            self._largest_factor = max(self._largest_factor, factors[0].min())
        panel = Panel(left, right, self._log_scale, tilt, z / size, trial.source / size, factors, trial.error)
        self.panels.append(panel)
        return panel

    def solution(self) -> tuple[Piecewise, float]:
        """The panels so far as one table, and the factor by which it is scaled to keep it in range."""
        panels = self.panels
        peak = max(0.0, *(panel.log_scale for panel in panels))
        # The steps of a staircase are taken out as they were approximated, and put back exactly.
        if self.kernel.atoms is not None:
            panels = [panel._replace(values=panel.values - panel.source) for panel in panels]
        rights, rows = zip(*(_untilted(panel, peak) for panel in panels), strict=True)
        edges, values, scale = np.concatenate([[self._start], *rights]), np.concatenate(rows), math.exp(-peak)
        if panels[-1].tilt:  # end on a value, by which to judge what was cut off
            count = np.flatnonzero(values.any(axis=1))[-1] + 1
            edges, values = edges[: count + 1], values[:count]
        if self.kernel.atoms is None:
            return Piecewise(edges, values), scale
        smooth = Piecewise(edges, values)
        edges = np.union1d(edges, np.clip(self.origin + self.kernel.atoms[0], edges[0], edges[-1]))
        steps = self.kernel((edges[:-1] + edges[1:]) / 2 - self.origin)[:, None]
        return Piecewise(edges, smooth(nodes(edges[:-1], edges[1:])) + steps * scale), scale

    def error(self, density: Piecewise) -> float:
        """The relative error of probabilities from `density`. A panel counts if mass lies on both sides."""
        edges = np.array([self._start, *(panel.right for panel in self.panels)])
        sides = np.minimum(density.below(edges[1:]), density.above(edges[:-1]))
        counted = np.clip(1e3 * sides / (density.integrals.sum() or 1), 0, 1)
        # Integration averages out most of a pointwise error, and more where masses are kept exact.
        errors = counted * [panel.error for panel in self.panels]
        return float(np.linalg.norm(errors)) / (200 if self.kernel.rough else 20)
