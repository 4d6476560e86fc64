"""Holding a printed result against a computation that does not use it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlib.course.formatting import number, to_markdown
from qlib.validation import nonnegative

CONFIDENCE = 0.9999  # the book makes hundreds of comparisons with simulation, and all must pass
WIDEST = 0.1  # an interval that reaches further than this share of its value confirms nothing


class CheckError(AssertionError):
    """A result and its independent computation disagree."""


@dataclass(frozen=True)
class _Comparison:
    """Two numbers, and how far apart they may be."""

    value: Any
    reference: Any
    rtol: float
    atol: float

    @property
    def gap(self) -> float:
        return 0.0 if self.value == self.reference else abs(float(self.value) - float(self.reference))

    @property
    def noise(self) -> float:
        """Half the width of the interval of the difference."""
        return math.hypot(sum(_reach(self.value)), sum(_reach(self.reference))) / 2

    @property
    def strain(self) -> float:
        """The gap as a share of what is allowed: above 1, the two disagree."""
        if not 0 < self.gap < math.inf:
            return 0.0 if self.gap == 0 else math.inf
        lower, upper = sorted([self.value, self.reference])
        reach = math.hypot(_reach(lower)[1], _reach(upper)[0])  # an interval need not be symmetric
        allowed = self.atol + self.rtol * abs(float(self.reference)) + reach
        return self.gap / allowed if allowed > 0 else math.inf

    @property
    def fault(self) -> str | None:
        if self.noise and not self.noise <= WIDEST * abs(float(self.reference)) + self.atol:
            return f"the interval {self.reference:.6g} ± {self.noise:.2g} is too wide to confirm anything"
        return f"{self.value:.12g} differs from {self.reference:.12g}" if self.strain > 1 else None

    def verdict(self) -> str:
        if self.noise:
            return "in the interval"
        if self.gap == 0:
            return "none"
        relative = self.gap <= self.rtol * abs(float(self.reference))
        return f"{self.gap / abs(float(self.reference)):.0e}" if relative else f"{self.gap:.0e} (absolute)"


def _reach(value: Any) -> tuple[float, float]:
    """How far the interval of an estimate reaches below it and above it."""
    if not hasattr(value, "interval"):
        return 0.0, 0.0
    low, high = value.interval(CONFIDENCE)
    return value - low, high - value


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if math.isnan(value):
        return "undefined"
    if 0 < (half := max(_reach(value))) < math.inf:
        decimals = max(1 - math.floor(math.log10(half)), 0)
        return f"{value:.{decimals}f} ± {half:.{decimals}f}".replace("-", "−")
    return number(value, 7)


def _entries(label: str, row: Sequence[Any], sides: int) -> list[tuple[Any, ...]]:
    """The row entry by entry. Arrays of objects keep the intervals of estimates."""
    if not isinstance(row, tuple | list) or len(row) != sides:
        raise ValueError(f"rows[{label!r}] must be a tuple of {sides} values, got {row!r}")
    arrays = [np.array(side, dtype=object) for side in row]
    shapes = [array.shape for array in arrays]
    if len(set(shapes) - {()}) > 1 or not all(array.size for array in arrays):
        raise ValueError(f"rows[{label!r}] must hold numbers or non-empty arrays of one shape, got {shapes}")
    return list(zip(*(array.ravel() for array in np.broadcast_arrays(*arrays)), strict=True))


@dataclass(frozen=True)
class Paper:
    """The checks of one paper's results.

    A row holds numbers, arrays, or estimates from a simulation. Two values agree if they differ by at most
    ``atol + rtol * abs(independent)``, plus the reach of any 99.99% interval. An interval that reaches
    more than 10% from its value (plus `atol`) fails, because it would confirm a wrong result too.

    Parameters
    ----------
    key
        The paper's name in ``book/results``, or None for the book's own results.

    Examples
    --------
    >>> Paper(None).check("Mean", against="a sum", rows={"E N": (1.001, 1.0)})
    Traceback (most recent call last):
    qlib.course.checks.CheckError: Mean, against a sum. E N: 1.001 differs from 1
    """

    key: str | None

    def check(
        self,
        *results: str,
        against: str,
        rows: Mapping[str, Sequence[Any]],
        rtol: float = 1e-8,
        atol: float = 0,
    ) -> None:
        """Show a table of rows ``label: (result, independent)``, or raise `CheckError` if one disagrees.

        `results` names what is checked, as the paper numbers it, and `against` names the second computation.
        Of a row of arrays the table shows the entry that agrees least.
        """
        table = [["", "Result", "Independent", "Relative gap"]]
        for label, entries in _confirmed(results, against, rows, 2, rtol, atol).items():
            worst = max((_Comparison(a, b, rtol, atol) for a, b in entries), key=lambda pair: pair.strain)
            label += f" (worst of {len(entries)})" if len(entries) > 1 else ""
            table.append([label, _text(worst.value), _text(worst.reference), worst.verdict()])
        self._show("check", results, against, table)

    def erratum(
        self,
        *results: str,
        says: str,
        against: str,
        rows: Mapping[str, Sequence[Any]],
        rtol: float = 1e-8,
        atol: float = 0,
    ) -> None:
        """Show rows ``label: (printed, mended, independent)``, or raise `CheckError`.

        The mended form must agree in every row, and the printed form must disagree in at least one. `says`
        is the sentence for the errata page: what is wrong, and its mend.
        """
        table = [["", "As printed", "Mended", "Independent"]]
        refuted = False
        for label, entries in _confirmed(results, against, rows, 3, rtol, atol).items():
            strains = [_Comparison(printed, truth, rtol, atol).strain for printed, _, truth in entries]
            refuted |= max(strains) > 1
            label += f" (worst of {len(entries)})" if len(entries) > 1 else ""
            table.append([label, *map(_text, entries[strains.index(max(strains))])])
        if not refuted:
            raise CheckError(
                f"{', '.join(results)}: the printed form agrees with {against}, so it is no erratum"
            )
        self._show("erratum", results, against, table, says=says)

    def _show(
        self, kind: str, results: Sequence[str], against: str, table: list[list[str]], says: str = ""
    ) -> None:
        from IPython.display import display

        subject = ", ".join(results)
        if self.key and any(map(str.isdigit, subject)):
            subject += " in the paper"  # the book has numbers of its own
        title = f"{subject}{', mended' if says else ''}: checked against {against}"
        record = {"kind": kind, "paper": self.key, "results": results, "against": against, "says": says}
        lines = ["| " + " | ".join(map(to_markdown, row)) + " |" for row in table]
        markdown = "\n".join([f"**✓ {to_markdown(title)}**", "", lines[0], "|:--|--:|--:|--:|", *lines[1:]])
        bundle = {"text/markdown": markdown, "text/plain": "\n".join([title, *map("  ".join, table)])}
        display(bundle, metadata={"qlib": record | {"title": title, "table": table}}, raw=True)


def _confirmed(
    results: Sequence[str],
    against: str,
    rows: Mapping[str, Sequence[Any]],
    sides: int,
    rtol: float,
    atol: float,
) -> dict[str, list[tuple[Any, ...]]]:
    """The entries of each row, once its last two sides are known to agree."""
    if not results or not all(isinstance(result, str) for result in results):
        raise ValueError(f"results must name at least one result, got {results!r}")
    if not rows:
        raise ValueError(f"rows must hold at least one row, got {rows!r}")
    if nonnegative("rtol", rtol) >= 1:
        raise ValueError(f"rtol must be below 1, got {rtol!r}")
    nonnegative("atol", atol)
    entries = {label: _entries(label, row, sides) for label, row in rows.items()}
    faults = []
    for label, row in entries.items():
        found = (_Comparison(entry[-2], entry[-1], rtol, atol).fault for entry in row)
        if fault := next(filter(None, found), None):
            faults.append(f"{label}: {fault}")
    if faults:
        raise CheckError(f"{', '.join(results)}, against {against}. " + "; ".join(faults))
    return entries
