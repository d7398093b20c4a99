"""The program that calls the library keeps its state, and never hangs."""

import multiprocessing
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import joblib
import lifelines
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from distributed import Client, LocalCluster
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.pipeline import make_pipeline

import exptests as et
from exptests._estimators import lifetime_model as estimator
from exptests._work import host
from exptests._work.cache import Cache
from exptests._work.host import PANDAS_LOCK
from exptests._work.tasks import run_tasks
from tests import designs
from tests.helpers import model_check, quick

pytestmark = pytest.mark.integration

PATIENCE_SECONDS = 120


@pytest.fixture
def df(rng):
    data = designs.regression(rng, 90, "weibull", 0.2)
    frame = pd.DataFrame(data.pop("X"), columns=["x", "arm"]).assign(**data)
    return frame.assign(ward=np.resize(list("abc"), 90))


def adapter(**options):
    return et.CoxSnellAdapter(et.OmnibusTest(**quick(19)), **options)


def starts_workers(n_jobs):
    """Whether work that is given n_jobs leaves this thread."""
    places = run_tasks(threading.get_ident, [()] * 6, n_jobs, lambda _: None)
    return set(places) != {threading.get_ident()}


def omnibus_pvalue(n, n_jobs):
    test = et.OmnibusTest(bootstrapper=et.ParametricBootstrap(n_jobs=n_jobs), random_state=0)
    return test.fit(np.random.default_rng(n).exponential(size=n)).result_.pvalue


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_a_task_of_a_users_loop_starts_no_more(backend):
    assert starts_workers(2)
    loop = joblib.Parallel(2, backend=backend)
    assert not any(loop(joblib.delayed(starts_workers)(n) for n in (None, 2, -1)))


def test_a_task_of_our_own_starts_no_more():
    assert run_tasks(starts_workers, [(2,)], None, lambda _: None) == [False]


def test_a_fit_on_the_multiprocessing_backend():
    with joblib.parallel_config(backend="multiprocessing"):
        parallel = et.GoFSuite(bootstrapper=et.ParametricBootstrap(30_000, 2))
        found = parallel.set_params(random_state=np.random.default_rng(0)).fit(range(1, 60)).result_
    serial = parallel.set_params(random_state=np.random.default_rng(0), bootstrapper__n_jobs=1)
    np.testing.assert_array_equal(
        found.null_distribution, serial.fit(range(1, 60)).result_.null_distribution
    )


def test_no_thread_waits_for_anothers_simulation():
    cache, both = Cache(2**20), threading.Barrier(2, timeout=PATIENCE_SECONDS)
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(lambda _: cache.get("key", lambda: (np.zeros(1), both.wait())), range(2))
        assert sorted(count for _, count in found) == [0, 1]


def test_dask_with_more_cells_than_workers(tmp_path):
    laws = {f"W{i}": stats.weibull_min(1.1 + i / 10) for i in range(8)}
    tests = [et.OmnibusTest(), et.KlarTest(a="auto")]
    study = et.PowerStudy(tests, laws, 50, n_replications=500, random_state=0)
    fits, found = [(n, n_jobs) for n in (200, 201, 202) for n_jobs in (None, 2)], []

    def run():
        with joblib.parallel_config(backend="dask"):
            found.append(study.run().table)
            found.append(joblib.Parallel()(joblib.delayed(omnibus_pvalue)(*fit) for fit in fits))
            found.append(joblib.Parallel()(joblib.delayed(starts_workers)(n) for n in (None, 2)))

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(PATIENCE_SECONDS)
    table, pvalues, nested = found
    pd.testing.assert_frame_equal(table, study.run().table, check_exact=True)
    assert pvalues == [omnibus_pvalue(*fit) for fit in fits]
    assert nested == [False, False]


def blas_threads():
    return [p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]


def test_the_blas_thread_count_is_never_touched():
    seen = []

    class Watcher(et.GoFTest):
        def batch_statistic(self, y):
            seen.append(blas_threads())
            return y[:, 0]

    with threadpoolctl.threadpool_limits(2):
        Watcher(**quick()).fit(range(1, 9))
        assert seen == [blas_threads()] * 2


