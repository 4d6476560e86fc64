import numpy as np
import pytest
from numpy.testing import assert_allclose

from qlib.numerics.inversion import FIRST_TERMS, Grid, Series


@pytest.mark.parametrize(("horizon", "tilt"), [(1e-9, 0), (2, 0), (2, 1), (300, 1)])
def test_a_gamma_density_and_its_tail(horizon, tilt):
    series = Series(lambda grid: ((1 + grid.points()) ** -2, np.zeros(FIRST_TERMS)), 1.0, horizon, tilt)
    x = horizon * np.array([0.5, 0.7, 1])
    assert_allclose(series.sum(x, FIRST_TERMS, False)[0], x * np.exp(-x), rtol=1e-11)
    assert_allclose(series.sum(x, FIRST_TERMS, True)[0], (1 + x) * np.exp(-x), rtol=1e-11)


@pytest.mark.parametrize("period", [1e-3, 0.5, 30, 1e12])
def test_the_fast_sum_matches_the_plain_one(period):
    values, weights = np.sort(np.random.default_rng(0).lognormal(size=(2, 200)))
    grid = Grid(period, 36 / period, 100, 700)
    assert_allclose(
        grid.complement(values, weights), -np.expm1(-np.outer(grid.points(), values)) @ weights, rtol=1e-12
    )
