import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import qlib
from qlib.numerics.absorption import AbsorptionLaw
from tests.models.renewal_oracle import Definition, make, phase_type

ERLANG = qlib.Erlang(phases=2, mean=1)


@pytest.mark.parametrize(
    ("kind", "mu", "mu1"),
    [
        ("first", 1.5, 0.6),
        (1, 1.5, 0.6374586088176872),
        (2, 1.5, 0.6),
        (5, 1.5, 3),
        (4, 1.5, 1.5),
        (25, 2, 0.8),
        (30, 5, 0.25),  # levels far from the threshold are left out
    ],
)
def test_wait_matches_a_tagged_customer_chain(kind, mu, mu1):
    law = make(kind, ERLANG, mu, mu1).waiting_time()
    times, chain = (
        law.mean() * np.array([0, 1e-12, 0.02, 0.7, 1.2]),
        Definition(kind, mu, mu1, 80 if mu1 > 0.5 else 160),
    )
    ended, sf, pdf, mean, var = phase_type(*chain.erlang_wait(2), times)
    cdf = chain.with_erlang(2)[0][0] + ended
    assert_allclose([law.cdf(times), law.sf(times), law.pdf(times)], [cdf, sf, pdf], 1e-8)
    assert_allclose([law.mean(), law.var()], [mean, var], 1e-9)


@pytest.mark.parametrize(
    ("m", "mu", "mu1", "time"),
    [(3, 3, 0.6, 150), (5, 3, 8, 40), (12, 3, 20, 8), (16, 2, 0.4, 3), (60, 4, 2, 14), (60, 3, 0.6, 1)],
)
def test_tiny_probabilities_keep_their_digits(m, mu, mu1, time):
    law, chain = make(m, ERLANG, mu, mu1).waiting_time(), Definition(m, mu, mu1, m + 70)
    ended, sf, pdf, *_ = phase_type(*chain.erlang_wait(2), np.array([time]))
    exact = [chain.with_erlang(2)[0][0] + ended[0], sf[0], pdf[0]]
    assert min(exact) < 1e-7
    assert_allclose([law.cdf(time), law.sf(time), law.pdf(time)], exact, 1e-8)


def test_a_value_that_is_lost_in_the_error_warns_unless_it_is_on_a_curve():
    law = make(32, ERLANG, 5, 0.25).waiting_time()
    with pytest.warns(qlib.AccuracyWarning, match="the sf at 160 may be off"):
        law.sf([40, 160])
    assert law.sf(np.linspace(40, 160, 20))[-1] < 1e-10


@pytest.mark.parametrize(("mu", "mu1"), [(3e6, 3), (1.5, 1e3)])
def test_wait_with_rates_far_apart(mu, mu1):
    start, generator = Definition(2, mu, mu1, 30).erlang_wait(2)
    moves = generator.toarray()
    exits = np.maximum(-moves.sum(axis=1), 0)
    exact = AbsorptionLaw(start, moves - np.diag(moves.diagonal()), exits, 1 - start.sum())
    law, times = make(2, ERLANG, mu, mu1).waiting_time(), np.array([1e-6, 1e-3, 0.5, 4])
    assert_allclose(law.sf(times), exact.sf(times), 1e-8, 1e-10 * start.sum())
    assert_allclose([law.mean(), law.var()], [exact.mean(), exact.var()], 1e-8)


def test_constant_gaps_even_at_the_kinks():
    times = [0.5, 1, 1.999, 2, 3, 3.02, 9.5]
    law = make(4, qlib.Deterministic(1), 1.5, 0.6).waiting_time()
    assert_allclose(law.sf(times), Definition(4, 1.5, 0.6, 70).constant_wait(times), 0, 1e-8)
    with pytest.warns(qlib.AccuracyWarning, match="the pdf at 3 may be off"):
        law.pdf(3)