def test_threads_beside_scikit_learn_leave_the_process_as_it_was(df, rng):
    points = rng.random((500, 3))

    def fit(seed):
        return adapter(formula="x + C(arm) + ward", random_state=seed).fit(df, "times", "events")

    fit(0)
    with threadpoolctl.threadpool_limits(2):
        threads, filters = blas_threads(), list(warnings.filters)
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(fit, range(30)))
            assert warnings.filters == filters
            running = [pool.submit(fit, seed) for seed in range(30)]
            while not running[-1].done():
                KMeans(3, n_init=1, random_state=0).fit(points)
        assert blas_threads() == threads


def test_the_warning_filters_are_swapped_by_one_thread_at_a_time(df, monkeypatch):
    def everything():
        for model in ("weibull", "cox"):
            check = adapter(model=model).fit(df, "times", "events")
            assert et.CoxSnellAdapter.from_fitted(check.model_, df, check.test).result_.summary()
            whole = model_check(model=model).fit(df, "times", "events")
            assert all([whole.result_._repr_html_(), whole.result_.to_dict()])
            assert len(whole.proportional_hazards()) < len(whole.residuals("schoenfeld"))
        adapter(model="cox", strata="ward", formula="bs(x, df=3)").fit(df, "times", "events")
        et.CoxSnellResiduals().fit_transform(df, "times", "events")
        result = et.GoFSuite(**quick(19)).fit(spans, df.events).result_
        assert all([result.summary(), result._repr_html_(), result.to_dict()])
        et.PowerStudy([et.GiniTest()], {"W": stats.gamma(2)}, 9, n_replications=9).run()

    spans, turns, enter = pd.to_timedelta(df.times, unit="D"), [], warnings.catch_warnings.__enter__
    everything()  # Imports swap them too, but Python makes those take turns.
    with monkeypatch.context() as patch:
        patch.setattr(
            warnings.catch_warnings,
            "__enter__",
            lambda self: turns.append(PANDAS_LOCK._is_owned()) or enter(self),
        )
        everything()
    assert set(turns) == {True}


