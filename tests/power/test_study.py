"""Power studies: the papers' tables, censoring schemes, clusters and resuming."""

import os
import subprocess
import sys
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import exptests as et
from examples import papers, reproduce_power_tables
from exptests._power import study as study_module
from exptests._power.cell import CensoringScheme
from tests.helpers import ROOT, MomentTest, assert_size, monte_carlo_error, quick
from tests.studies.hazards import Mixture

LAWS = {"null": stats.expon(), "rising": stats.weibull_min(1.4), "falling": stats.gamma(0.6)}


def study(**changes):
    tests = {"KS": et.KolmogorovSmirnovTest(), "G": et.GiniTest()}
    return et.PowerStudy(tests, LAWS, [20, 40], n_replications=500, random_state=0).set_params(
        **changes
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "rows"),
    [
        ("smuts2019", "n == 20 and alternative in ['EG(0.8)', 'EL(0.2)', 'PW(1)', 'Gamma(0.7)']"),
        ("bothma2020", "n == 50 and censored_fraction == 0.2 and alternative == 'Chi2(3)'"),
        ("kandpal2024", "n == 10 and alternative in ['W(2)', 'Gamma(5)', 'LNmu(0.4)']"),
        ("wylupek2025", "alternative in ['W(0.8)', 'LN(1)', 'Cos(-0.8)', 'Cos(0.9)']"),
    ],
)
def test_a_part_of_each_papers_table(paper, rows):
    printed = papers.table(f"{paper}_power").query(rows)
    cells = reproduce_power_tables.simulate(paper, printed, 10_000)
    assert len(cells) == len(printed) > 10
    distance = cells.difference[~reproduce_power_tables.misprinted(cells)].abs()
    assert distance.mean() <= 0.015


def test_stability_is_the_talks():
    table = papers.table("wylupek2025_power")
    printed = papers.table("wylupek2025_stability").set_index("test").stability
    # Both the powers and their ratios are printed to two decimals.
    assert (et.PowerResult(table, 0.05).stability() - printed).abs().max() < 0.03


@pytest.mark.filterwarnings("ignore:.*far too early")
def test_the_table_is_tidy_and_its_power_is_that_of_fit(rng):
    table = study(censoring=("uniform", 0.3), n_replications=4000).run().table
    settings = ["test", "alternative", "n", "censoring", "censored_fraction"]
    assert list(table) == [*settings, "power", "stderr"]
    assert len(table) == 12
    np.testing.assert_allclose(table.stderr**2, table.power * (1 - table.power) / 4000)
    cells = table.set_index(["test", "alternative", "n"]).power
    assert_size(cells["G", "null", 40], 4000)
    limits = CensoringScheme("uniform", 0.3).distribution(LAWS["falling"])
    for name, test in [("G", et.GiniTest()), ("KS", et.KolmogorovSmirnovTest(**quick(199, rng)))]:
        x, c = (
            distribution.rvs((600, 40), random_state=rng)
            for distribution in (LAWS["falling"], limits)
        )
        share = np.mean(
            [test.fit(*row).result_.reject() for row in zip(np.fmin(x, c), x <= c, strict=True)]
        )
        assert cells[name, "falling", 40] == pytest.approx(
            share, abs=monte_carlo_error(share, 600, 2000)
        )


def test_all_tests_see_the_same_samples_whatever_else_is_run():
    whole = study(tests={"a": et.KlarTest(), "b": et.KlarTest()}).run().table
    part = study(tests={"a": et.KlarTest()}, sample_sizes=40).run().table
    assert list(whole.power[::2]) == list(whole.power[1::2])
    assert list(whole.query("test == 'a' and n == 40").power) == list(part.power)


@pytest.mark.parametrize("family", ["exponential", "uniform", "lindley"])
@pytest.mark.parametrize(
    "distribution", [stats.lognorm(1.5), stats.beta(0.5, 1), stats.expon(scale=1e6)]
)
def test_a_scheme_censors_its_target_fraction(family, distribution, rng):
    lifetimes, limits = (
        d.rvs(50_000, random_state=rng)
        for d in (distribution, CensoringScheme(family, 0.3).distribution(distribution))
    )
    assert np.mean(limits < lifetimes) == pytest.approx(0.3, abs=monte_carlo_error(0.3, 50_000))


