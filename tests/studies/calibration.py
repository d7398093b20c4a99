"""The calibration study: real sizes at a nominal 5%, as Markdown tables.

python -m tests.studies.calibration [--scale 0.1] [part ...]

It exits with 1 if a cell misses its target, beyond Monte Carlo error, without a warning.
"""

import argparse
import itertools
import math
import sys
import zlib

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import exptests as et
from exptests._data.treatments import TOTAL_TIME, Treatment
from tests import designs
from tests.studies.sizes import ALPHA, fit_sizes, null_statistics, total_time_sizes

SIZES = (20, 50, 200)
MODELS = ("weibull", "exponential", "lognormal", "loglogistic", "cox")
# (B + 1) times 2.5% is whole, so a test with so few resamples still has exactly its level.
FEW = et.ParametricBootstrap(39)
MISSES = []


def run(cell, keys):
    """Each cell is seeded by its own name."""
    jobs = (delayed(cell)(np.random.default_rng(zlib.crc32(repr(k).encode())), *k) for k in keys)
    return dict(zip(keys, Parallel(-1, batch_size=1)(jobs), strict=True))


def judge(name, size, replications, low=0.04, high=0.06):
    """Three standard errors, since thousands of cells are judged."""
    error = 3 * math.sqrt(ALPHA * (1 - ALPHA) / replications)
    if size < low - error or size > high + error:
        MISSES.append(f"{name}: {size:.1%}")


def markdown(title, rows):
    table = pd.DataFrame(rows).fillna("")
    lines = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy()]
    print(f"\n### {title}\n\n" + "\n".join("| " + " | ".join(x) + " |" for x in lines), flush=True)


def percent(size):
    return f"{100 * size:.1f}"


def span(sizes):
    return f"{percent(np.min(sizes))}-{percent(np.max(sizes))}"


def short(test):
    return test._label.replace("Test", "")


def total_time(scale):
    replications = round(8000 * scale)
    tests = [kind() for kind in et.all_tests()] + [et.OmnibusTest(), et.KlarTest(a="auto")]

    def cell(rng, condition, n):
        return total_time_sizes(tests, *designs.CONDITIONS[condition], n, replications, rng)

    results = run(cell, list(itertools.product(designs.CONDITIONS, SIZES)))
    rows, discrete = {condition: {"Data": condition} for condition in designs.CONDITIONS}, []
    for (condition, n), (sizes, warned) in results.items():
        for test, size, share in zip(tests, sizes, warned, strict=True):
            name = f"{short(test)}, {condition}, n = {n}"
            judge(name, size, replications / 1.5, low=0.04 - share)
            if share >= 0.005:
                discrete.append((short(test), size, size + share))
        smooth = sizes[warned < 0.005]
        rows[condition][f"n = {n}"] = f"{percent(np.median(sizes))} ({span(smooth)})"
    markdown("Total time and resolution: median (range) over the tests", rows.values())
    groups = pd.DataFrame(discrete, columns=["test", "size", "both"]).groupby("test")
    markdown(
        "Cells left out of those ranges, where a discrete statistic warns",
        [
            {
                "Test": name,
                "Cells": len(g),
                "Size": span(g["size"]),
                "Rejects or warns": span(g.both),
            }
            for name, g in groups
        ],
    )


def censored_forms(scale):
    replications = round(3000 * scale)
    kinds = [kind for kind in et.all_tests() if "kaplan-meier" in kind._censored_forms]
    names = ["KS", "CM", "EP", "CO", "B", "H", "L", "NDSE", "NDSE, normal"]

    def cell(rng, condition, n):
        def fit(rng):
            data, options = designs.CONDITIONS[condition][0](rng, n), {"random_state": rng}
            options |= {"bootstrapper": FEW} | designs.CONDITIONS[condition][1]
            suite = et.GoFSuite(kinds, censoring="kaplan-meier", **options).fit(**data)
            ndse = et.SurvivalExtropyTest(censoring="ipcw", **options)
            pvalues = [*suite.result_.table.pvalue, ndse.fit(**data).result_.pvalue]
            ndse.set_params(method="asymptotic", alternative="increasing")
            return [*pvalues, ndse.fit(**data).result_.pvalue]

        return fit_sizes(fit, replications, rng)[0]

    conditions = [*list(designs.CONDITIONS)[1:6], "rounded to 0.5, 30% random"]
    rows = []
    for (condition, n), sizes in run(cell, list(itertools.product(conditions, SIZES))).items():
        for name, size in zip(names[:-1], sizes, strict=False):
            judge(f"{name}, {condition}, n = {n}", size, replications, low=0, high=0.065)
        rows.append(
            {"Data": condition, "n": n} | dict(zip(names, map(percent, sizes), strict=True))
        )
    markdown("Kaplan-Meier and IPCW forms", rows)


