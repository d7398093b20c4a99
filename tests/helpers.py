import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest
from lifelines import datasets

import exptests as et
from exptests._pvalues import local_checks
from exptests._pvalues.problem import build_problem
from exptests._statistics.procedure import describe

ROOT = Path(__file__).parents[1]
# A correct method strays this many standard errors in one check of 16,000.
SIGMAS = 4
EVERY_TEST = [*et.all_tests(), et.OmnibusTest]
# As the peers and the papers take them.
AS_EXACT = {"resolution": None}
MONTHS = {"resolution": 1, "rounding": "up", "censored_times": "exact"}

LOCAL_CHECKS = set(local_checks.LOCAL_CHECKS)
allow_ties = pytest.mark.filterwarnings("ignore::exptests.TiesWarning")
allow_discreteness = pytest.mark.filterwarnings("ignore:This statistic takes few values")


@dataclasses.dataclass(eq=False, repr=False)
class MomentTest(et.GoFTest):
    """A test as a user would write it."""

    order: float = 2.0
    tail = "both"

    def batch_statistic(self, y):
        return (y**self.order).mean(axis=1)


def broken(base, **methods):
    return type("Broken", (base,), methods)()


def posed(test, times, events=None, entry=None, **more):
    """The problem that `test.fit` makes of these data."""
    statistic, settings = describe(test)
    return build_problem(
        {"times": times, "events": events, "entry": entry, **more}, settings, statistic
    )


def censored_forms(test):
    form = test._traits().censored
    return form.names if form else ()


def quick(n_resamples=199, seed=0):
    return {"bootstrapper": et.ParametricBootstrap(n_resamples), "random_state": seed}


def omnibus(n_resamples=19, seed=0, **options):
    return et.OmnibusTest(**quick(n_resamples, seed), **options)


def adapter(n_resamples=19, **options):
    return et.CoxSnellAdapter(omnibus(n_resamples), **options)


def model_check(n_resamples=19, **options):
    return et.ModelCheck(**quick(n_resamples) | options)


def monte_carlo_error(p, *runs):
    """The tolerance for a share p that these independent runs all estimate."""
    return SIGMAS * math.sqrt(p * (1 - p) * sum(1 / run for run in runs))


def assert_size(size, *runs):
    tolerance = monte_carlo_error(0.05, *runs)
    assert tolerance < 0.0225, "too few replications to tell a wrong size from 5%"
    assert size == pytest.approx(0.05, abs=tolerance)


def assert_printed_pvalue(result, printed, printed_runs=10_000):
    """`printed` is text, such as '0.079' or '<0.001'."""
    digits = printed.lstrip("<")
    value = float(digits)
    # A doubled tail has twice the error of that tail.
    tails = result._null.tail.multiplier
    share = max(value, result.pvalue) / tails
    tolerance = tails * monte_carlo_error(share, 9999, printed_runs)
    if printed.startswith("<"):
        assert result.pvalue < value + tolerance
    else:
        rounding = 0.5 * 10.0 ** -len(digits.split(".")[1])
        assert result.pvalue == pytest.approx(value, abs=tolerance + rounding)


def structured(times, events):
    """What scikit-survival's `Surv.from_arrays` makes."""
    return np.array(list(zip(events, times, strict=True)), [("event", bool), ("time", float)])


def survival_data(name):
    """One of lifelines' data sets with its rows shuffled, and its two outcome columns."""
    df = getattr(datasets, f"load_{name}")().dropna().sample(frac=1, random_state=0)
    columns = {"rossi": ("week", "arrest"), "lung": ("time", "status"), "larynx": ("time", "death")}
    return df, *columns[name]


def lifelines_residuals(model, df, duration):
    """The slow way: the diagonal of lifelines' table of every unit at every time."""
    table = model.predict_cumulative_hazard(df, times=np.unique(df[duration]))
    return np.array([table.loc[time, label] for label, time in df[duration].items()])
