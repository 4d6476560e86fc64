"""The one place where a user's law, of whatever kind, becomes a `Law`."""

import numbers
import reprlib
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.laws.base import Law, Size
from qlib.laws.inputs import MAX_PHASES, Erlang
from qlib.validation import Array

_NEWER_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf", "var": "variance"}


def describe(law: Any) -> str:
    """A readable repr of any law; that of a frozen scipy law is only an address."""
    if not hasattr(law, "dist"):
        return repr(law)
    arguments = [str(value) for value in law.args] + [f"{key}={value}" for key, value in law.kwds.items()]
    return f"{law.dist.name}({', '.join(arguments)})"


class _ScipyLaw(Law):
    """A continuous scipy law, frozen or of the newer `make_distribution` kind."""

    def __init__(self, law: Any) -> None:
        self._law = law
        self._newer = not hasattr(law, "dist")

    def __repr__(self) -> str:
        return describe(self._law)

    def _ask(self, method: str, *arguments: ArrayLike) -> Any:
        function = getattr(self._law, _NEWER_NAMES.get(method, method) if self._newer else method)
        # We probe far into the tails, where scipy overflows harmlessly.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(*(np.asarray(argument, float) for argument in arguments))

    def cdf(self, x: ArrayLike) -> Any:
        return self._ask("cdf", x)

    def sf(self, x: ArrayLike) -> Any:
        return self._ask("sf", x)

    def pdf(self, x: ArrayLike) -> Any:
        return self._ask("pdf", x)

    def ppf(self, q: ArrayLike) -> Any:
        return self._ask("ppf", q)

    def isf(self, q: ArrayLike) -> Any:
        return self._ask("isf", q)

    @cached_property
    def _support(self) -> tuple[float, float]:
        low, high = self._ask("support")
        return float(low), float(high)

    def support(self) -> tuple[float, float]:
        return self._support

    @cached_property
    def tail_index(self) -> float:
        if np.isfinite(self.support()[1]):
            return np.inf
        for distance in (1e100, 1e40, 1e20, 1e10):
            points = self.ppf(0.999) * distance ** np.array([0.75, 1.0])
            near, far = self._ask("logpdf", points)
            index = (near - far) / np.log(points[1] / points[0]) - 1 if np.isfinite(near + far) else np.nan
            if 0 < index < 100:
                # Rounding must not turn an index of exactly 2 into a finite variance.
                return float(round(index) if abs(index - round(index)) < 1e-9 else index)
        return np.inf

    @cached_property
    def _moments(self) -> Callable[[int], float]:
        nodes, weights = self._weighed
        return lambda order: float(np.sum(weights * nodes**order) + self._beyond_edges(order))

    @cached_property
    def _mean(self) -> float:
        ours = self._moments(1)
        if np.isinf(ours):
            return ours
        # Where scipy has a closed form its last digit is better, and a load of exactly 1 stays 1.
        theirs = float(self._ask("mean"))
        return theirs if abs(theirs - ours) <= 1e-12 * ours else ours

    def moment(self, order: int) -> float:
        # Not scipy's: for an infinite moment it returns inf, NaN or a wrong number, depending on the law.
        return self._mean if order == 1 else self._moments(order)

    def sample(self, size: Size, rng: np.random.Generator) -> Array:
        draws = self._law.sample(size, rng=rng) if self._newer else self._law.rvs(size=size, random_state=rng)
        return np.asarray(draws, float)


def _as_erlang(law: Any) -> Erlang | None:
    """The same law as an `Erlang`, which has closed forms and none of scipy's overhead, if it is one."""
    from scipy import stats

    family = type(getattr(law, "dist", None))
    if family not in (type(stats.expon), type(stats.gamma), type(stats.erlang)) or law.support()[0] != 0:
        return None
    phases = 1 if family is type(stats.expon) else law.args[0] if law.args else law.kwds["a"]
    return Erlang(phases=phases, mean=law.mean()) if phases % 1 == 0 and phases <= MAX_PHASES else None


def as_law(name: str, law: Any) -> Law:
    """Turn the argument called `name` into a `Law`, or say why it is not one."""
    if isinstance(law, Law):
        return law
    if isinstance(law, numbers.Number):
        raise TypeError(
            f"{name} must be a law, got the bare number {law}, which is ambiguous: "
            f"write qlib.Deterministic({law}) or qlib.Exponential(mean={law})"
        )
    from scipy import stats  # slow to import, and already loaded if this is one of its laws

    if isinstance(law, stats.rv_continuous):
        if law.numargs:  # type: ignore[attr-defined]
            raise TypeError(f"{name} must be given its parameters, got the whole family stats.{law.name}")
        law = law()
    frozen = isinstance(getattr(law, "dist", None), stats.rv_continuous)
    newer = not isinstance(law, type) and hasattr(law, "iccdf")
    if not (frozen or newer) or any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__):
        raise TypeError(
            f"{name} must be a continuous scipy.stats law or one of qlib's (for data, qlib.Empirical), "
            f"got {describe(law) if hasattr(law, 'kwds') else reprlib.repr(law)}"
        )
    adapted = _ScipyLaw(law)
    if np.ndim(adapted._ask("support")[0]) or np.ndim(adapted.ppf(0.5)):
        raise ValueError(f"{name} must be a single law, got array parameters in {adapted!r}")
    if np.isnan(adapted.support()[0]) or not np.isfinite(adapted.ppf(0.5)):
        raise ValueError(f"{name} must have valid, finite parameters, got {adapted!r}")
    if adapted.support()[0] < 0:
        raise ValueError(
            f"{name} must be a nonnegative law, got {adapted!r}, "
            f"whose support starts at {adapted.support()[0]:g}"
        )
    return _as_erlang(law) or adapted
