"""The runner carries out plans for statistics that it has never seen."""

from dataclasses import replace

import numpy as np
import pandas as pd

from exptests._data.censoring import CensoringTransform
from exptests._data.read_record import read_record
from exptests._models.fit_model import fit_model
from exptests._pvalues.problem import Problem
from exptests._pvalues.statistic import Settings, Statistic, Traits, suite_statistic
from exptests._statistics.procedure import solve
from exptests._work.seeds import Seed
from tests.helpers import quick


class UnitByUnit(CensoringTransform):
    def prepare(self, batch):
        return [(np.ones(len(batch.times), bool), batch)]


def score_tests(rng, square):
    """The scores for a missing square and a missing cube in a Weibull model, as one result."""
    x, settings = rng.normal(size=80), Settings(**quick(39, rng))
    times = rng.weibull(1.5, 80) * np.exp(-(0.5 * x + square * x**2) / 1.5)
    model = fit_model("weibull", pd.DataFrame({"x": x}), read_record(times))
    problem = Problem.of_model(model, Seed.read(rng))
    x, traits = model.values[:, 0], Traits(transform=UnitByUnit("units", 80))

    def score(power):
        def evaluate(residuals):
            return (1 - residuals.times) @ x**power

        names = {"name": "score", "label": "score"}
        return Statistic(**names, evaluate=evaluate, identity=None, traits=traits, side="absolute")

    both = replace(suite_statistic("Scores", {"square": score(2), "cube": score(3)}), traits=traits)
    return solve(both, problem, settings)["result_"]


def test_a_models_scores_get_refits_and_adjusted_pvalues(rng):
    found = [score_tests(rng, 0.8) for _ in range(9)]
    assert np.median([result.table.pvalue[0] for result in found]) == 1 / 40
    assert found[0].method == "bootstrap (39 refits of the Weibull model), Westfall-Young minimum p"
