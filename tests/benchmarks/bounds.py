"""The bounds on a B10 life, beside SurPyval 0.30, which must be installed for this alone.

python -m tests.benchmarks.bounds
"""

import numpy as np
import surpyval

import exptests as et
from tests.benchmarks.speed import RNG, faster, main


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


if __name__ == "__main__":
    main(quantile)
