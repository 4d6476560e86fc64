import numpy as np
import pytest
from numpy.testing import assert_allclose

from qlib.numerics.inversion import Estimate, Grid, Series, laplace_sums


def series(transform, horizon, *tilt, **options):
    def on_grid(grid):
        values = transform(grid.points())
        return {"f": Estimate(values, 2e-16 * abs(values))}

    return Series(on_grid, horizon, *tilt, **options)


@pytest.mark.parametrize(("horizon", "tilt"), [(1e-9, 0), (2, 0), (2, 1), (300, 1)])
@pytest.mark.parametrize(("thrifty", "rtol"), [(False, 1e-11), (True, 1e-10)])
def test_a_gamma_density_and_its_tail(horizon, tilt, thrifty, rtol):
    x = horizon * np.array([0.5, 0.7, 1])
    for transform, exact in (lambda s: (1 + s) ** -2, x), (lambda s: (2 + s) / (1 + s) ** 2, 1 + x):
        values, errors = series(transform, horizon, tilt, thrifty=thrifty).invert("f", x, 0)
        assert_allclose(values, exact * np.exp(-x), rtol)
        assert (errors < 1e-9 * values).all()


@pytest.mark.parametrize("most", [0, 1_000, 4_000])
def test_the_estimate_covers_the_error_at_a_kink(most):
    x = np.array([2.001, 3, 3.01, 4])
    values, errors = series(lambda s: np.exp(-3 * s) / (1 + s) ** 3, 4).invert("f", x, most)
    late = np.maximum(x - 3, 0)
    assert (abs(values - late**2 * np.exp(-late) / 2) < errors).all()


def test_the_estimate_covers_noise_that_the_transform_does_not_declare():
    rng, x = np.random.default_rng(0), np.linspace(2, 4, 50)
    values, errors = series(lambda s: (1 + 1e-9 * rng.normal(size=s.size)) / (1 + s), 4).invert("f", x, 0)
    assert (abs(values - np.exp(-x)) < 2 * errors).all()


@pytest.mark.parametrize("horizon", [32, 128, 2**20])
def test_a_sequence(horizon):
    n, ratio = horizon * np.array([0.5, 0.75, 1]) - 1, 1 - 1 / horizon
    geometric = series(lambda s: -1 / np.expm1(np.log(ratio) - s), horizon, discrete=True)
    assert_allclose(geometric.invert("f", n, 1_000).values, ratio**n, 1e-12)


def test_sums_of_exponentials():
    weights, s = np.random.default_rng(0).random((3, 500)), Grid(3, 1, 7, 207).points()
    assert_allclose(
        laplace_sums(weights, weights[0], s), weights @ np.exp(-np.outer(weights[0], s)), 0, 1e-11
    )


@pytest.mark.parametrize("period", [1e-3, 0.5, 30, 1e12])
def test_the_fast_sum_matches_the_plain_one(period):
    values, weights = np.sort(np.random.default_rng(0).lognormal(size=(2, 200)))
    grid = Grid(period, 36 / period, 100, 700)
    assert_allclose(
        grid.complement(values, weights), -np.expm1(-np.outer(grid.points(), values)) @ weights, rtol=1e-12
    )
