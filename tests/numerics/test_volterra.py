import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qlib
from qlib.laws.adapter import as_law
from qlib.numerics.kernel import MAX_ATOMS, Kernel
from qlib.numerics.piecewise import NODES
from qlib.numerics.volterra import Volterra


@pytest.mark.parametrize("law", [stats.gamma(0.3), stats.uniform(0.5, 1), qlib.Empirical([0, 0.6, 1.5, 1.5])])
@pytest.mark.parametrize(("gap", "width", "share"), [(0, 2, 1), (0, 2, 0.4), (0.55, 0.01, 1), (0, 50, 0.7)])
def test_weights_convolve_a_polynomial(law, gap, width, share):
    row = Kernel(as_law("law", law)).weights(*np.array([[gap], [width], [share]], float))[0]
    end = width * share
    exact = integrate.quad(
        lambda y: law.sf(gap + end - y) * (y / width) ** 3,
        0,
        end,
        points=np.clip(gap + end - np.array([0.5, 0.6, 1.5]), 0, end),
        epsabs=0,
        epsrel=1e-11,
    )[0]
    assert row @ NODES**3 == pytest.approx(exact, rel=1e-9)


def test_a_tail_that_scipy_takes_from_the_cdf_keeps_its_digits():
    class Plain(stats.rv_continuous):
        def _pdf(self, x):
            return 3 / (1 + x) ** 4

        def _cdf(self, x):
            return 1 - (1 + x) ** -3.0

        def _ppf(self, q):
            return (1 - q) ** (-1 / 3) - 1

    kernel, x = Kernel(as_law("law", Plain(a=0)())), np.array([0.5, 1e3, 1e12])
    assert_allclose(kernel(x), (1 + x) ** -3.0, rtol=1e-10)
    assert_allclose(kernel.excess(x), (1 + x) ** -2.0 / 2, rtol=1e-10)


def test_too_many_atoms_are_refused():
    with pytest.raises(ValueError, match="job_size must have at most 250,000 distinct values"):
        Kernel(qlib.Empirical(np.arange(MAX_ATOMS + 1)))


def test_the_solution_may_outgrow_floating_point():
    # With S = exp(-x) and q = 3, z = exp(2x).
    kernel = Kernel(qlib.Exponential(mean=1))
    equation = Volterra(kernel, lambda x: np.array([np.full(x.shape, 3.0), np.ones(x.shape)]), 0.0, 0.0)
    last = list(equation.march(500.0, np.array([])))[-1]
    assert last.right == 500
    assert last.log_scale + np.log(last.values[-1]) == pytest.approx(1000, abs=1e-9)