def test_undefined_statistics_are_reported():
    with pytest.warns(et.ExpTestsWarning, match=r"undefined.*sample_sizes"):
        study(sample_sizes=4, censoring=("uniform", 0.6)).run()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tests": {}}, "tests="),
        ({"tests": [et.GiniTest(resolution=1)]}, "has a resolution"),
        ({"tests": [et.KlarTest(method="exact")]}, "lacks"),
        ({"alternatives": [stats.expon()]}, "alternatives is not a dict"),
        ({"alternatives": {"normal": stats.norm()}}, r"alternatives\['normal'\]"),
        ({"alternatives": {"bare": stats.gamma}}, r"alternatives\['bare'\]"),
        ({"alternatives": {"invalid": stats.gamma(-1)}}, r"alternatives\['invalid'\]"),
        ({"sample_sizes": []}, "sample_sizes"),
        ({"sample_sizes": [20.5]}, "sample_sizes"),
        ({"censoring": 0.3}, "censoring=0.3"),
        ({"censoring": ("normal", 0.3)}, "censoring family"),
        ({"censoring": ("uniform", 30)}, "censoring fraction"),
        ({"alpha": 5}, "alpha=5"),
        ({"n_replications": 10**9}, "n_replications=.*limit"),
    ],
)
def test_bad_studies(changes, message):
    with pytest.raises(ValueError, match=message):
        study(**changes).run()


@pytest.mark.slow
def test_required_sample_size_reaches_the_power(rng):
    n = et.required_sample_size(et.GiniTest(), LAWS["rising"], 0.9, random_state=0)
    found = study(tests=[et.GiniTest()], sample_sizes=n, n_replications=10_000).run().table
    assert found.power[1] == pytest.approx(0.9, abs=monte_carlo_error(0.9, 10_000, 10_000))
    options = {"n_replications": 1000, "random_state": 0}
    censored = {"censoring": ("uniform", 0.4)} | options
    assert et.required_sample_size(et.GiniTest(), LAWS["rising"], 0.9, **censored) > 1.3 * n
    with pytest.raises(ValueError, match="not reached by max_n=100"):
        et.required_sample_size(et.GiniTest(), LAWS["null"], max_n=100, **options)


@pytest.mark.integration
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_every_backend_gives_the_same_table(backend):
    options = {"censoring": [("lindley", 0.2), ("uniform", 0.1)]}
    with joblib.parallel_config(backend=backend):
        serial, parallel = (study(n_jobs=n, **options).run().table for n in (1, 2))
    pd.testing.assert_frame_equal(serial, parallel, check_exact=True)


class Fatal:
    """A distribution whose first use on a worker ends that worker's process."""

    def __init__(self, mark):
        self.mark, self.caller = mark, os.getpid()

    def rvs(self, size, random_state):
        if os.getpid() != self.caller and not self.mark.exists():
            self.mark.touch()
            os._exit(1)
        return random_state.weibull(1.2, size)


@pytest.mark.integration
def test_a_dask_cluster_gives_the_same_table_also_when_it_loses_a_worker(tmp_path):
    fatal = Fatal(tmp_path / "lost")
    studies = [study(), study(alternatives=LAWS | {"fatal": fatal, "last": stats.lomax(3)})]
    serial = [power_study.run().table for power_study in studies]
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        for power_study, expected in zip(studies, serial, strict=True):
            pd.testing.assert_frame_equal(power_study.run().table, expected, check_exact=True)
    assert fatal.mark.exists()


@pytest.fixture
def cells_run(monkeypatch):
    cells, run_cell = [], study_module.run_cell
    monkeypatch.setattr(study_module, "run_cell", lambda *a: cells.append(a[1]) or run_cell(*a))
    return cells


