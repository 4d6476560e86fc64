"""Laws of job sizes and gaps that scipy lacks, or spells in a way that invites mistakes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from qlib.laws.base import Law, Size
from qlib.validation import Array, integer, positive, real_array, require

MAX_PHASES = 1_000_000


def _vector(name: str, values: ArrayLike) -> Array:
    array = real_array(name, values)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a flat, non-empty list of numbers, got shape {array.shape}")
    require(name, array, array >= 0, "nonnegative")
    array.flags.writeable = False
    return array


def _levels(q: ArrayLike) -> Array:
    levels = real_array("q", q)
    require("q", levels, (levels >= 0) & (levels <= 1), "between 0 and 1")
    return levels


class _Described(Law):
    """A law that is equal to another of its class with the same parameters."""

    _parameters: tuple[Any, ...]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other)["_parameters"] == self._parameters

    def __hash__(self) -> int:
        return hash(self._parameters)


class _Atomic(_Described):
    def __init__(self, samples: Array, weights: Array) -> None:
        self._values, index = np.unique(samples[weights > 0], return_inverse=True)
        mass = np.bincount(index, weights[weights > 0])
        below, above = np.cumsum(mass), np.cumsum(mass[::-1])[::-1]
        self._chances = mass / mass.sum()
        self._below, self._above = np.append(0.0, below / below[-1]), np.append(above / above[0], 0.0)
        self._parameters = (self._values.tobytes(), self._chances.tobytes())

    @property
    def atoms(self) -> tuple[Array, Array]:
        return self._values, self._chances

    def _look_up(self, table: Array, x: ArrayLike) -> Any:
        points = np.asarray(x, float)
        return np.where(np.isnan(points), np.nan, table[np.searchsorted(self._values, points, side="right")])[
            ()
        ]

    def cdf(self, x: ArrayLike) -> Any:
        return self._look_up(self._below, x)

    def sf(self, x: ArrayLike) -> Any:
        return self._look_up(self._above, x)

    def pdf(self, x: ArrayLike) -> Any:
        return np.zeros(np.shape(x))[()]

    def ppf(self, q: ArrayLike) -> Any:
        return self._values[np.searchsorted(self._below[1:], _levels(q))]

    def isf(self, q: ArrayLike) -> Any:
        return self._values[np.searchsorted(-self._above[1:], -_levels(q))]

    def support(self) -> tuple[float, float]:
        return float(self._values[0]), float(self._values[-1])

    def moment(self, order: int) -> float:
        return float(self._chances @ self._values**order)

    def var(self) -> float:
        return float(self._chances @ (self._values - self.mean()) ** 2)

    def sample(self, size: Size, rng: np.random.Generator) -> Array:
        return self._values[np.searchsorted(self._below[1:], rng.random(size), side="right")]


class Deterministic(_Atomic):
    """The law that always gives `value`.

    Examples
    --------
    >>> from qlib import Deterministic
    >>> Deterministic(2.0).cdf([1.9, 2.0])
    array([0., 1.])
    """

    def __init__(self, value: float) -> None:
        super().__init__(np.array([positive("value", value)]), np.ones(1))

    @property
    def value(self) -> float:
        """The one value."""
        return float(self._values[0])

    def __repr__(self) -> str:
        return f"Deterministic({self.value!r})"


class Empirical(_Atomic):
    """The law that gives each of the nonnegative `samples` with equal chance, or in proportion to `weights`.

    Examples
    --------
    >>> from qlib import Empirical
    >>> Empirical([1, 1, 4]).mean()
    2.0
    """

    def __init__(self, samples: ArrayLike, weights: ArrayLike | None = None) -> None:
        self._samples = _vector("samples", samples)
        shares = np.ones(self._samples.size) if weights is None else _vector("weights", weights)
        if shares.size != self._samples.size:
            raise ValueError(
                f"weights must be as many as the {self._samples.size} samples, got {shares.size}"
            )
        if not self._samples[shares > 0].any():
            raise ValueError("samples must hold a positive value of positive weight, got only zeros")
        super().__init__(self._samples, shares)

    @property
    def samples(self) -> Array:
        """The samples, in the order given."""
        return self._samples

    def __repr__(self) -> str:
        return f"Empirical(<{self._samples.size:,} samples of mean {self.mean():.6g}>)"


class _ErlangMixture(_Described):
    def __init__(self, weights: ArrayLike, phases: ArrayLike, rates: ArrayLike) -> None:
        table = np.array([weights, phases, rates], float)
        self._table = table[:, table[0] > 0]
        self._parameters = (table.tobytes(),)

    @property
    def erlang_mixture(self) -> tuple[Array, Array, Array]:
        weights, phases, rates = self._table
        return weights, phases, rates

    @property
    def kinks(self) -> Array:
        return np.zeros(1)

    def _mix(self, term: Callable[[float, float, Any], Any], x: ArrayLike) -> Any:
        """Average term(phases, rate, rate * x) over the components."""
        points = np.clip(x, 0.0, 1e300 / max(self._table[2].max(), 1.0))
        return sum(weight * term(phases, rate, rate * points) for weight, phases, rate in self._table.T)

    def cdf(self, x: ArrayLike) -> Any:
        return self._mix(lambda phases, _, y: special.gammainc(phases, y), x)

    def sf(self, x: ArrayLike) -> Any:
        return self._mix(lambda phases, _, y: _erlang_tail(phases, y), x)

    def pdf(self, x: ArrayLike) -> Any:
        def density(phases: float, rate: float, y: Any) -> Any:
            return rate * np.exp(special.xlogy(phases - 1, y) - y - math.lgamma(phases))

        return self._mix(density, x) * (np.asarray(x) >= 0)

    def _invert(self, function: Callable[[float], float], inverse: Any, q: ArrayLike) -> Any:
        """A mixture's quantile lies between the smallest and the largest of its components'."""
        levels = _levels(q)
        own = inverse(self._table[1], levels[..., None]) / self._table[2]
        if own.shape[-1] == 1:
            return own[..., 0][()]

        def root(level: float, low: float, high: float) -> float:
            if low == high:
                return low
            return optimize.brentq(lambda x: function(x) - level, low / 2, 2 * high, xtol=1e-300, maxiter=500)

        return np.vectorize(root, otypes=[float])(levels, own.min(axis=-1), own.max(axis=-1))[()]

    def ppf(self, q: ArrayLike) -> Any:
        return self._invert(self.cdf, special.gammaincinv, q)

    def isf(self, q: ArrayLike) -> Any:
        return self._invert(self.sf, special.gammainccinv, q)

    def moment(self, order: int) -> float:
        weights, phases, rates = self._table
        return float(weights @ (special.poch(phases, order) / rates**order))

    def transform(self, s: ArrayLike) -> Any:
        points = np.asarray(s)
        return sum(w * np.exp(-phases * special.log1p(points / rate)) for w, phases, rate in self._table.T)

    def tail_transform(self, s: ArrayLike) -> Any:
        zero = np.asarray(s) == 0
        points = np.where(zero, 1.0, s)
        lost = sum(-w * np.expm1(-phases * special.log1p(points / rate)) for w, phases, rate in self._table.T)
        return np.where(zero, self.mean(), lost / points)[()]

    def sample(self, size: Size, rng: np.random.Generator) -> Array:
        weights, phases, rates = self._table
        part = rng.choice(weights.size, size=size, p=weights) if weights.size > 1 else 0
        if (phases == 1).all():
            return rng.standard_exponential(size) / rates[part]
        return rng.standard_gamma(phases[part], size) / rates[part]


def _erlang_tail(phases: float, y: Any) -> Any:
    """P(fewer than `phases` Poisson events of mean y); the plain sum is several times faster than scipy's."""
    if phases > 12:
        return special.gammaincc(phases, y)
    y = np.minimum(y, 1e3)
    total = 1.0
    for count in range(int(phases) - 1, 0, -1):
        total = 1 + total * y / count
    return total * np.exp(-y)


