import dataclasses

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import qlib
from tests.models.renewal_oracle import Definition, make

ERLANG = qlib.Erlang(phases=2, mean=1)
CRITICAL = 0.6374586088176872  # a = delta for these gaps and a service rate of 1.5
KINDS = ["first", "setup", 1, 4]


def assert_law(law, pmf, rtol=1e-9, atol=1e-13):
    n = np.arange(pmf.size)
    shown = n[:-25]
    assert_allclose(law.pmf(shown), pmf[shown], rtol, atol)
    assert_allclose(law.cdf(shown), pmf.cumsum()[shown], rtol, atol)
    assert_allclose(law.sf(shown), pmf[::-1].cumsum()[::-1][shown + 1], rtol, 1e-13)
    assert_allclose([law.mean(), law.var()], [n @ pmf, (n - n @ pmf) ** 2 @ pmf], rtol)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mu1", [0.6, CRITICAL, CRITICAL * (1 + 1e-9), CRITICAL * (1 - 1e-5), 1.5, 4, 1.5e6])
def test_laws_match_the_continuous_time_chain(kind, mu1):
    queue, chain = make(kind, ERLANG, 1.5, mu1), Definition(kind, 1.5, mu1, 110)
    found, present = chain.with_erlang(2)
    assert_law(queue.queue_length_at_arrivals(), chain.by_level(found), atol=1e-25)
    assert_law(queue.queue_length(), chain.by_level(present), atol=1e-25)
    for flag in True, False:
        joint = chain.by_level(found * (chain.flags == flag))
        assert_allclose(queue.joint_probability(np.arange(20), exceptional=flag), joint[:20], 1e-9)
    assert_allclose(queue.exceptional_probability(), found @ chain.flags, 1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("gap", "values", "weights"),
    [
        (qlib.Deterministic(1), [1], [1]),
        (qlib.Empirical([0, 0, 1, 1, 1, 4]), [0, 1, 4], [1 / 3, 1 / 2, 1 / 6]),
        (stats.uniform(0.5, 1), *(np.array(special.roots_sh_legendre(10)) + np.array([[0.5], [0]]))),
    ],
)
def test_other_gaps_match_the_chain_at_arrivals(kind, gap, values, weights):
    queue, chain = make(kind, gap, 3, 0.9), Definition(kind, 3, 0.9, 75)
    step, found, present = chain.with_atoms(values, weights)
    assert_law(queue.queue_length_at_arrivals(), chain.by_level(found))
    assert_law(queue.queue_length(), chain.by_level(present))
    n = [0, 1, 2, 5, 32, 33, 64, 65, 200]
    assert_allclose(queue.return_probability(n), [np.linalg.matrix_power(step, k)[0, 0] for k in n], 0, 1e-11)


@pytest.mark.parametrize(("mu", "mu1"), [(1.5, 0.6), (1.5, 1.0), (1.5, 2.5), (6, 0.7), (1.5, CRITICAL)])
def test_tiny_probabilities_keep_their_digits_under_a_high_threshold(mu, mu1):
    queue, chain = make(300, ERLANG, mu, mu1), Definition(300, mu, mu1, 390)
    for law, exact in zip(
        [queue.queue_length_at_arrivals(), queue.queue_length()], chain.with_erlang(2), strict=True
    ):
        assert_allclose(law.pmf(np.arange(320)), chain.by_level(exact)[:320], 1e-8)


@pytest.mark.parametrize("mu", [1 / 0.999, 2, 1e6])
@pytest.mark.parametrize("mu1", [1e-6, 0.001001, 0.9, 1e6])
def test_poisson_arrivals_give_the_classical_formulas(mu, mu1):
    gap, rho = qlib.Exponential(mean=1), 1 / mu
    first, setup = make("first", gap, mu, mu1), make("setup", gap, mu, mu1)
    empty = (1 - rho) / (1 - rho + 1 / mu1)
    wait = (empty / mu1**2 + (1 - empty) / mu**2) / (1 - rho)
    assert_allclose([first.queue_length().pmf(0), first.waiting_time().mean()], [empty, wait], 1e-9)
    exact = [(1 - rho) * mu1 / (1 + mu1), 1 / mu1 + rho / (1 - rho)]
    assert_allclose([setup.queue_length().pmf(0), setup.queue_length().mean()], exact, 1e-9)
    for queue in first, setup, make(7, gap, mu, mu1):  # Poisson arrivals see time averages
        n = [0, 1, 2, 7, 8, 30, 5000]
        assert_allclose(queue.queue_length().pmf(n), queue.queue_length_at_arrivals().pmf(n), 1e-8, 1e-300)