def test_constant_gaps_at_the_sharpest_kink_of_a_long_queue():
    law = make(20, qlib.Deterministic(1), 1.5, 0.6).waiting_time()
    assert_allclose(law.sf([18, 19]), Definition(20, 1.5, 0.6, 75).constant_wait([18, 19]), 0, 1e-9)


def test_a_quantile_beyond_the_accuracy_of_the_inversion_warns():
    with pytest.warns(qlib.AccuracyWarning, match="the quantile .* may be off"):
        make(20, ERLANG, 5, 0.2).waiting_time().ppf(1 - 1e-15)


@pytest.mark.parametrize(
    ("gap", "mu"),
    [(stats.lomax(0.7), 1), (stats.gamma(0.3, scale=3.4), 1.5), (qlib.Empirical([0, 1, 2]), 1.001)],
)
def test_transform_agrees_with_littles_law(gap, mu):
    law = make(6, gap, mu, 0.5).waiting_time()
    assert_allclose(
        law._usual.at(np.array([1e-12j / law.mean()]), np.inf)["sf"].values.real, law.mean(), 1e-9
    )


def test_quantiles_and_expectations_follow():
    law = make(3, ERLANG, 1.5, 0.6).waiting_time()
    assert_allclose(law.cdf(law.ppf([0.1, 0.99])), [0.1, 0.99], 1e-9)
    assert_allclose(law.expect(lambda x: x**2), law.var() + law.mean() ** 2, 1e-8)
    assert law.sf([1e4, 1e300]).tolist() == [0, 0]


def test_a_quantile_within_rounding_of_the_atom_warns():
    law = make("first", ERLANG, 1.5, 0.6).waiting_time()
    with pytest.warns(qlib.AccuracyWarning, match="so near the chance of no wait"):
        law.ppf(law.cdf(0) + 1e-14)


def test_a_set_up_adds_an_independent_delay():
    law, plain = (
        make("setup", ERLANG, 1.5, 0.6).waiting_time(),
        make("first", ERLANG, 1.5, 1.5).waiting_time(),
    )
    assert law.cdf(0) == 0
    assert_allclose([law.mean(), law.var()], [plain.mean() + 1 / 0.6, plain.var() + 1 / 0.36])
    assert_allclose(law.expect(lambda x: np.exp(-x)), plain.expect(lambda x: np.exp(-x)) * 0.6 / 1.6)


def test_too_many_levels_are_refused_but_the_mean_is_not():
    law = make(1200, qlib.Deterministic(1), 1.5, 1).waiting_time()
    assert 550 < law.mean() < 650
    with pytest.raises(ValueError, match="threshold=1200 spreads"):
        law.cdf(600)


def test_sampled_gaps_in_heavy_traffic_against_a_chain_stepped_from_tick_to_tick():
    tick, gaps, m, rates, most = 0.1, [2, 5, 9, 24], 10, np.array([1, 0.7]) / 0.999, 50
    queue = make(m, qlib.Empirical(tick * np.array(gaps)), *rates)

    def over_a_tick(behind):
        """States: the number ahead, and whether the service under way is exceptional."""
        generator = np.zeros((most, 2, most, 2))
        for ahead in range(1, most):
            generator[ahead, [0, 1], ahead, [0, 1]] = -rates
            generator[ahead, :, ahead - 1, int(ahead + behind <= m)] = rates
        return linalg.expm(tick * generator.reshape(2 * most, -1))

    steps = np.array([over_a_tick(behind) for behind in range(m + 1)])
    law = np.zeros((max(gaps) + 1, m + 1, 2 * most))  # ticks until an arrival, the number behind, the state
    law[gaps, 0] = [queue.joint_probability(n, exceptional=e) / 4 for n in range(most) for e in (False, True)]
    for _ in range(91):
        law = np.roll(np.einsum("tbi,bij->tbj", law, steps), -1, axis=0)
        law[gaps, 1:] += law[0, :-1] / 4
        law[gaps, -1] += law[0, -1] / 4
        law[0] = 0
    assert queue.waiting_time().cdf(91 * tick) == pytest.approx(law[..., :2].sum(), rel=1e-8)
