import numpy as np
from numpy.testing import assert_allclose

from qlib.numerics.fourier_series import FIRST_TERMS, filtered_sum, frequencies

TIMES = np.array([2.001, 3, 3.01, 4])


def test_a_jump_at_zero_does_not_ring():
    values, errors = filtered_sum(1 / (1 + frequencies(4, 0, FIRST_TERMS)), 4, TIMES)
    assert_allclose(values, np.exp(-TIMES), 0, 1e-12)
    assert errors.max() < 1e-9


def test_the_estimate_covers_the_error_at_a_kink():
    s = frequencies(4, 0, 4 * FIRST_TERMS)
    values, errors = filtered_sum(np.exp(-3 * s) / (1 + s) ** 3, 4, TIMES)
    late = np.maximum(TIMES - 3, 0)
    assert (abs(values - late**2 * np.exp(-late) / 2) < errors + 1e-12).all()
