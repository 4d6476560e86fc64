import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture
def coverage():
    """Assert that 95% intervals cover exact means for at least 87 of 100 seeds.

    ``coverage(model, "workload", "waiting_time")`` simulates 200,000 customers a seed and compares each
    named law's interval with the model's own mean, or with ``exact={name: mean}``. A true 95% interval fails
    once in 2,000 tries.
    """

    def check(model, *laws, exact=None):
        means = exact or {name: getattr(model, name)().mean() for name in laws}
        assert means
        hits = dict.fromkeys(means, 0)
        for seed in range(100):
            run = model.simulate(200_000, rng=seed)
            for name, mean in means.items():
                low, high = getattr(run, name)().mean_interval()
                assert high - low < mean, "an interval this wide would cover anything"
                hits[name] += low <= mean <= high
        assert min(hits.values()) >= 87, hits
        return hits

    return check
