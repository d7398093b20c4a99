"""What it costs to leave the rounding undeclared, beside the declared call on the same rows.

python -m tests.benchmarks.rounding [coarse] [fine]
"""

import itertools

import numpy as np
from scipy import stats

import exptests as et
from tests import field_designs as designs
from tests import process_designs
from tests.benchmarks.speed import RNG, SEEDS, main, seconds

N_SAMPLES = 8


def curves(X, times):
    return np.exp(-times / np.exp((X - [0, 0.5]) @ designs.EFFECTS)[:, None])


# Each estimator, with the true distribution and whether there are covariates.
CALLS = {
    "`HazardShapeTest`": (et.HazardShapeTest, stats.expon(), False),
    "`ModelCheck`": (et.ModelCheck, stats.weibull_min(1.5), True),
    "`PredictionCheck`": (lambda **own: et.PredictionCheck(curves, **own), stats.expon(), True),
}


def ratio(name, kind, samples, declared):
    """Resampling stops sooner at a larger p-value, so the time is that of several samples."""

    def job(options):
        return lambda: [kind(**options, random_state=next(SEEDS)).fit(**one) for one in samples]

    own, other = np.divide(seconds(job({}), job(declared), repeats=1), len(samples))
    print(f"| {name} | {own:.3g} s | declared | {other:.3g} s | {own / other:.2f} | |", flush=True)


def coarse():
    ways = "complete", "exact censoring", "rounded censoring", "rounded entry"
    for name, way, n in itertools.product(CALLS, ways, (300, 3000)):
        kind, law, covariates = CALLS[name]
        for direction in ("up", "down"):
            draw, declared = designs.RECORDINGS[way](0.1, direction)
            samples = [draw(RNG, n, law, covariates) for _ in range(N_SAMPLES)]
            ratio(f"{name}, {way}, {direction}, n = {n:,}", kind, samples, declared)
    for k, (direction, how) in itertools.product(
        (1, 300), {"up": np.ceil, "down": np.floor}.items()
    ):
        draw = process_designs.in_months(k, 6 if k > 1 else 200, how)(1.0)
        samples, declared = [draw(RNG)[0] for _ in range(N_SAMPLES)], {"rounding": direction}
        ratio(f"`ProcessCheck`, {k} systems, {direction}", et.ProcessCheck, samples, declared)


def fine():
    """Exact times, and a step that cannot matter, beside resolution=None."""
    for (name, (kind, law, covariates)), step in itertools.product(CALLS.items(), (1e-12, 1e-3)):
        draw = designs.rounded(step, "up")[0]
        samples = [draw(RNG, 300, law, covariates) for _ in range(N_SAMPLES)]
        ratio(f"{name}, a step of {step:g}", kind, samples, {"resolution": None})


if __name__ == "__main__":
    main(coarse, fine)