MODEL_SETTINGS = {
    "0%": {},
    "30%": {"fraction": 0.3},
    "60%": {"fraction": 0.6},
    "40%, by a covariate": {"fraction": 0.4, "dependence": 1.0},
    "30%, late entry": {"fraction": 0.3, "late": True},
    "30%, rounded to 0.25": {"fraction": 0.3, "resolution": 0.25},
    "30%, no effects": {"fraction": 0.3, "effect": 0.0},
}


def models(scale):
    replications = round(3000 * scale)

    def cell(rng, model, setting, n):
        arguments = dict(MODEL_SETTINGS[setting])
        step = arguments.pop("resolution", None)
        check = et.CoxSnellAdapter(et.OmnibusTest(bootstrapper=FEW), model=model, resolution=step)

        def fit(rng):
            data = designs.regression(rng, n, model, **arguments)
            if step:
                data["times"] = designs.round_to(data["times"], step)
            return check.set_params(random_state=rng).fit(**data).result_.pvalue

        sizes, _, _, count = fit_sizes(fit, replications // (3 if step else 1), rng)
        return sizes[0], count

    keys = itertools.product(MODELS, MODEL_SETTINGS, (50, 200))
    keys = [key for key in keys if key[:2] != ("cox", "30%, late entry")]
    rows = {}
    for (model, setting, n), (size, count) in run(cell, keys).items():
        low = 0 if (model, setting) == ("cox", "30%, no effects") else 0.04
        judge(f"{model}, {setting}, n = {n}", size, count, low)
        rows.setdefault((setting, n), {"Censoring": setting, "n": n})[model] = percent(size)
    markdown("OmnibusTest on residuals", rows.values())


def limit_size(test, n, values, rng):
    treatment = Treatment(TOTAL_TIME, n)
    problem = test._read(rng.exponential(size=n), None, None)
    low, high = test._tail(treatment).acceptance(test._solve(problem).critical_value(ALPHA))
    return np.mean((values < low) | (values > high))


def with_alternatives(test):
    sides = ["increasing", "decreasing"] if hasattr(test, "alternative") else []
    return [test, *(test._fresh().set_params(alternative=side) for side in sides)]


def limit_laws(scale):
    """Each limit law where it is first trusted, and where "auto" first takes it."""
    kinds = [*et.all_tests(), et.OmnibusTest]
    kinds = {k.__name__: k for k in kinds if k()._limit_law(99) or k()._limit_scaling(99)}

    def cell(rng, name, method):
        test = kinds[name](method=method, random_state=rng)
        n = test._limit_trusted_from if method == "asymptotic" else test._limit_preferred_past + 1
        if not (test._limit_law(n) if method == "asymptotic" else test._prefers_limit(n)):
            return None
        replications = round((20_000 if n < 500 else 10_000) * scale)
        values = null_statistics([test], n, replications, rng)[:, 0]
        return n, replications, [limit_size(t, n, values, rng) for t in with_alternatives(test)]

    rows = {name: {"Test": name.removesuffix("Test")} for name in kinds}
    for (name, method), found in run(
        cell, list(itertools.product(kinds, ("asymptotic", "auto")))
    ).items():
        if found:
            n, replications, sizes = found
            low, high = (0.04, 0.06) if method == "auto" else (0.035, 0.065)
            for size in sizes:
                judge(f"{name}, {method}, n = {n}", size, replications, low, high)
            rows[name][f'`"{method}"`'] = f"{' / '.join(map(percent, sizes))} at n = {n:,}"
    markdown("Limit laws: two-sided / increasing / decreasing", rows.values())


def ties(scale):
    """Rounded times with no `resolution`: does the warning come before the size is lost?"""
    kinds = [et.KolmogorovSmirnovTest, et.AndersonDarlingTest, et.OmnibusTest, et.CorreaEntropyTest]

    def cell(rng, n, coarseness):
        design, found = designs.rounded(designs.complete, coarseness / math.sqrt(n), "up"), []
        for kind in kinds:
            test = kind(random_state=0)
            fit = lambda rng, test=test: test.fit(**design(rng, n)).result_.pvalue  # noqa: E731
            found.append(fit_sizes(fit, round(2000 * scale), rng))
        return found

    rows = []
    for (n, coarseness), found in run(
        cell, list(itertools.product((30, 200), (0.05, 0.1, 0.2, 0.5)))
    ).items():
        rows.append({"n": n, "√n step / mean": coarseness})
        for kind, (size, silent, warned, count) in zip(kinds, found, strict=True):
            unwarned = np.nan_to_num(silent[0]) * (1 - warned)
            judge(f"{kind.__name__}, ties, n = {n}, {coarseness}", unwarned, count, 0, 0.065)
            rows[-1][short(kind())] = f"{percent(size[0])} ({warned:.0%})"
    markdown("Rounded up, without resolution: size (share warned)", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (total_time, censored_forms, models, limit_laws, ties)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the replications")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.scale)
    print("\nMisses:", *MISSES or ["none"], sep="\n  ")
    sys.exit(bool(MISSES))
