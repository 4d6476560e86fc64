"""What the panels solved so far add to the convolution of q z with the tail S on the next one."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from qlib.numerics.kernel import Kernel
from qlib.numerics.piecewise import DERIVATIVE, NODES, ORDER, RUNNING_WEIGHTS, WEIGHTS, halves
from qlib.validation import Array

MAX_PHASES = 16  # with more, the far tail of a job would lose digits
_UNSEEN = 3e-9  # the most that merging two blocks may change z, relatively, if S is a staircase
_MANY_STEPS = 100  # with fewer, merging saves little
_LOG_UNFELT = -48  # a block that adds less than exp of this to z, relatively, is left out


class Terms(NamedTuple):
    """At the nodes of a panel, z = known + own @ (q z). `source` is the first term of `known`."""

    source: Array
    known: Array
    own: Array
    work: float


class BlockMemory:
    """The past as blocks of q z, each with a scale of its own. It serves any law of jobs.

    Neighbours are merged as soon as the convolution cannot tell, so distant blocks are few and wide.
    """

    def __init__(self, kernel: Kernel, origin: float, start: float, size: int) -> None:
        self._kernel, self._origin = kernel, origin
        self._edges, self._rows = np.full(size + 1, start), np.zeros((size, ORDER))
        self._log_scales, self._log_masses = np.zeros((2, size))
        self._merged = np.ones(size)  # how many panels each block stands for
        self._count, self._log_scale, self._skipped = 0, 0.0, False

    def terms(self, left: float, right: float, tilt: float) -> Terms:
        """The equation on a panel, to the scale of the last one.

        A `tilt` is a promise that z has been exp(tilt x) for as long as S remembers, and stays so.
        """
        self._skipped = bool(tilt)
        if tilt:
            return Terms(np.zeros(ORDER), np.ones(ORDER), np.zeros((ORDER, ORDER)), 0)
        kernel, count, width = self._kernel, self._count, right - left
        gaps = left - self._edges[: count + 1]
        gaps[0] = left - self._origin  # the source counts as a block of mass 1
        bounds = kernel.bound(gaps)
        with np.errstate(divide="ignore"):
            effects = np.log(bounds) - self._log_scale
        effects[1:] += self._log_masses[:count]
        felt = np.flatnonzero(effects[1:] > _LOG_UNFELT)
        # Merged blocks are charged too, up to what a step with them costs, so that the cap on work caps time.
        work = min(self._merged[felt].sum(), felt.size + (200 if kernel.rough else 70)) / (1 + kernel.rough)
        if kernel.rough:  # the defect needs every block since the first that is felt
            felt = np.arange(felt.min(initial=count), count)
        if (effects[bounds < 1e-270] > -25).any():  # z rests on values of S that are about to underflow
            work = math.inf
        gap, widths, share = np.ones((3, felt.size + 1, ORDER))
        gap[:-1], gap[-1] = gaps[felt + 1, None] + width * NODES, 0
        widths[:-1], widths[-1] = (self._edges[felt + 1] - self._edges[felt])[:, None], width
        share[-1] = NODES
        weights = kernel.weights(gap.ravel(), widths.ravel(), share.ravel()).reshape(-1, ORDER, ORDER)
        scales = np.exp(np.minimum(self._log_scales[felt] - self._log_scale, 700))
        rows = self._rows[felt]
        source = kernel.projected(gaps[0], width) * math.exp(min(-self._log_scale, 700))
        known = source + scales @ (weights[:-1] @ rows[:, :, None])[:, :, 0]
        self._latest = felt, weights, rows, scales
        return Terms(source, known, weights[-1], work)

    def defect(self, right: float, row: Array) -> float:
        """How far the mean of the convolution over the latest panel lies above its mean over the nodes.

        Many atoms leave too many corners to resolve. Adding this keeps the mass of each panel exact, so that
        their errors do not add up. The exact integral is the change in the convolution of S with the
        integral of q z, whose values on that panel are `row`.
        """
        felt, weights, rows, scales = self._latest
        rows = np.vstack([rows * scales[:, None], row])
        edges = np.append(self._edges[self._count - felt.size : self._count + 1], right)
        widths = np.diff(edges)
        masses = np.append(rows[:-1] @ WEIGHTS * widths[:-1], 0)
        starts = -np.cumsum(masses[::-1])[::-1]
        integral = starts[:, None] + rows @ RUNNING_WEIGHTS.T * widths[:, None]
        earlier = self._kernel.weights(edges[-2:-1] - edges[0], widths[-1:], np.ones(1)).sum()
        change = np.sum((weights[:, -1] - weights[:, 0]) * integral) - starts[0] * earlier
        return float(change / widths[-1] - WEIGHTS @ np.einsum("kij,kj->i", weights, rows))

    def keep(self, right: float, row: Array, size: float) -> None:
        """Add the latest panel, on which q z is `row`, and divide the scale by `size`."""
        if self._skipped:  # the past looks the same from the new place
            shift = right - self._edges[self._count]
            self._edges[: self._count] += shift
            self._edges[self._count], self._origin = right, self._origin + shift
            return
        self._log_scale += math.log(size)
        self._merged[self._count] = 1
        self._count += 1
        self._store(self._count - 1, right, row / size, self._log_scale)
        kernel, felt, edges = self._kernel, self._latest[0], self._edges
        if felt.size and kernel.rough and kernel.edges.size >= _MANY_STEPS:
            # The errors at the steps of S have random signs. Where q is small, z is about to fall.
            level = min(1.0, np.abs(row).min() / size * kernel.unit)
            self._merge(felt[-1], allowed=_UNSEEN * level / float(np.linalg.norm(kernel.chances)))
        elif felt.size and kernel.atoms is None:  # where S is a polynomial, only moments matter
            ready = edges[felt + 2] - edges[felt] <= kernel.smooth_width(right - edges[felt + 2])
            if ready.any():
                self._merge(felt[ready.argmax()])

    def _store(self, block: int, right: float, row: Array, log_scale: float) -> None:
        mass = np.abs(row).max() * (right - self._edges[block])
        self._edges[block + 1], self._rows[block], self._log_scales[block] = right, row, log_scale
        self._log_masses[block] = log_scale + math.log(mass) if mass else -np.inf

    def _merge(self, block: int, allowed: float = math.inf) -> None:
        """Put one block, with the same moments, in the place of this one and the next.

        Nothing is done if a running integral of q z would change by more than `allowed` times z.
        """
        edges, pair, count = self._edges[block : block + 3], slice(block, block + 2), self._count
        widths, right, log_scale = edges[1:] - edges[:-1], edges[2], self._log_scales[pair].max()
        rows = self._rows[pair] * np.exp(self._log_scales[pair] - log_scale)[:, None]
        to_halves, to_whole = halves(np.array(widths[0] / widths.sum()))
        row = rows.ravel() @ to_whole
        if allowed < math.inf:
            missed = ((to_halves @ row).reshape(2, ORDER) - rows) * widths[:, None] @ RUNNING_WEIGHTS.T
            if np.abs(missed).max() > allowed * math.exp(min(self._log_scale - log_scale, 700)):
                return
        self._merged[block + 1] += self._merged[block]
        for column in self._edges[1:], self._rows, self._log_scales, self._log_masses, self._merged:
            column[block : count - 1] = column[block + 1 : count]
        self._count -= 1
        self._store(block, right, row, log_scale)


# The derivative on [0, 1] of a polynomial that should start at 0. Any other start is a jump at the first
# node, which damps a phase too short for the panel (the Lobatto IIIC method).
_FROM_ZERO = DERIVATIVE + np.diag((NODES == 0) / WEIGHTS)
_IDENTITY = np.eye(ORDER)


class PhaseMemory:
    """The past as one number for each phase of a job, if jobs are a mixture of Erlang laws.

    Let w count the jobs that cross a level while in some phase, of rate nu. Then w' = inflow - nu w, where
    the inflow is from the phase before, or from arrivals. z is the sum over all phases.
    """

    def __init__(self, mixture: tuple[Array, Array, Array], gap: float) -> None:
        """The source is one job, which arrived `gap` below the start."""
        self._branches = [(weight, int(phases), rate) for weight, phases, rate in zip(*mixture, strict=True)]
        self._crossing = np.array(
            [
                weight * math.exp(special.xlogy(done, rate * gap) - rate * gap - math.lgamma(done + 1))
                for weight, phases, rate in self._branches
                for done in range(phases)
            ]
        )

    def terms(self, left: float, right: float, tilt: float) -> Terms:
        """The equation on a panel for z exp(-tilt (x - left)), to the scale of the last panel."""
        # Each w is held as a matrix that acts on the values of q z, with a 1 appended.
        matrices, phase = np.empty((self._crossing.size, ORDER, ORDER + 1)), 0
        for weight, phases, rate in self._branches:
            integral = np.linalg.inv(_FROM_ZERO / (right - left) + (rate + tilt) * _IDENTITY)
            decay = 1 - (rate + tilt) * integral.sum(axis=1)
            inflow = weight * np.eye(ORDER, ORDER + 1)
            for _ in range(phases):
                matrices[phase] = integral @ inflow
                matrices[phase, :, -1] += self._crossing[phase] * decay
                inflow, phase = rate * matrices[phase], phase + 1
        self._at_right, total = matrices[:, -1], matrices.sum(axis=0)
        return Terms(np.zeros(ORDER), total[:, -1], total[:, :-1], 0)

    def keep(self, right: float, row: Array, size: float) -> None:
        """Move to the end of the latest panel, on which q z is `row`, and divide the scale by `size`."""
        self._crossing = (self._at_right[:, :-1] @ row + self._at_right[:, -1]) / size
