"""Seeds, and the cache of what they gave."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import exptests as et
from exptests._resampling import simulation
from exptests._work.cache import Cache
from tests.helpers import MomentTest, quick


@pytest.fixture
def simulated(monkeypatch):
    """An empty cache, and the list of the sample sizes of the batches drawn since."""
    sizes, draw = [], simulation.sorted_exponentials
    monkeypatch.setattr(simulation, "CACHE", Cache(2**20))
    monkeypatch.setattr(
        simulation, "sorted_exponentials", lambda *given: sizes.append(given[1]) or draw(*given)
    )
    return sizes


@pytest.mark.parametrize("make", [int, np.int64, np.random.default_rng, np.random.RandomState])
def test_each_type_of_seed_is_reproducible(make, x):
    def draws(seed):
        return et.CramerVonMisesTest(**quick(seed=seed)).fit(x).result_.null_distribution

    np.testing.assert_array_equal(draws(make(1)), draws(make(1)))
    assert not np.array_equal(draws(make(1)), draws(make(2)))
    assert not np.array_equal(draws(None), draws(None))


def test_a_groupby_simulates_each_size_once_with_the_same_results(simulated, rng):
    samples = [rng.exponential(size=n) for n in (10, 20) * 20]

    def pvalue(x):
        return et.KlarTest(**quick()).fit(x).result_.pvalue

    cached = list(map(pvalue, samples[:2]))
    with ThreadPoolExecutor(4) as pool:
        cached += pool.map(pvalue, samples[2:])
    assert simulated == [10, 20]
    simulation.CACHE = Cache(0)
    assert list(map(pvalue, samples)) == cached
    assert len(simulated) == 42


def test_the_cache_tells_settings_apart(simulated, x):
    tests = [
        et.KlarTest(**quick()),
        et.KlarTest(a=2, **quick()),
        et.HenzeTest(**quick()),
        et.KlarTest(**quick(seed=1)),
        et.KlarTest(**quick(99)),
        *[MomentTest(**quick())] * 2,
    ]
    for test in tests:
        test.fit(x)
    assert len(simulated) == len(tests)


def test_cached_draws_cannot_be_changed(x):
    draws = et.KlarTest(**quick()).fit(x).result_.null_distribution
    with pytest.raises(ValueError, match="WRITEABLE"):
        draws.flags.writeable = True


def test_the_cache_drops_what_was_used_longest_ago():
    cache, made = Cache(25_000), []
    for key in "abacab":
        cache.get(key, lambda key=key: (made.append(key) or np.zeros(1000), 0))
    assert made == list("abcb")
