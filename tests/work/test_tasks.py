"""Parallel work, progress and interruption."""

import io
import os
import signal
import sys

import numpy as np
import pytest

import exptests as et
from exptests._work import tasks
from tests import designs
from tests.helpers import MomentTest, broken, quick


@pytest.mark.parametrize(
    "test_class", [et.KolmogorovSmirnovTest, et.HenzeMeintanisTest, et.GoFSuite]
)
@pytest.mark.parametrize("design", [designs.complete, designs.random_censoring(0.2)])
def test_neither_n_jobs_nor_the_order_changes_a_result(test_class, design, rng):
    data = design(rng, 400)

    def draws(n_jobs, step):
        # A generator, since an integer seed would be answered from the cache.
        options = {"random_state": np.random.default_rng(1)}
        test = test_class(bootstrapper=et.ParametricBootstrap(2000, n_jobs), **options)
        return test.fit(**{k: v[::step] for k, v in data.items()}).result_.null_distribution

    np.testing.assert_array_equal(draws(None, 1), draws(2, -1))


@pytest.mark.integration
def test_long_work_goes_to_processes_and_gives_the_same_draws(rng, monkeypatch):
    data = designs.random_censoring(0.2)(rng, 300)
    test = et.BaringhausHenzeTest(bootstrapper=et.ParametricBootstrap(9999, 2), random_state=0)
    draws = []
    for max_thread_seconds, in_processes in [(np.inf, False), (0, True)]:
        monkeypatch.setattr(tasks, "_MAX_SECONDS_FOR_THREADS", max_thread_seconds)
        workers = tasks.run_tasks(os.getpid, [()] * 4, 2, lambda _: None)
        assert (set(workers) != {os.getpid()}) == in_processes
        draws.append(test.fit(**data).result_.null_distribution)
    np.testing.assert_array_equal(*draws)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "delay", "shown"),
    [
        (Terminal, "auto", 0, True),
        (Terminal, "auto", 1e6, False),
        (Terminal, False, 0, False),
        (io.StringIO, "auto", 0, False),
        (io.StringIO, True, 1e6, True),
    ],
)
def test_progress_bar(stream, progress, delay, shown, x, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(tasks, "_PROGRESS_DELAY_SECONDS", delay)
    et.KlarTest(bootstrapper=et.ParametricBootstrap(99, progress=progress)).fit(x)
    assert ("resamples" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize(
    ("n_jobs", "max_thread_seconds", "max_resamples"),
    # Worker processes can run far ahead of the results that have come back.
    [(None, 0, 2_000_000), (2, np.inf, 2_000_000), (2, 0, 5_000_000)],
    ids=["serial", "threads", "processes"],
)
@pytest.mark.filterwarnings("ignore:.*tasks.*(cancelled|not used):UserWarning")
@pytest.mark.integration
def test_ctrl_c_stops_the_work_and_leaves_no_result(
    n_jobs, max_thread_seconds, max_resamples, x, monkeypatch, tmp_path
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
    monkeypatch.setattr(tasks, "_MAX_SECONDS_FOR_THREADS", max_thread_seconds)
    monkeypatch.setattr(tasks.ProgressBar, "advance", advance)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        test.fit(x)
    signal.signal(signal.SIGINT, previous)
    assert np.loadtxt(tally).sum() < max_resamples
    assert not hasattr(test, "result_")
