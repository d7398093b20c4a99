"""Plug-ins, seeds, parallel work, the cache, progress and interruption."""

import io
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import exptests as et
from exptests._calibration import simulation, sources
from exptests._work import progress as bars
from exptests._work import tasks
from exptests._work.cache import Cache
from tests import designs
from tests.helpers import MomentTest, assert_size, monte_carlo_error, quick
from tests.studies.sizes import fit_sizes


class WeibullSampler(et.NullSampler):
    def __init__(self, shape=1.0):
        self.shape = shape

    def draw(self, size, rng):
        return rng.weibull(self.shape, (size, self.sample_.n_obs))


class MidPBootstrap(et.Bootstrapper):
    def resample(self, simulation):
        return np.append(simulation.draw(50), simulation.draw(49))

    def pvalue(self, n_extreme, n_resamples):
        return (n_extreme + 0.5) / (n_resamples + 1)


@pytest.fixture
def x(rng):
    return rng.exponential(size=40)


@pytest.fixture
def simulated(monkeypatch):
    """An empty cache, and the list of the sample sizes of the batches drawn since."""
    sizes, draw = [], sources.sorted_exponentials
    monkeypatch.setattr(simulation, "CACHE", Cache(2**20))
    monkeypatch.setattr(
        sources, "sorted_exponentials", lambda *given: sizes.append(given[1]) or draw(*given)
    )
    return sizes


def test_a_users_test_gets_everything(rng):
    data = designs.rounded(designs.delayed_entry, 0.25)(rng, 60)
    # The second moment is monotone in Shapiro and Wilk's statistic.
    ours, twin = (
        kind(resolution=0.25, **quick()).fit(**data).result_.pvalue
        for kind in (MomentTest, et.ShapiroWilkTest)
    )
    assert ours == twin
    suite = et.GoFSuite([MomentTest(order=3), et.GiniTest()], **quick())
    check = et.CoxSnellAdapter(suite).fit(**designs.regression(rng, 50, "weibull"))
    assert list(check.result_.table.test) == ["MomentTest(order=3)", "GiniTest"]
    study = et.PowerStudy([MomentTest()], {"W": stats.weibull_min(2)}, 30, n_replications=200)
    assert study.set_params(random_state=0).run().table.power[0] > 0.9


def test_a_users_sampler_sets_the_null(rng):
    x = rng.weibull(3, 50)
    test = et.GiniTest(null_sampler=WeibullSampler(), **quick())
    assert test.fit(x).result_.pvalue == 1 / 200
    null = test.set_params(null_sampler__shape=3).fit(x).result_.null_distribution
    assert null.mean() == pytest.approx(1 - 2 ** (-1 / 3), abs=4 * null.std() / np.sqrt(199))
    assert "WeibullSampler" in test.result_.method
    assert not hasattr(test.null_sampler, "sample_")


def test_a_users_bootstrapper_sets_the_draws_and_the_rule(x):
    result = et.KolmogorovSmirnovTest(bootstrapper=MidPBootstrap(), random_state=0).fit(x).result_
    assert np.unique(result.null_distribution).size == 99
    assert result.pvalue == (np.sum(result.null_distribution >= result.statistic) + 0.5) / 100


def broken(base, **methods):
    return type("Broken", (base,), methods)()


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (broken(et.GoFTest, batch_statistic=lambda self, y: y.max()), "one value for each row"),
        (broken(et.GoFTest, batch_statistic=lambda self, y: y.sort()), "read-only"),
        (broken(MomentTest, tail="right"), "Broken.tail='right'"),
        (MomentTest(null_sampler=broken(et.NullSampler, draw=lambda *_: np.ones(3))), "shape"),
        (MomentTest(bootstrapper=broken(et.Bootstrapper, resample=lambda *_: [])), "no null"),
        (MomentTest(bootstrapper=broken(MidPBootstrap, pvalue=lambda *_: 0)), "above 0"),
    ],
)
def test_faulty_plug_ins_are_named(test, message, x):
    with pytest.raises(ValueError, match=message):
        test.fit(x)


def test_nested_parameters():
    test = et.ConditionalMomentTest(a=0.25).set_params(bootstrapper__n_resamples=99)
    assert clone(test).get_params()["bootstrapper__n_resamples"] == 99
    assert "a=0.25" in repr(test)
    assert et.ConditionalMomentTest().bootstrapper is None


@pytest.mark.parametrize("kind", [et.KolmogorovSmirnovTest, et.HenzeMeintanisTest, et.GoFSuite])
@pytest.mark.parametrize("design", [designs.complete, designs.random_censoring(0.2)])
def test_neither_n_jobs_nor_the_order_changes_a_result(kind, design, rng):
    data = design(rng, 400)

    def draws(n_jobs, step):
        # A generator, since an integer seed would be answered from the cache.
        options = {"random_state": np.random.default_rng(1)}
        test = kind(bootstrapper=et.ParametricBootstrap(2000, n_jobs), **options)
        return test.fit(**{k: v[::step] for k, v in data.items()}).result_.null_distribution

    np.testing.assert_array_equal(draws(None, 1), draws(2, -1))


