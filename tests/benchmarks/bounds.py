"""Resampled bounds, beside SurPyval's, which must be installed for this alone, and beside ours that
are not resampled.

python -m tests.benchmarks.bounds [quantile] [costly]
"""

from functools import partial

import numpy as np
import pandas as pd
import surpyval

import exptests as et
from tests.benchmarks.speed import RNG, costs, faster, main


def quantile():
    lives = RNG.weibull(1.5, 200)
    for name, limits in (("complete", np.inf), ("randomly censored", RNG.uniform(0, 2, 200))):
        times, events = np.minimum(lives, limits), lives <= limits
        check = et.ModelCheck(random_state=0).fit(None, times, events)
        for ours, theirs, repeats in (("likelihood", "lr", 7), ("bootstrap", "bootstrap", 3)):
            # Each call is given a new model, so that nothing comes from a cache.
            models = [surpyval.Weibull.fit(times, 1 - events) for _ in range(repeats)]
            faster(
                f'`quantile(0.1, method="{ours}")`, n = 200, {name}',
                lambda: check.quantile(0.1, method=ours),  # noqa: B023
                f'SurPyval\'s `"{theirs}"`',
                lambda: models.pop().quantile_cb(0.1, method=theirs),  # noqa: B023
                repeats=repeats,
            )


def costly():
    arms = pd.DataFrame({"arm": np.arange(620) % 2})
    five = pd.DataFrame(RNG.normal(size=(1000, 5)), columns=list("abcde"))
    one = pd.DataFrame({"x": RNG.normal(size=16_000)})
    for work, name, X, scale, age, units in [
        ("Generalised gamma, two arms", "gengamma", arms, 1.0, 0.5, arms[:2]),
        ("Weibull, five covariates, for its 1,000 rows", "weibull", five, 0.6, 0.5, five),
        ("Weibull, 16,000 rows", "weibull", one, 110.0, 1.0, one[:1]),
    ]:
        lives = scale * RNG.weibull(1.5, len(X)) * np.exp(0.3 * X.sum(axis=1))
        limits = RNG.uniform(0, 2, len(X))
        model = et.LifetimeModel(name).fit(X, np.minimum(lives, limits), lives <= limits)
        job = partial(model.survival, age, units)
        work = f"`survival`: {work}, {np.sum(lives <= limits)} failures"
        costs(work, job, "the likelihood ratio's", partial(job, method="likelihood"), 3)


if __name__ == "__main__":
    main(quantile, costly)
