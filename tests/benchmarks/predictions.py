"""PredictionCheck on 100,000 rows, beside scikit-survival's own predictions.

python -m tests.benchmarks.predictions [forest] [long_grid]
"""

from functools import partial

import exptests as et
from tests.benchmarks.speed import RNG, costs, main
from tests.helpers import structured
from tests.prediction_designs import Design


def _units(n):
    df = Design(n, columns=lambda rng, X: {f"x{i}": rng.normal(size=n) for i in range(7)}).draw(RNG)
    return df.drop(columns=["time", "event"]), structured(df.time, df.event)


def forest():
    from sksurv.ensemble import RandomSurvivalForest

    X, y = _units(100_000)
    for n_trees, n in ((100, 1000), (100, 100)):
        model = RandomSurvivalForest(n_trees, min_samples_leaf=15).fit(*_units(n))
        peer = partial(model.predict_survival_function, X, return_array=True)
        work = f"A forest of {n_trees} trees and {n:,} times"
        costs(work, partial(et.PredictionCheck(model).fit, X, y), "its prediction", peer, repeats=1)


def long_grid():
    """All the curves at once would take 16 GB, so the peer predicts 1,000 rows at a time."""
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    (X, y), model = _units(100_000), CoxPHSurvivalAnalysis().fit(*_units(20_000))

    def peer():
        for start in range(0, len(X), 1000):
            model.predict_survival_function(X[start : start + 1000], return_array=True)

    ours = partial(et.PredictionCheck(model).fit, X, y)
    costs("A Cox model of 20,000 times", ours, "its prediction, in batches", peer, repeats=1)


if __name__ == "__main__":
    main(forest, long_grid)
