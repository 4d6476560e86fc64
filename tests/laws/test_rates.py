import math

import numpy as np
import pytest

from qlib.laws.rates import as_rate

POINTS = np.array([[0.5, 1.0], [2.0, 4.0]])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.maximum(x, 1),
        lambda x: x if x > 1 else 1,
        lambda x: math.exp(math.log(max(x, 1))),
        lambda x: np.max(np.append(x, 1)),
    ],
)
def test_every_style_of_function_gives_the_same_values(function):
    np.testing.assert_allclose(as_rate("speed", function)(POINTS), [[1, 1], [2, 4]])


def test_a_function_cannot_change_our_points():
    def in_place(x):
        x += 1
        return x

    points = POINTS.copy()
    np.testing.assert_array_equal(as_rate("speed", in_place)(points), POINTS + 1)
    np.testing.assert_array_equal(points, POINTS)


def test_poles_and_overflow_are_infinite():
    assert as_rate("arrival_rate", lambda x: 2 / float(x))([0, 1]).tolist() == [math.inf, 2]
    assert as_rate("speed", math.exp)([0, 1e4]).tolist() == [1, math.inf]


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (-1, "nonnegative"),
        (math.nan, "nonnegative"),
        ("fast", "number or a function"),
        (lambda x: 3 - x, "got -1 at workload 4"),
        (lambda x: np.sqrt(3 - x), "got nan at workload 4"),
        (lambda x: math.sqrt(3 - x), "one real number at 4"),
        (lambda x: None, "one real number"),
        (lambda: 1, "one real number"),
    ],
)
def test_bad_rates_are_refused_by_name(rate, words):
    with pytest.raises((TypeError, ValueError), match=f"speed.*{words}"):
        as_rate("speed", rate)(POINTS)
