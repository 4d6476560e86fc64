import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

from qlib.numerics import absorption
from qlib.numerics.absorption import AbsorptionLaw


@pytest.fixture(params=["squaring", "uniformisation"])
def method(request, monkeypatch):
    monkeypatch.setattr(absorption, "MAX_DENSE_STATES", 10**6 if request.param == "squaring" else 0)


def series(rates):
    """Phases in series, entered at the last."""
    rates = np.asarray(rates, float)
    first = np.arange(len(rates)) == 0
    return AbsorptionLaw(first[::-1], sparse.diags_array(rates[1:], offsets=-1), rates * first, atom=0)


@pytest.mark.parametrize("rate", [1e-12, 3, 1e12])
def test_erlang_in_any_unit(method, rate):
    law, exact = series([rate] * 30), stats.gamma(30, scale=1 / rate)
    x = exact.ppf([1e-12, 1e-3, 0.5, 1 - 1e-12])
    for name in ("cdf", "sf", "pdf"):
        assert_allclose(getattr(law, name)(x), getattr(exact, name)(x), rtol=1e-10)
    assert_allclose([law.mean(), law.var(), law.ppf(0.9)], [exact.mean(), exact.var(), exact.ppf(0.9)], 1e-11)
    assert (law.cdf(0), law.sf(1e300), law.cdf(1e300)) == pytest.approx((0, 0, 1), abs=1e-14)


def test_chain_with_cycles_and_an_atom(method):
    rng = np.random.default_rng(0)
    rates, exits, start = rng.random((6, 6)) * (1 - np.eye(6)), rng.random(6) / 9, np.full(6, 0.1)
    generator = rates - np.diag(rates.sum(axis=1) + exits)
    law, x = AbsorptionLaw(start, rates, exits, atom=0.4), np.array([0, 0.3, 20, 500])
    left = np.array([start @ linalg.expm(generator * t) for t in x])
    assert_allclose(law.sf(x), left.sum(axis=1), rtol=1e-10)
    assert_allclose(law.cdf(x), 1 - left.sum(axis=1), rtol=1e-10)
    assert_allclose(law.pdf(x), left @ exits, rtol=1e-10)
    assert law.mean() == pytest.approx(law.expect(lambda t: t), rel=1e-9)
    assert law.var() == pytest.approx(law.expect(lambda t: (t - law.mean()) ** 2), rel=1e-9)


@pytest.mark.parametrize("slow", [1e-4, 1e-12])
def test_one_slow_phase(method, slow):
    x = np.array([1, 300, 1 / slow, 30 / slow])
    with mp.workdps(40):
        exact = [float((mp.exp(-mp.mpf(slow) * t) - slow * mp.exp(-t)) / (1 - mp.mpf(slow))) for t in x]
    assert_allclose(series([1, slow]).sf(x), exact, rtol=1e-10)


def test_long_chain():
    exact = stats.gamma(3000)
    x = exact.ppf([1e-9, 0.5, 1 - 1e-9])
    assert_allclose(series(np.ones(3000)).sf(x), exact.sf(x), rtol=1e-9)


def test_stiff_large_chain_is_refused(monkeypatch):
    monkeypatch.setattr(absorption, "MAX_STEPS", 1000)
    with pytest.raises(ValueError, match="too far apart"):
        series([1e6] + [1] * 500).sf(500)
