import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qlib
from qlib.laws.adapter import as_law
from qlib.numerics.mixed_poisson import MixedPoisson


@pytest.mark.parametrize("delay_rate", [1e-9, 0.5, 2, 2 + 1e-12, 3.99, 4.5, 40, 1e7, 1 + 2j])
@pytest.mark.parametrize("law", [qlib.Exponential(mean=1), as_law("law", stats.weibull_min(1))])
def test_delayed_counts_keep_their_digits(law, delay_rate):
    # In an exponential interval each stage fits independently of the others.
    counts = MixedPoisson(law, 2, 30)
    fits = np.array([delay_rate / (1 + delay_rate)])
    powers = (2 / 3) ** np.arange(31)
    assert_allclose([counts.at_least[:31], counts.time_after[:31]], [powers, powers], 1e-11)
    assert_allclose(counts.delayed(np.array([delay_rate]), fits)[:, 0], fits * powers, 1e-10)


@pytest.mark.parametrize("delay_rate", [1e-9, 2.0, 4.5, 40.0])
def test_delayed_counts_in_a_fixed_interval(delay_rate):
    counts = MixedPoisson(qlib.Deterministic(1), 2, 100)
    ours = counts.delayed(np.array([delay_rate]), -np.expm1([-delay_rate]))[:, 0]
    with mp.workdps(40):
        for k in 1, 20, 38, 100:
            late = mp.exp(-2) * 2**k / mp.factorial(k) * mp.hyp1f1(1, k + 1, 2 - mp.mpf(delay_rate))
            assert_allclose(ours[k], float(mp.gammainc(k, 0, 2, regularized=True) - late), 1e-11)


@pytest.mark.parametrize("law", [stats.lognorm(0.3), stats.lomax(30, scale=29), stats.gamma(2.5, scale=0.4)])
def test_counts_that_need_an_interval_far_out_in_its_tail(law):
    times = np.linspace(0, 2_500, 25_001)
    exact = [
        integrate.trapezoid(stats.gamma.pdf(times, k, scale=4) * law.sf(times), times) for k in (60, 250)
    ]
    assert_allclose(MixedPoisson(as_law("law", law), 0.25, 250).at_least[[60, 250]], exact, 1e-9)
