"""The choice of method, row by row as the manual gives it."""

import re

import numpy as np
import pandas as pd
import pytest

import exptests as et
from exptests._models.fit_model import fit_model
from exptests._pvalues.plan import break_ties, make_plan
from exptests._pvalues.problem import Problem
from exptests._resampling.simulation import Simulation, Source
from exptests._statistics.procedure import describe
from tests import designs
from tests.helpers import ROOT, posed, quick

KS, NDSE = et.KolmogorovSmirnovTest, et.SurvivalExtropyTest
PLANNED = et.TypeIICensoringSampler()
# Each row of the manual, with cases that must reach it: a test, the kind of data, and their size.
ROWS = {
    "of a fit's residuals": [(KS(), "residuals", 501)],
    "at n = 1,000": [(KS(resolution=0.5), "rounded", 2001)],
    "refits of the": [(et.GiniTest(), "residuals", 10_001), (KS(), "residuals", 500)],
    "resamples from": [(et.GiniTest(null_sampler=PLANNED), "complete", 10_001)],
    "asymptotic (normal limit)": [(NDSE(censoring="ipcw", method="asymptotic"), "censored", 30)],
    "RandomCensoringSampler": [(NDSE(censoring="ipcw"), "censored", 20_000)],
    "recorded as the data were": [
        (KS(resolution=0.5), "rounded", 2000),
        (et.GiniTest(resolution=0.5), "rounded", 10_000),
        (et.GiniTest(resolution=0.5, method="bootstrap"), "rounded", 10_001),
    ],
    "asymptotic (limit distribution)": [
        (et.GiniTest(resolution=0.5), "rounded", 10_001),
        (et.GiniTest(method="asymptotic"), "censored", 30),
        (et.GiniTest(), "complete", 10_001),
        (et.RossbergTest(), "complete", 501),
    ],
    "exact distribution": [
        (et.GiniTest(), "complete", 10_000),
        (et.GiniTest(method="exact"), "complete", 10_001),
        (et.HarrisTest(), "complete", 10_001),
        (et.HarrisTest(resolution=0.5), "rounded", 10_001),
        (NDSE(censoring="ipcw"), "complete", 30),
    ],
    "limit distribution, simulated": [(KS(), "complete", 10_001), (KS(), "censored", 20_000)],
    "ExponentialSampler": [
        (KS(), "complete", 10_000),
        (KS(method="bootstrap"), "complete", 10_001),
        (et.GiniTest(method="bootstrap"), "censored", 30),
        (et.WeightedKSTest(), "complete", 10_001),
        (et.GoFSuite([et.GiniTest()]), "complete", 10_001),
    ],
}


def plan_for(test, kind, n, rng):
    statistic, settings = describe(test)
    design = designs.random_censoring(0.2) if kind == "censored" else designs.complete
    design = designs.rounded(design, 0.5) if kind == "rounded" else design
    problem = break_ties(statistic, posed(test, **design(rng, n)), settings)
    if kind == "residuals":
        no_covariates = pd.DataFrame(index=range(n))
        problem = Problem.of_model(
            fit_model("weibull", no_covariates, problem.record), problem.seed
        )
    return make_plan(statistic, problem, settings)


@pytest.mark.parametrize(("words", "case"), [(k, case) for k in ROWS for case in ROWS[k]])
def test_each_row_is_reached_without_a_draw(words, case, rng, monkeypatch):
    monkeypatch.delattr(Simulation, "draw")
    plan = plan_for(*case, rng)
    assert words in plan.method
    assert isinstance(plan.null, Source) == ("{n_draws" in plan.method)


def test_the_manual_has_the_same_rows_in_the_same_order():
    page = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    section = page.split("## How the p-value is found")[1].split("\n## ")[0]
    shown = re.findall(r"\| `([^`]*)` \|$", section, re.M)
    assert all(words in text for words, text in zip(ROWS, shown, strict=True))


def test_a_sampler_promises_standard_draws_only_if_it_is_the_built_in_one(rng):
    class Subclass(et.ExponentialSampler):
        def draw(self, size, rng):
            return np.sqrt(super().draw(size, rng).times)

    samplers = [None, et.ExponentialSampler(), Subclass(), PLANNED]
    plans = [plan_for(KS(null_sampler=sampler), "complete", 30, rng) for sampler in samplers]
    assert [plan.source.is_standard_exponential for plan in plans] == [True, True, False, False]
    assert [plan.source.is_of_stated_null for plan in plans] == [True, True, False, True]


def test_a_small_study_that_stops_at_a_set_time_gets_no_caution(rng):
    lives = rng.exponential(size=30)
    result = KS(**quick()).fit(lives.clip(max=1.5), lives < 1.5).result_
    assert not result.notes
    assert not result.warnings