def test_long_work_goes_to_processes_and_gives_the_same_draws(rng, monkeypatch):
    data = designs.random_censoring(0.2)(rng, 300)
    test = et.BaringhausHenzeTest(bootstrapper=et.ParametricBootstrap(9999, 2), random_state=0)
    draws = []
    for patience, in_processes in [(np.inf, False), (0, True)]:
        monkeypatch.setattr(tasks, "_SHORT_WORK_SECONDS", patience)
        workers = tasks.run_tasks(os.getpid, [()] * 4, 2, lambda _: None)
        assert (set(workers) != {os.getpid()}) == in_processes
        draws.append(test.fit(**data).result_.null_distribution)
    np.testing.assert_array_equal(*draws)


@pytest.mark.parametrize("make", [int, np.int64, np.random.default_rng, np.random.RandomState])
def test_kinds_of_seed(make, x):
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


def test_batches_are_bounded():
    shapes = []
    test = broken(MomentTest, batch_statistic=lambda self, y: shapes.append(y.size) or y[:, 0])
    test.set_params(**quick(2000)).fit(np.arange(1.0, 3000))
    assert max(shapes) <= 2**17 < sum(shapes)


def undefined_above(limit):
    return broken(
        MomentTest, batch_statistic=lambda _, y: np.where(y[:, 0] < limit, y[:, 0], np.nan)
    )


def test_undefined_resamples_are_redrawn_and_counted():
    # With n = 2 the smaller scaled value is uniform on (0, 1).
    result = undefined_above(0.8).set_params(**quick(4000)).fit([1, 9]).result_
    assert result.null_distribution.size == 4000
    assert "redrawn" in result.summary()
    share = result.n_redrawn / (4000 + result.n_redrawn)
    assert share == pytest.approx(0.2, abs=monte_carlo_error(0.2, 4000))


@pytest.mark.parametrize("limit", [0.3, 1e-6])
def test_undefined_resamples_that_dominate_are_an_error(limit):
    with pytest.raises(ValueError, match="undefined on most resamples"):
        undefined_above(limit).set_params(**quick(999)).fit([1e-9, 9])


@pytest.mark.parametrize("kind", [et.KolmogorovSmirnovTest, et.MoranTest])
def test_sequential_bootstrap_holds_its_size_with_few_draws(kind, rng):
    used = []

    def fit(rng):
        test = kind(bootstrapper=et.SequentialBootstrap(399, n_extreme=5), random_state=rng)
        result = test.fit(rng.exponential(size=15)).result_
        used.append(result.null_distribution.size)
        low, high = result._law.tail.acceptance(result.critical_value())
        assert result.reject() == (not low <= result.statistic <= high)
        return result.pvalue

    sizes, _, _, count = fit_sizes(fit, 3000, rng)
    assert_size(sizes[0], count)
    assert np.mean(used) < 100


def test_sequential_bootstrap_goes_to_the_end_on_a_clear_rejection():
    test = et.KolmogorovSmirnovTest(bootstrapper=et.SequentialBootstrap(999), random_state=0)
    assert test.fit(range(100, 120)).result_.pvalue == 0.001


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "patience", "shown"),
    [
        (Terminal, "auto", 0, True),
        (Terminal, "auto", 1e6, False),
        (Terminal, False, 0, False),
        (io.StringIO, "auto", 0, False),
        (io.StringIO, True, 1e6, True),
    ],
)
def test_progress_bar(stream, progress, patience, shown, x, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(bars, "_PATIENCE_SECONDS", patience)
    et.KlarTest(bootstrapper=et.ParametricBootstrap(99, progress=progress)).fit(x)
    assert ("resamples" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize(
    ("n_jobs", "patience", "most"),
    # Worker processes can run far ahead of the results that have come back.
    [(None, 0, 2_000_000), (2, np.inf, 2_000_000), (2, 0, 5_000_000)],
    ids=["serial", "threads", "processes"],
)
@pytest.mark.filterwarnings("ignore:.*tasks.*(cancelled|not used):UserWarning")
def test_ctrl_c_stops_the_work_and_leaves_no_result(
    n_jobs, patience, most, x, monkeypatch, tmp_path
):
    tally, done = tmp_path / "tally", []

    def statistic(self, y):
        # A file, since worker processes share no memory.
        with tally.open("a") as file:
            print(len(y), file=file)
        return y[:, 0]

    def advance(bar, amount):
        done.append(amount)
        if len(done) == 3:
            signal.raise_signal(signal.SIGINT)

    test = broken(MomentTest, batch_statistic=statistic).set_params(**quick()).fit(x)
    test.set_params(bootstrapper=et.ParametricBootstrap(10_000_000, n_jobs))
    monkeypatch.setattr(tasks, "_SHORT_WORK_SECONDS", patience)
    monkeypatch.setattr(bars.ProgressBar, "advance", advance)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        test.fit(x)
    signal.signal(signal.SIGINT, previous)
    assert np.loadtxt(tally).sum() < most
    assert not hasattr(test, "result_")