def test_an_interrupted_study_resumes(tmp_path, cells_run, monkeypatch):
    counting = study_module.run_cell

    def interrupted(*arguments):
        if len(cells_run) == 4:
            raise KeyboardInterrupt
        return counting(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(study_module, "run_cell", interrupted)
        with pytest.raises(KeyboardInterrupt):
            study(memory=tmp_path).run()
    resumed = study(memory=joblib.Memory(str(tmp_path), verbose=0)).run().table
    assert len(cells_run) == 6
    pd.testing.assert_frame_equal(resumed, study().run().table, check_exact=True)


def test_a_damaged_cache_is_disposable(tmp_path):
    expected = study(memory=str(tmp_path)).run().table
    for path in tmp_path.rglob("output.pkl"):
        path.write_bytes(b"cut off")
    pd.testing.assert_frame_equal(study(memory=str(tmp_path)).run().table, expected)


@pytest.mark.integration
def test_the_cache_serves_another_process(tmp_path, cells_run):
    code = f"from {__name__} import *; study(memory=sys.argv[1], tests=[MomentTest()]).run()"
    subprocess.run([sys.executable, "-c", f"import sys; {code}", tmp_path], check=True, cwd=ROOT)
    study(memory=tmp_path, tests=[MomentTest()]).run()
    assert not cells_run


def test_the_cache_follows_an_edit_to_a_helper_or_a_global(tmp_path, cells_run):
    helpers = SimpleNamespace(statistic=lambda y: y[:, 0], draw=lambda rng, size: rng.random(size))
    test = type("Own", (et.GoFTest,), {"batch_statistic": lambda _, y: helpers.statistic(y)})()
    distribution = SimpleNamespace(rvs=lambda size, random_state: helpers.draw(random_state, size))
    edits = [
        ("statistic", lambda y: y[:, 0], 1),
        ("statistic", lambda y: y.min(axis=1), 0),  # Other code that does the same.
        ("statistic", lambda y: y.var(axis=1), 1),
        # Only where the null's samples go, and never the alternative's.
        ("statistic", lambda y: y.var(axis=1).clip(max=1.2), 1),
        ("draw", lambda rng, size: rng.random(size).clip(0.02), 1),
    ]
    for name, edit, recomputed in edits:
        setattr(helpers, name, edit)
        users_study = study(tests=[test], alternatives={"own": distribution}, sample_sizes=30)
        fresh = users_study.run().table
        cells_run.clear()
        pd.testing.assert_frame_equal(users_study.set_params(memory=tmp_path).run().table, fresh)
        assert len(cells_run) == recomputed


def test_a_study_sees_failures_that_stop():
    # A tenth fail at once; with uniform censoring, the rest then leave one by one.
    def ppf(q):
        return np.where(q < 0.1, q, 1e9)

    distribution = SimpleNamespace(
        ppf=ppf, rvs=lambda size, random_state: ppf(random_state.random(size))
    )
    tests = [et.OmnibusTest(), et.KolmogorovSmirnovTest()]
    cells = study(tests=tests, alternatives={"stops": distribution}, sample_sizes=200)
    assert cells.set_params(censoring=("uniform", 0.901)).run().table.power.min() > 0.95


def users_test(column):
    return type("Own", (et.GoFTest,), {"batch_statistic": lambda self, y: y[:, column]})()


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("alpha", 0.05, 0.1),
        ("n_replications", 500, 501),
        ("random_state", 0, 1),
        ("random_state", 0, None),
        ("censoring", ("uniform", 0.1), ("lindley", 0.1)),
        ("censoring", ("uniform", 0.1), ("uniform", 0.2)),
        ("tests", {"t": et.KlarTest()}, {"t": et.KlarTest(a=2)}),
        ("tests", {"t": et.KlarTest()}, {"t": et.HenzeTest()}),
        ("tests", {"t": users_test(0)}, {"t": users_test(-1)}),
        ("alternatives", {"a": stats.gamma(2)}, {"a": stats.gamma(3)}),
        ("alternatives", {"a": stats.gamma(2)}, {"a": stats.gamma(2, loc=1)}),
        ("alternatives", {"a": stats.gamma(2)}, {"a": stats.lomax(2)}),
        ("alternatives", *({"a": stats.rv_histogram((h, [0, 1, 2]))()} for h in ([1, 2], [2, 1]))),
        ("alternatives", *({"a": et.distributions.cosine_hazard(t)} for t in (0.5, -0.5))),
        ("tests", {"t": MomentTest(order=2)}, {"t": MomentTest(order=3)}),
        (
            "alternatives",
            {"a": Mixture(0.5, LAWS["null"], stats.gamma(2))},
            {"a": Mixture(0.5, LAWS["null"], stats.gamma(3))},
        ),
    ],
)
def test_the_cache_is_never_reused_for_other_settings(name, first, second, tmp_path, cells_run):
    def run(value):
        cells_run.clear()
        study(memory=tmp_path, alternatives={"a": stats.gamma(2)}).set_params(**{name: value}).run()
        return len(cells_run)

    assert [run(first), run(first), run(second)] == [2, 0, 2]