@pytest.mark.parametrize(
    ("model", "n", "width"), [("weibull", 700, 12), ("weibull", 1500, 110), ("cox", 12_000, 1)]
)
def test_the_blas_thread_count_changes_draws_only_by_rounding(model, n, width, rng):
    X, times, draws = rng.normal(size=(n, width)), rng.exponential(size=n), []
    suite = et.GoFSuite([et.HenzeMeintanisTest(), et.ConditionalMomentKernelTest()], **quick(19))
    check = et.CoxSnellAdapter(suite, model=model).fit(X, times)
    for threads in (1, 2):
        with threadpoolctl.threadpool_limits(threads):
            batch = check._plot_data_.source().draw(2**16 // n, np.random.default_rng(0))
            y = np.sort(batch.times)
            draws.append([y, *(test._evaluate(y) for test in suite.tests)])
    for one, two in zip(*draws, strict=True):
        np.testing.assert_allclose(one, two, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("model", ["weibull", "cox"])
def test_the_same_holds_for_a_model_check(model, rng):
    X, times, draws = rng.normal(size=(2000, 8)), rng.exponential(size=2000), []
    for threads in (1, 2):
        with threadpoolctl.threadpool_limits(threads):
            check = model_check(model=model, method="bootstrap").fit(X, times)
            draws.append(check.result_.null_distribution)
    np.testing.assert_allclose(*draws, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("model", ["weibull", "cox"])
def test_showing_an_adapter_builds_no_lifelines_model(model, df, monkeypatch):
    built = []
    monkeypatch.setattr(estimator, "_build_fitter", lambda *_: built.append(1))
    check = adapter(model=model)
    for _ in ("unfitted", "fitted"):
        for shown in (check, make_pipeline(check)):
            assert "CoxSnellAdapter" in shown._repr_mimebundle_()["text/html"]
            assert "fit" in dir(shown)
        check.fit(df, "times", "events")
    assert not built


def test_showing_an_adapter_with_a_lifelines_model(df):
    df = df.drop(columns="ward")
    check = et.CoxSnellAdapter.from_fitted(
        lifelines.CoxPHFitter().fit(df, "times", "events"), df, et.GiniTest(**quick(19))
    )
    assert "model_" in dir(check)
    assert "CoxSnellAdapter" in check._repr_html_()


def test_showing_an_adapter_does_not_import_lifelines():
    code = (
        "import sys, exptests as et;"
        "et.CoxSnellAdapter().fit(et.datasets.load_ph_weibull(), 'time')._repr_html_();"
        "sys.exit('lifelines' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=PATIENCE_SECONDS).returncode == 0


def test_a_users_function_may_wait_for_threads_that_call_the_package(df):
    model = et.LifetimeModel(formula="x").fit(df, "times", "events")

    def curves(X, times):
        future = pool.submit(model.predict_survival_function, X, times)
        return future.result(PATIENCE_SECONDS).to_numpy().T

    with ThreadPoolExecutor(1) as pool:
        check = et.PredictionCheck(curves, **quick()).fit(df, "times", "events")
    assert check.result_.n_obs == len(df)


def test_another_thread_can_fit_during_a_users_statistic_and_its_simulation():
    class Waiting(et.GoFTest):
        def batch_statistic(self, y):
            others.append(pool.submit(et.GiniTest().fit, range(1, 9)).result(PATIENCE_SECONDS))
            return y[:, 0]

    others = []
    with ThreadPoolExecutor(1) as pool:
        Waiting(**quick()).fit(range(1, 9))
    assert [other.result_.n_obs for other in others] == [8, 8]


def test_threads_may_compute_one_lazy_attribute_of_different_objects_at_once():
    class Lazy:
        @host.cached_property
        def arrival(self):
            return both.wait()

    both, objects = threading.Barrier(2, timeout=PATIENCE_SECONDS), [Lazy(), Lazy()]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda lazy: lazy.arrival, objects))
    assert sorted(found) == [0, 1]
    assert [lazy.arrival for lazy in objects] == found


def test_threads_can_resample_the_estimates_of_small_samples_at_once():
    code = """
from concurrent.futures import ThreadPoolExecutor
import exptests as et

def estimates(seed):
    table = et.datasets.load_ph_weibull().head(12).iloc[:, :2]
    return et.LifetimeModel(random_state=seed).fit(table, "time").estimates_

with ThreadPoolExecutor(2) as pool:
    for seed, found in enumerate(list(pool.map(estimates, range(4)))):
        assert found.equals(estimates(seed))
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=PATIENCE_SECONDS).returncode == 0


def test_the_callers_setting_for_floating_point_errors_is_kept_and_does_not_matter(df):
    with np.errstate(all="raise"):
        check = model_check(model="lognormal").fit(df, "times", "events")
        assert check.summary()
        assert set(np.geterr().values()) == {"raise"}
    assert (
        check.result_.pvalue
        == model_check(model="lognormal").fit(df, "times", "events").result_.pvalue
    )


def test_ctrl_c_while_waiting_for_another_threads_turn_stays_a_keyboard_interrupt(monkeypatch):
    lock, turns = threading.RLock(), iter([True])

    def acquire():
        if not next(turns, False):
            raise KeyboardInterrupt
        lock.acquire()

    monkeypatch.setattr(host, "PANDAS_LOCK", mock.Mock(acquire=acquire, release=lock.release))
    with pytest.raises(KeyboardInterrupt):
        et.GiniTest().fit(range(1, 9))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_process_that_is_forked_during_another_threads_call_can_fit():
    child = multiprocessing.get_context("fork").Process(
        target=et.GiniTest().fit, args=[range(1, 9)], daemon=True
    )
    with ThreadPoolExecutor(1) as other:
        other.submit(PANDAS_LOCK.acquire).result()
        child.start()
        other.submit(PANDAS_LOCK.release).result()
    child.join(PATIENCE_SECONDS)
    assert child.exitcode == 0
