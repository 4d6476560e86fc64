import math

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import qlib
from qlib.laws.adapter import as_law

LOMAX = stats.make_distribution(stats.lomax)
FREQUENCIES = np.array([1e-9, 0.3, 5.0, 400.0, 1e-3 + 2j, 0.5 + 80j, 3000j])


def gamma_transform(shape, scale):
    return lambda s: (1 + scale * s) ** -shape


def uniform_transform(s):
    return (mpmath.exp(-0.5 * s) - mpmath.exp(-1.5 * s)) / s


def lomax_transform(s):
    return 1.5 * mpmath.exp(s) * mpmath.expint(2.5, s)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (stats.gamma(0.3, scale=2), gamma_transform(0.3, 2)),
        (stats.gamma(0.02), gamma_transform(0.02, 1)),
        (stats.gamma(3, scale=0.5), gamma_transform(3, 0.5)),
        (stats.gamma(400.5, scale=0.01), gamma_transform(400.5, 0.01)),
        (stats.gamma(10**6, scale=1e-6), gamma_transform(10**6, 1e-6)),
        (stats.expon(2), lambda s: mpmath.exp(-2 * s) / (1 + s)),
        (stats.uniform(0.5, 1), uniform_transform),
        (stats.Uniform(a=0.5, b=1.5), uniform_transform),
        (stats.lomax(1.5), lomax_transform),
        (LOMAX(c=1.5), lomax_transform),
        (stats.arcsine(), lambda s: mpmath.exp(-s / 2) * mpmath.besseli(0, s / 2)),
        (qlib.Deterministic(2), lambda s: mpmath.exp(-2 * s)),
        (qlib.Empirical([0, 1, 1, 3]), lambda s: (1 + 2 * mpmath.exp(-s) + mpmath.exp(-3 * s)) / 4),
        (qlib.Hyperexponential([0.8, 0.2], [4, 0.5]), lambda s: 3.2 / (4 + s) + 0.1 / (0.5 + s)),
    ],
)
def test_transforms_match_closed_forms(law, exact):
    adapted = as_law("law", law)
    with mpmath.workdps(80):
        values = [exact(mpmath.mpc(s)) for s in FREQUENCIES]
        # The weights are rounded floats, so the value at 0 is 1 only to rounding.
        at_zero = exact(mpmath.mpf("1e-40"))
        tails = [
            complex((at_zero - value) / mpmath.mpc(s)) for s, value in zip(FREQUENCIES, values, strict=True)
        ]
    np.testing.assert_allclose(
        adapted.transform(FREQUENCIES), [complex(v) for v in values], rtol=0, atol=2e-12
    )
    np.testing.assert_allclose(adapted.tail_transform(FREQUENCIES), tails, rtol=1e-10, atol=1e-13)
    assert adapted.tail_transform(0.0) == pytest.approx(adapted.mean())


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("family", "shapes", "moments"),
    [
        (stats.lognorm, [2.0], [math.exp(2), math.exp(8), math.exp(18)]),
        (stats.lognorm, [1e-4], [math.exp(k * k * 5e-9) for k in (1, 2, 3)]),
        (stats.gamma, [100_000.5], [special.poch(100_000.5, k) for k in (1, 2, 3)]),
        (stats.weibull_min, [0.3], [special.gamma(1 + k / 0.3) for k in (1, 2, 3)]),
        (stats.lomax, [3.5], [1 / 2.5, 2 / 3.75, 6 / 1.875]),
        (stats.lomax, [2.0], [1, math.inf, math.inf]),
        (stats.lomax, [1.01], [100, math.inf, math.inf]),
        (stats.lomax, [0.5], [math.inf] * 3),
        (stats.pareto, [2.05], [2.05 / 1.05, 41, math.inf]),
        (stats.invweibull, [1.5], [special.gamma(1 / 3), math.inf, math.inf]),
        (stats.fisk, [2.0], [math.pi / 2, math.inf, math.inf]),
        (stats.triang, [0.3], [1.3 / 3, 1.39 / 6, 1.417 / 10]),
        (stats.beta, [0.5, 0.5], [0.5, 0.375, 0.3125]),
    ],
)
def test_moments_are_right_or_infinite_in_any_unit(family, shapes, moments, unit):
    law = as_law("law", family(*shapes, scale=unit))
    assert [law.moment(k) / unit**k for k in (1, 2, 3)] == pytest.approx(moments, rel=1e-10)
    assert law.rule()[1].sum() == pytest.approx(1, abs=1e-13)
    assert law.excess(0) / unit == pytest.approx(moments[0], rel=1e-10)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (stats.lomax(1.5), lambda x: 2 / np.sqrt(1 + x)),
        (qlib.Exponential(mean=2), lambda x: 2 * np.exp(-x / 2)),
        (stats.uniform(1, 2), lambda x: np.where(x < 1, 2 - x, np.maximum(3 - x, 0) ** 2 / 4)),
        (qlib.Empirical([1, 2, 7]), lambda x: np.maximum(np.array([[1], [2], [7]]) - x, 0).mean(axis=0)),
        (qlib.Deterministic(2), lambda x: np.maximum(2 - x, 0)),
    ],
)
def test_excess(law, exact):
    x = np.array([0, 0.4, 1, 2.2, 7, 40])
    np.testing.assert_allclose(as_law("law", law).excess(x), exact(x), rtol=1e-11)