@pytest.mark.parametrize("mu1", [0.2, 0.8, 3])
def test_a_high_threshold_at_load_0_999(mu1):
    # With Poisson arrivals the excursions above the threshold are M/G/1 busy periods.
    queue, rho = make(400, qlib.Exponential(mean=1), 1 / 0.999, mu1), 0.999
    weights = mu1 ** np.arange(400.0, -1, -1)
    exact = weights / (weights.sum() + 1 / mu1 / (1 - rho))
    assert_allclose(queue.queue_length().pmf(np.arange(401)), exact, 1e-8)


def lomax_transform(shape, scale):
    return lambda s: shape * mp.exp(s * scale) * mp.expint(shape + 1, s * scale)


@pytest.mark.parametrize(
    ("gap", "transform", "mu"),
    [
        (stats.gamma(0.2, scale=5), lambda s: (1 + 5 * s) ** mp.mpf(-0.2), 1 / 0.999),
        (qlib.Deterministic(1), lambda s: mp.exp(-s), 1 / 0.999),
        (qlib.Deterministic(1), lambda s: mp.exp(-s), 60),
        (stats.uniform(0, 2), lambda s: -mp.expm1(-2 * s) / (2 * s), 1e5),
        (stats.lomax(1.5, scale=0.5), lomax_transform(mp.mpf(1.5), 0.5), 1 / 0.999),
        (stats.lomax(1.25, scale=0.25), lomax_transform(mp.mpf(1.25), 0.25), 1 / 0.999),
        (stats.lomax(0.5), lomax_transform(mp.mpf(0.5), 1), 0.01),
    ],
)
@pytest.mark.parametrize("mu1", [1e-6, 0.7, 50])
def test_extremes_match_the_printed_formulas_in_high_precision(gap, transform, mu, mu1):
    queue = make("first", gap, mu, mu1)
    with mp.workdps(70):
        mu, mu1 = mp.mpf(mu), mp.mpf(mu1)
        guess = mp.log(1 - queue.delta())
        share = mp.exp(
            mp.findroot(lambda x: (1 - transform(mu * mp.exp(x))) / mp.exp(x) - 1, (guess, guess - 0.01))
        )
        a, delta = transform(mu1), 1 - share
        c = mu1 * a / (mu * (1 - a) - mu1)
        empty = share * (mu * (1 - a) - mu1) / (share * (mu - mu1) - mu1 * a)
        far = int(1 / share) + 3
        exact = [empty * (a**j + c * (a**j - delta**j)) for j in (0, 1, 5, far)]
        exact.append(empty * (a + c * (a - delta) * (1 - a * delta) / share**2) / (1 - a) ** 2)
    law = queue.queue_length_at_arrivals()
    assert_allclose([*law.pmf([0, 1, 5, far]), law.mean()], np.array(exact, float), 1e-8)


@pytest.mark.parametrize(("mu", "mu1"), [(1.3, 100), (100, 150)])
def test_a_queue_that_almost_never_forms_keeps_its_digits(mu, mu1):
    law = make("first", stats.invgauss(0.01, scale=100), mu, mu1).queue_length_at_arrivals()
    with mp.workdps(70):

        def transform(s):
            return mp.exp(100 * (1 - mp.sqrt(1 + s / mp.mpf(50))))

        a, delta = transform(mu1), mp.findroot(lambda z: transform(mu * (1 - z)) - z, 0)
        c = mu1 * a / (mu * (1 - a) - mu1)
        exact = [a**j + c * (a**j - delta**j) for j in (1, 2, 4)]
    assert_allclose(law.pmf([1, 2, 4]) / law.pmf(0), np.array(exact, float), 1e-8)