class Erlang(_ErlangMixture):
    """The sum of `phases` independent exponential times, with the given `mean` in all.

    Its variance is ``mean**2 / phases``, so many phases make it nearly constant.

    Examples
    --------
    >>> from qlib import Erlang
    >>> Erlang(phases=4, mean=2.0).var()
    1.0
    """

    def __init__(self, *, phases: int, mean: float) -> None:
        count, self._mean = integer("phases", phases, 1, MAX_PHASES), positive("mean", mean)
        super().__init__([1.0], [count], [count / self._mean])

    @property
    def phases(self) -> int:
        """The number of phases."""
        return int(self._table[1, 0])

    def moment(self, order: int) -> float:
        return self._mean if order == 1 else super().moment(order)

    def __repr__(self) -> str:
        return f"Erlang(phases={self.phases}, mean={self._mean!r})"


class Exponential(Erlang):
    """The exponential law with the given `mean`. (In ``scipy.stats.expon(2)``, the 2 is a shift.)

    Examples
    --------
    >>> from qlib import Exponential
    >>> print(f"{Exponential(mean=2.0).sf(2.0):.4f}")
    0.3679
    """

    def __init__(self, *, mean: float) -> None:
        super().__init__(phases=1, mean=mean)

    def __repr__(self) -> str:
        return f"Exponential(mean={self._mean!r})"


class Hyperexponential(_ErlangMixture):
    """With chance ``probabilities[i]``, an exponential time of rate ``rates[i]``.

    Examples
    --------
    >>> from qlib import Hyperexponential
    >>> Hyperexponential([0.75, 0.25], [3.0, 0.5]).mean()
    0.75
    """

    def __init__(self, probabilities: ArrayLike, rates: ArrayLike) -> None:
        chances, speeds = _vector("probabilities", probabilities), _vector("rates", rates)
        require("rates", speeds, speeds > 0, "positive")
        if chances.size != speeds.size:
            raise ValueError(
                f"probabilities and rates must have the same length, got {chances.size} and {speeds.size}"
            )
        if abs(chances.sum() - 1) > 1e-9:
            raise ValueError(f"probabilities must sum to 1, got a sum of {chances.sum():.12g}")
        self._probabilities, self._rates = chances, speeds
        super().__init__(chances / chances.sum(), np.ones_like(speeds), speeds)

    @property
    def probabilities(self) -> Array:
        """The chance of each branch."""
        return self._probabilities

    @property
    def rates(self) -> Array:
        """The rate of each branch."""
        return self._rates

    def __repr__(self) -> str:
        return f"Hyperexponential({self._probabilities.tolist()}, {self._rates.tolist()})"
