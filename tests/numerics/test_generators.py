import numpy as np
from numpy.testing import assert_allclose

from qlib.numerics.generators import reachable, solve_poisson, stationary, with_diagonal


def test_tiny_stationary_probabilities_keep_their_digits():
    generator = with_diagonal(np.eye(40, k=1) + 1000 * np.eye(40, k=-1))
    assert_allclose(stationary(generator), 0.999 * 1e-3 ** np.arange(40), rtol=1e-13)


def test_poisson_equation_of_a_stiff_chain():
    generator = with_diagonal(np.array([[0, 1e9, 0], [1e9, 0, 1e-9], [0, 1e-9, 0]]))
    x = solve_poisson(generator, stationary(generator), np.array([0.0, 0.0, 3.0]))
    assert_allclose(x, np.array([-2, -2, 4]) * 1e9 / 3, rtol=1e-14)


def test_reachable_follows_long_paths():
    assert (reachable(with_diagonal(np.eye(33, k=1))) == np.triu(np.ones((33, 33)))).all()
