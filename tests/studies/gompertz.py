"""The size and the power of the Gompertz model's checks.

python -m tests.studies.gompertz [size small power] [--scale 0.1]
"""

import itertools
import sys
from functools import partial

import pandas as pd

from tests import gompertz_designs as designs
from tests.studies.model_check import results, sizes
from tests.studies.tables import MISSES, judge, main, markdown, percent, run

SHAPES = 0.8, -0.8
# The units, whether they have covariates, and the samples.
COLUMNS = {"100, plain": (100, False, 2000), "100": (100, True, 1000), "2,000": (2000, True, 500)}
# About 50 of these units should never fail, so a sample in which all do is not of the model.
TRUNCATED = "complete", -0.8, "2,000"


def _size(rng, recording, shape, column, scale):
    n, covariates, count = COLUMNS[column]
    draw = partial(designs.RECORDINGS[recording], n=n, shape=shape, covariates=covariates)
    count = int(count * scale)
    size, _, _, fitted = sizes(results(draw, count, rng, 39, model="gompertz"))
    return size, fitted, count - fitted


def size(scale):
    rows = {}
    for (name, shape, column, _), (found, count, refused) in run(
        _size, list(itertools.product(designs.RECORDINGS, SHAPES, COLUMNS, [scale]))
    ).items():
        if (name, shape, column) != TRUNCATED:
            judge(f"{name}, {shape}, {column}", found, count)
        row = rows.setdefault((name, shape), {"Data": name, "Shape": shape})
        row[f"n = {column}"] = percent(found) + f" ({refused} refused)" * bool(refused)
    markdown("Size, %", rows.values())


def _small(rng, n, shape, scale):
    def draw(rng):
        return {"X": None, "times": designs.inverse_hazard(rng.exponential(size=n), shape)}, {}

    size, _, _, count = sizes(results(draw, int(2500 * scale), rng, 39, model="gompertz"))
    return size, count


def small(scale):
    found = run(_small, list(itertools.product((10, 20), (0.01, 2), [scale])))
    for (n, shape, _), (size, count) in found.items():
        judge(f"n = {n}, {shape}", size, count)
    rows = [{"n": n, "Shape": shape, "Size": percent(v[0])} for (n, shape, _), v in found.items()]
    markdown("Size in small complete samples, %", rows)


def _power(rng, fault, shape, scale):
    draw = partial(designs.censored, n=300, shape=shape, fault=fault)
    found = list(results(draw, int(300 * scale), rng, 199, model="gompertz"))
    first = pd.Series([result.table.check[0] for result in found if result.reject()])
    top = first.value_counts(normalize=True)
    return f"{first.size / len(found):.2f} ({top.index[0]} first in {top.iloc[0]:.0%})"


def power(scale):
    faults = "square", "shape by group", "Weibull-like"
    found = run(_power, list(itertools.product(faults, SHAPES, [scale])))
    rows = [{"Fault": f} | {f"Shape {s}": found[f, s, scale] for s in SHAPES} for f in faults]
    markdown("Power, n = 300", rows)


if __name__ == "__main__":
    main(__doc__, size, small, power)
    sys.exit("\n".join(MISSES) or None)
