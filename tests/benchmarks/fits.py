"""The fit of a model alone, beside that of lifelines.

python -m tests.benchmarks.fits
"""

import itertools
import warnings
from functools import partial

import lifelines
import numpy as np
import pandas as pd

import exptests as et
from tests.benchmarks.speed import RNG, faster, main

REGRESSIONS = {
    "weibull": lifelines.WeibullAFTFitter,
    "lognormal": lifelines.LogNormalAFTFitter,
    "cox": lifelines.CoxPHFitter,
}
PLAIN = {"weibull": lifelines.WeibullFitter, "exponential": lifelines.ExponentialFitter}


def table(n, step):
    frame = pd.DataFrame(RNG.normal(size=(n, 5))).add_prefix("x")
    lives, limits = RNG.weibull(1.5, n) * np.exp(frame.x0 / 2), RNG.uniform(0, 3, n)
    times = np.minimum(lives, limits)
    return frame.assign(time=np.ceil(times / step) if step else times, event=lives <= limits)


def fits():
    warnings.simplefilter("ignore")
    for n, step in itertools.product((100, 3000, 100_000), (None, 0.05)):
        frame = table(n, step)
        jobs = [
            (name, kind, "5 covariates", (frame, "time", "event"))
            for name, kind in REGRESSIONS.items()
        ]
        jobs += [
            (name, kind, "no covariates", (frame.time, frame.event)) for name, kind in PLAIN.items()
        ]
        for name, kind, covariates, data in jobs:
            faster(
                f"{name}, {covariates}, n = {n:,}, {'rounded' if step else 'exact'}",
                partial(et.LifetimeModel(name).fit, *data),
                f"`{kind.__name__}`",
                lambda kind=kind, data=data: kind().fit(*data),
                repeats=3,
            )


if __name__ == "__main__":
    main(fits)