@pytest.mark.parametrize("kind", ["first", "setup"])
@pytest.mark.parametrize("mu1", [1e-12, 0.02])
def test_small_values_of_a_distribution_function_keep_their_digits(kind, mu1):
    queue = make(kind, stats.pareto(1.1), 0.1, mu1)  # 1 - delta is about 2e-11
    found, wait = queue.queue_length_at_arrivals(), queue.waiting_time()
    assert_allclose(found.cdf(np.arange(9)), found.pmf(np.arange(9)).cumsum(), 1e-10)
    for x in 1e-8, 0.04, 0.06, 50:
        assert_allclose(wait.cdf(x), wait.cdf(0) + integrate.fixed_quad(wait.pdf, 0, x, n=12)[0], 1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_gaps_of_infinite_mean_leave_the_system_empty_almost_always(kind):
    queue = make(kind, stats.lomax(0.8), 0.5, 0.2)
    assert (queue.load(), queue.queue_length().pmf(0), queue.queue_length().mean()) == (0, 1, 0)
    assert 0 < queue.queue_length_at_arrivals().pmf(0) < 0.9


@pytest.mark.parametrize("kind", ["first", 3])
def test_services_so_short_that_a_underflows(kind):
    queue = make(kind, qlib.Deterministic(1), 2, 1e6)
    assert queue.queue_length_at_arrivals().pmf([0, 1]).tolist() == [1, 0]
    assert (queue.waiting_time().cdf(1), queue.waiting_time().ppf(0.5), queue.return_probability(9)) == (
        1,
        0,
        1,
    )
    assert_allclose(queue.queue_length().mean(), 1e-6)


@pytest.mark.parametrize("n", [3, 100, 5_000, 10**6, 10**8])
def test_return_probability_in_heavy_traffic(n):
    # With equal rates and Poisson arrivals, the chain at arrivals has a known spectral measure.
    with mp.workdps(30):
        rho = mp.mpf(0.999)

        def density(x):  # of the eigenvalues x in (0, 4 rho / (1 + rho)**2)
            return mp.sqrt(4 * rho / x - (1 + rho) ** 2) / (2 * mp.pi * (1 - x))

        edge = 4 * rho / (1 + rho) ** 2
        points = [0] + [edge * (1 - mp.mpf(4) ** -k) for k in range(1, 16)] + [edge]
        exact = 1 - rho + mp.quad(lambda x: x**n * density(x), points).real
    queue = make("first", qlib.Exponential(mean=1), 1 / 0.999, 1 / 0.999)
    assert_allclose(queue.return_probability(n), float(exact), 1e-8)


def test_return_probability_with_a_large_sample_of_gaps():
    gaps = np.linspace(0, 2, 20_001)
    queue = make("first", qlib.Empirical(gaps), 1.01, 0.6)
    a, one = np.exp(-0.6 * gaps).mean(), (0.6 * (np.exp(-0.6 * gaps) - np.exp(-1.01 * gaps)) / 0.41).mean()
    assert_allclose(queue.return_probability([1, 2]), [1 - a, (1 - a) ** 2 + a * (1 - a - one)], 1e-10)
    uniform = make("first", stats.uniform(0, 2), 1.01, 0.6)
    assert_allclose(queue.return_probability(3000), uniform.return_probability(3000), 1e-3)


def test_return_probability_under_a_high_threshold():
    chain = Definition(150, 1.5, 1.0, 200)
    step = chain.with_atoms([1], [1])[0]
    queue = make(150, qlib.Deterministic(1), 1.5, 1.0)
    for n in 100, 10_000:
        assert_allclose(queue.return_probability(n), np.linalg.matrix_power(step, n)[0, 0], 1e-8)
    assert queue.return_probability(10**15) == queue.queue_length_at_arrivals().pmf(0)


@pytest.mark.parametrize(
    ("kind", "mu1"), [("first", 1e-12), ("setup", 1e-12), (3, 1e-6), (40, 0.3), (90, 0.7)]
)
def test_tiny_return_probabilities_keep_their_digits(kind, mu1):
    chain, n = Definition(kind, 2, mu1, 160), [1, 2, 3, 10, 40, 100, 155]
    phase = np.linalg.inv(np.eye(len(chain.states)) - chain.departures.T / 2).T
    step, law, exact = chain.arrival @ phase @ phase, np.eye(len(phase))[0], []
    for _ in range(1_000):
        exact.append(law[0])
        law = law @ step
    n += [] if isinstance(kind, str) or kind < 10 else [300, 999]  # the others need more room
    assert exact[n[-1]] < 1e-11
    assert_allclose(make(kind, ERLANG, 2, mu1).return_probability(n), np.array(exact)[n], 1e-9)


def test_a_tiny_return_probability_after_long_in_heavy_traffic_warns():
    with pytest.warns(qlib.AccuracyWarning, match="the return probability at 20000 may be off"):
        make(40, ERLANG, 1.001, 0.3).return_probability(20_000)


@given(
    kind=st.sampled_from([*KINDS, 40]),
    gap=st.sampled_from(
        [lambda unit: stats.lognorm(1, scale=unit), lambda unit: stats.lomax(1.7, scale=unit)]
    ),
    mu=st.floats(0.75, 50),
    mu1=st.floats(0.01, 100),
    unit=st.sampled_from([1e-12, 1e9]),
)
def test_laws_sum_to_one_obey_little_and_ignore_the_unit(kind, gap, mu, mu1, unit):
    queue, scaled = make(kind, gap(1), mu, mu1), make(kind, gap(unit), mu / unit, mu1 / unit)
    for name in "queue_length", "queue_length_at_arrivals":
        law = getattr(queue, name)()
        assert_allclose(law.cdf(3) + law.sf(3), 1, 1e-10)
        assert_allclose(getattr(scaled, name)().mean(), law.mean(), 1e-9)
    present = queue.queue_length()
    serving = queue.load() if kind == "setup" else present.sf(0)
    assert_allclose(scaled.waiting_time().mean() / gap(unit).mean(), present.mean() - serving, 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_an_unstable_queue_is_refused_however_fast_the_other_rate(kind):
    queue = make(kind, ERLANG, 1, 50)
    for ask in queue.queue_length, queue.waiting_time, lambda: queue.simulate(10):
        with pytest.raises(
            qlib.UnstableQueueError, match="service_rate must exceed the arrival rate 1, got 1"
        ):
            ask()
    assert queue.sample_path(5, rng=0).times[-1] == 5


@pytest.mark.parametrize(("gap", "mu"), [(ERLANG, 1 + 1e-10), (stats.lomax(1.02, scale=0.02), 1.001)])
def test_the_edge_of_stability_warns(gap, mu):
    with pytest.warns(qlib.AccuracyWarning, match="too near instability"):
        make("first", gap, mu, 1).delta()


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"interarrival": 2.0}, TypeError),
        ({"interarrival": stats.norm()}, ValueError),
        ({"service_rate": np.nan}, ValueError),
        ({"service_rate": "2"}, TypeError),
        ({"short_queue_rate": 0}, ValueError),
        ({"short_queue_rate": 1e-200}, ValueError),
        ({"threshold": 0}, ValueError),
        ({"threshold": 2.5}, ValueError),
        ({"threshold": 10**9}, ValueError),
    ],
)
def test_bad_parameters_are_named(change, error):
    with pytest.raises(error, match=f"{next(iter(change))} must"):
        dataclasses.replace(make(3, ERLANG, 1.5, 0.6), **change)


def test_bad_questions_are_named():
    queue = make("first", stats.gamma(2, scale=0.5), 1.5, 0.6)
    assert (
        repr(queue) == "FirstServiceQueue(interarrival=gamma(2, scale=0.5), service_rate=1.5, first_rate=0.6)"
    )
    for n in -1, 2.5, np.inf, [1, np.nan]:
        with pytest.raises(ValueError, match=r"^n.* must"):
            queue.return_probability(n)
    with pytest.raises(TypeError, match="exceptional must be True or False, got 2"):
        queue.joint_probability(1, exceptional=2)