def test_undeclared_kinks_are_found():
    assert as_law("law", stats.triang(0.3)).kinks == pytest.approx([0, 0.3, 1], abs=1e-6)
    histogram = stats.rv_histogram(([1, 3, 2], [0.0, 0.7, 1.1, 2.0]), density=False)
    assert as_law("law", histogram).kinks == pytest.approx([0, 0.7, 1.1, 2], abs=1e-9)
    for smooth in (stats.lognorm(0.5), stats.gamma(0.5), stats.gamma(50.5), stats.lomax(2.5)):
        assert as_law("law", smooth).kinks.tolist() == [0]


def test_rule_resolves_a_narrow_function_between_given_edges():
    nodes, weights = as_law("law", stats.gamma(0.5)).rule(np.linspace(0, 5, 50))
    assert weights @ stats.poisson.pmf(200, 100 * nodes) == pytest.approx(
        stats.nbinom.pmf(200, 0.5, 1 / 101), 1e-10
    )


@pytest.mark.parametrize(
    "law",
    [
        qlib.Erlang(phases=3, mean=2),
        qlib.Erlang(phases=40, mean=2),
        qlib.Hyperexponential([0.9, 0.1], [5, 0.1]),
        stats.lognorm(0.7),
        LOMAX(c=4.0),
    ],
)
def test_samples_quantiles_and_density_agree_with_the_cdf(law):
    adapted = as_law("law", law)
    assert (
        stats.kstest(adapted.sample((50, 100), np.random.default_rng(0)).ravel(), adapted.cdf).pvalue > 1e-4
    )
    levels = np.array([1e-9, 0.3, 0.99])
    np.testing.assert_allclose(adapted.cdf(adapted.ppf(levels)), levels, rtol=1e-6)
    np.testing.assert_allclose(adapted.sf(adapted.isf(levels)), levels, rtol=1e-9)
    slope = (adapted.cdf(1.5 + 1e-5) - adapted.cdf(1.5 - 1e-5)) / 2e-5
    assert adapted.pdf(1.5) == pytest.approx(slope, rel=1e-7)


def test_weights_count_as_repeated_samples():
    law = qlib.Empirical([3, 1, 9, 2], weights=[1, 2, 0, 1])
    assert law == qlib.Empirical([1, 1, 2, 3])
    assert (law.mean(), law.var(), law.support()) == (1.75, 0.6875, (1, 3))
    assert law.ppf([0, 0.5, 0.51, 1]).tolist() == law.isf([1, 0.5, 0.49, 0]).tolist() == [1, 1, 2, 3]
    ones = np.sum(law.sample(10_000, np.random.default_rng(0)) == 1)
    assert stats.binomtest(ones, 10_000, 0.5).pvalue > 1e-4


def test_laws_with_equal_parameters_are_equal():
    assert {qlib.Empirical([2, 1]), qlib.Empirical([1, 2])} == {qlib.Empirical([1.0, 2.0])}
    assert qlib.Exponential(mean=1) != qlib.Exponential(mean=2)


@pytest.mark.parametrize(
    ("law", "error", "words"),
    [
        (2.0, TypeError, "ambiguous"),
        ([1, 2], TypeError, "Empirical"),
        (stats.poisson(3), TypeError, "continuous"),
        (stats.Binomial(n=3, p=0.5), TypeError, "continuous"),
        (stats.gamma, TypeError, "parameters"),
        (stats.norm(5), ValueError, "nonnegative"),
        (stats.gamma(-1), ValueError, "valid"),
        (stats.expon(scale=math.nan), ValueError, "valid"),
        (stats.expon(scale=[1, 2]), ValueError, "single"),
    ],
)
def test_what_is_not_a_law_is_refused_by_name(law, error, words):
    with pytest.raises(error, match=f"job_size.*{words}"):
        as_law("job_size", law)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: qlib.Deterministic(0), "value must be positive"),
        (lambda: qlib.Exponential(mean="1"), "mean must be a number"),
        (lambda: qlib.Erlang(phases=2.5, mean=1), "phases must be a whole"),
        (lambda: qlib.Empirical([]), "non-empty"),
        (lambda: qlib.Empirical([1, math.nan]), r"samples\[1\] must be finite"),
        (lambda: qlib.Empirical([1, 2, -3]), r"samples\[2\] must be nonnegative, got -3"),
        (lambda: qlib.Empirical(["1", "2"]), "real numbers"),
        (lambda: qlib.Hyperexponential([0.5, 0.4], [1, 2]), "sum to 1"),
        (lambda: qlib.Hyperexponential([0.5, 0.5], [1]), "same length"),
        (lambda: qlib.Hyperexponential([0.5, 0.5], [1, 0]), r"rates\[1\] must be positive"),
    ],
)
def test_bad_parameters_are_refused_by_name(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
