r"""Solve z(x) = S(x - origin) + \int_start^x S(x - y) q(y) z(y) dy, one panel after another.

On each panel z is the polynomial that meets the equation at the nodes. The kernel is integrated exactly, so
a panel may be far wider than a job where z is smooth. Each panel has a scale of its own, so z may grow or
fall by any factor.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qlib.numerics.kernel import Kernel
from qlib.numerics.piecewise import (
    NODES,
    ORDER,
    RUNNING_WEIGHTS,
    WEIGHTS,
    Function,
    Piecewise,
    find_break,
    nodes,
    roughness,
)
from qlib.validation import Array

MAX_PANELS = 5_000
_MAX_WORK = 200_000  # in convolutions of one panel with another
_TOLERANCE = 3e-10  # pointwise and relative, on one panel
_LOG_UNFELT = -48  # a panel that adds less than exp of this to z, relatively, is left out of the convolution
# Points between the nodes, at which a narrow feature of a factor can show itself.
_PROBES = np.linspace(0, 1, 130)[1:-1]
_AT_PROBES = np.array([Piecewise(np.arange(2.0), row[None])(_PROBES) for row in np.eye(ORDER)])


class Deduction(NamedTuple):
    r"""A term taken from the right side: outer(x) (initial + \int_start^x inner(y) q(y) z(y) dy).

    Each function is given a panel's edges, and returns its values at the nodes.
    """

    outer: Callable[[float, float], Array]
    inner: Callable[[float, float], Array]
    initial: float


class Panel(NamedTuple):
    """The solution between two edges is ``exp(log_scale) * values``, of which `source` is the first term."""

    left: float
    right: float
    log_scale: float
    values: Array
    source: Array
    factors: Array
    error: float


def _relative(error: Array, values: Array, floor: Array | float = 0.0) -> Array:
    """An error over the smallest of the values, which are taken to span at most four decades."""
    size = np.abs(values)
    return error / (np.maximum(size.min(axis=-1), 1e-4 * size.max(axis=-1)) + floor + 1e-290)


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
        self.rough = kernel.atoms is not None and kernel.atoms[0].size > 1
        # Many atoms make many small corners, whose errors largely cancel.
        self._tolerance = _TOLERANCE * (1 if kernel.atoms is None else min(kernel.atoms[0].size ** 2, 200))
        self.slack = 1.0  # the caller may raise this where errors matter less
        self._edges = np.full(MAX_PANELS + 1, start)
        self._history = np.zeros((MAX_PANELS, ORDER))  # q z, to the scale of each panel
        self._log_scales, self._log_masses = np.zeros((2, MAX_PANELS))
        self._log_scale = self._largest_factor = 0.0
        self.work = 0
        self._deducted = deduction.initial if deduction else 0.0

    def march(self, stop: float, breaks: Array) -> Iterator[Panel]:
        """Yield panels up to `stop`, or until a limit is reached. `breaks` are known jumps of q."""
        kernel, echoes = self.kernel, self.kernel.echoes()
        # Each break is felt again at every echo. A budget of edges is shared among the breaks.
        each = 1 + (200 if self.rough else 1500) // max(breaks.size, 1)
        due = np.append(self.origin + echoes, np.add.outer(breaks, echoes[:each]))
        ahead = sorted([*due[due < stop].tolist(), stop])
        left, width = float(self._edges[0]), kernel.unit
        while left < stop and len(self.panels) < MAX_PANELS and self.work < _MAX_WORK:
            self.work += 20
            least = 1e-13 * abs(left)  # any narrower, and the nodes would run together
            while ahead[0] <= left + least and ahead[0] < stop:
                heapq.heappop(ahead)
            width = max(min(width, max(kernel.unit, 1.5 * left, -0.6 * left)), least)
            right = ahead[0] if left + 1.1 * width >= ahead[0] else left + width
            forced = right - left <= 2 * least
            # An error confined to a sliver does little harm, and this ends the refinement at a singularity.
            factors, error, worst = self._resolve(left, right)
            length = min(
                kernel.unit, max(abs(left), abs(right)), 1 / ((factors[0] * factors[1]).max() + 1e-300)
            )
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
            panel, deducted, noise = self._solve(left, right, factors)
            error = max(error, panel.error) * weight
            # Step-size control as for an ODE: the error goes roughly as the 16th power of the width.
            change = min(max(0.85 * ((tolerance + noise) / (error + 1e-30)) ** (1 / 16), 0.25), 2.5)
            if not error <= tolerance + noise and not forced:
                width = (right - left) * (min(0.7, change) if error < 1e-6 * weight else min(0.4, change))
                continue
            self._keep(panel._replace(error=error + noise / 5), deducted)
            yield self.panels[-1]
            # Where z is like a power, panels can grow with x itself.
            change = max(change, 1.0)
            power_like = 0 < left < right / 1.5 and panel.values.max() < 300 * panel.values.min()
            change *= right / left if power_like and change > 1.2 else 1
            left, width = right, max((right - left) * change, width if right == ahead[0] else 0)

    def _factor(self, row: int, x: Array) -> Array:
        return self.factors(x)[row]

    def _resolve(self, left: float, right: float) -> tuple[Array, float, int]:
        """The factors at the nodes, the larger of their relative errors, and whose that is."""
        sampled = self.factors(np.append(nodes(left, right), left + (right - left) * _PROBES))
        factors = sampled[:, :ORDER]
        missed = np.abs(factors @ _AT_PROBES - sampled[:, ORDER:]).max(axis=1)
        # A first factor such as 1 - tanh(x) ends in rounding noise, which must not be chased.
        errors = _relative(
            np.maximum(missed, roughness(factors)), factors, np.array([1e-4 * self._largest_factor, 0])
        )
        return factors, float(errors.max()), int(errors.argmax())

    def _solve(self, left: float, right: float, factors: Array) -> tuple[Panel, float, float]:
        """Collocate on one panel. Also returns the deduction's integral, and the level of rounding noise."""
        kernel, count, width, q = self.kernel, len(self.panels), right - left, factors[0] * factors[1]
        gaps = left - self._edges[1 : count + 1]
        bounds = kernel.bound(np.append(gaps, left - self.origin))
        with np.errstate(divide="ignore"):
            reach = np.log(bounds) + np.append(self._log_masses[:count], 0) - self._log_scale
        felt = np.flatnonzero(reach[:-1] > _LOG_UNFELT)
        # We must stop if z rests on values of S that are about to underflow.
        self.work += _MAX_WORK if (reach[bounds < 1e-270] > -25).any() else felt.size // (1 + self.rough)
        if self.rough:
            felt = np.arange(felt.min(initial=count), count)
        weights = kernel.weights(
            np.append(np.zeros(ORDER), gaps[felt, None] + width * NODES),
            np.append(np.full(ORDER, width), np.repeat(self._edges[felt + 1] - self._edges[felt], ORDER)),
            np.append(NODES, np.ones(felt.size * ORDER)),
        ).reshape(-1, ORDER, ORDER)
        scales = np.exp(np.minimum(np.append(0, self._log_scales[felt]) - self._log_scale, 700))
        source = kernel.projected(left - self.origin, width) * scales[0]
        known = source + scales[1:] @ np.einsum("kij,kj->ki", weights[1:], self._history[felt])
        own, floor, inner = weights[0], 0.0, np.zeros(ORDER)
        if self.deduction:
            outer, inner = self.deduction.outer(left, right), self.deduction.inner(left, right)
            floor = 1e-4 * np.abs(known).max()
            known = known - outer * self._deducted
            own = own - outer[:, None] * RUNNING_WEIGHTS * (width * inner)
        inverse = np.linalg.inv(np.eye(ORDER) - own * q)
        z = inverse @ known
        if self.rough and width < kernel.largest:
            rows = np.vstack([self._history[felt] * scales[1:, None], q * z])
            edges = np.append(self._edges[count - felt.size : count + 1], right)
            z += inverse.sum(axis=1) * self._defect(np.roll(weights, -1, axis=0), rows, edges)
        # The steps of a staircase are put back exactly at the end, so they need not be resolved here.
        smooth = z if kernel.atoms is None else z - source + source.mean()
        rows = np.vstack([smooth, smooth * factors[1], smooth * q])
        floors = np.array([1, factors[1].max(), q.max()]) * floor
        floors[2] += 1e-4 * self._largest_factor * np.abs(rows[1]).max()
        error = _relative(roughness(rows), rows, floors).max()
        if self.deduction and kernel.atoms is None:
            error = max(error, float(_relative(roughness(inner * q * z) * width, z, floor)))
        if count:  # a wide panel can be smooth and still miss a thin layer at its start
            before = self.panels[-1]
            step = abs(z[0] - source[0] - (before.values[-1] - before.source[-1]))
            error = max(error, float(_relative(step, z, floor)) * 1e-3 * (kernel.atoms is None))
        # Close to a load of 1, the equation magnifies rounding.
        noise = 1e-14 * min(width / kernel.unit, 1 / (abs(1 - own[-1] @ q) + 1e-300))
        # The next panel takes its scale from the last value, unless that has all but vanished.
        size = abs(z[-1]) if abs(z[-1]) > 1e-6 * np.abs(z).max() else np.abs(z).max()
        size = size if size > 1e-8 * floor else 1.0
        deducted = (self._deducted + width * (inner * q * z) @ WEIGHTS) / size
        log_scale = self._log_scale + math.log(size)
        return Panel(left, right, log_scale, z / size, source / size, factors, float(error)), deducted, noise

    def _defect(self, weights: Array, rows: Array, edges: Array) -> float:
        """How far the mean of the convolution over the last panel lies above its mean over the nodes.

        Many atoms leave too many corners to resolve. Adding this keeps the mass of each panel exact, so that
        their errors do not add up. The exact integral is the change in the convolution of S with the
        integral of the `rows`.
        """
        widths = np.diff(edges)
        masses = np.append(rows[:-1] @ WEIGHTS * widths[:-1], 0)
        starts = -np.cumsum(masses[::-1])[::-1]
        integral = starts[:, None] + rows @ RUNNING_WEIGHTS.T * widths[:, None]
        earlier = self.kernel.weights(edges[-2:-1] - edges[0], widths[-1:], np.ones(1)).sum()
        change = np.sum((weights[:, -1] - weights[:, 0]) * integral) - starts[0] * earlier
        return float(change / widths[-1] - WEIGHTS @ np.einsum("kij,kj->i", weights, rows))

    def _keep(self, panel: Panel, deducted: float) -> None:
        count, row = len(self.panels), panel.values * panel.factors[0] * panel.factors[1]
        mass = np.abs(row).max() * (panel.right - panel.left)
        self._edges[count + 1], self._history[count], self._log_scales[count] = (
            panel.right,
            row,
            panel.log_scale,
        )
        self._log_masses[count] = panel.log_scale + math.log(mass) if mass else -np.inf
        self._log_scale, self._deducted = panel.log_scale, deducted
        if abs(panel.right) >= self.kernel.unit:
            self._largest_factor = max(self._largest_factor, panel.factors[0].min())
        self.panels.append(panel)

    def solution(self) -> tuple[Piecewise, float]:
        """The panels so far as one table, and the factor by which it is scaled to keep it in range."""
        count = len(self.panels)
        edges, peak = self._edges[: count + 1], max(self._log_scales[:count].max(), 0.0)
        scales = np.exp(self._log_scales[:count] - peak)[:, None]
        values = np.array([panel.values for panel in self.panels]) * scales
        if self.kernel.atoms is None:
            return Piecewise(edges, values), math.exp(-peak)
        smooth = Piecewise(edges, values - np.array([panel.source for panel in self.panels]) * scales)
        edges = np.union1d(edges, np.clip(self.origin + self.kernel.atoms[0], edges[0], edges[-1]))
        steps = self.kernel((edges[:-1] + edges[1:]) / 2 - self.origin)[:, None]
        return Piecewise(edges, smooth(nodes(edges[:-1], edges[1:])) + steps * math.exp(-peak)), math.exp(
            -peak
        )

    def error(self, density: Piecewise) -> float:
        """The relative error of probabilities from `density`. A panel counts if mass lies on both sides."""
        edges = self._edges[: len(self.panels) + 1]
        sides = np.minimum(density.below(edges[1:]), density.above(edges[:-1])) / (
            density.integrals.sum() or 1
        )
        errors = np.clip(1e3 * sides, 0, 1) * [panel.error for panel in self.panels]
        # Integration averages out most of a pointwise error, and more where masses are kept exact.
        return float(np.linalg.norm(errors)) / (200 if self.rough else 20)
