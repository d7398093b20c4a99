"""The calibration study: real sizes at a nominal 5%, as Markdown tables.

python -m tests.studies.calibration [--scale 0.1] [--test HazardShapeTest] [part ...]

It exits with 1 if a cell misses its target, beyond Monte Carlo error, without a warning.
"""

import itertools
import math
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

import exptests as et
from examples import papers
from exptests._resampling import policy
from tests import designs
from tests.designs import NEAREST
from tests.helpers import quick
from tests.studies import field
from tests.studies.sizes import ALPHA, fit_sizes, null_statistics, total_time_sizes
from tests.studies.tables import MISSES, general_test, judge, main, markdown, percent, run, short

SIZES = (20, 50, 200)
FORMS = ("KS", "CM", "EP", "CO", "B", "H", "L", "NDSE")
MODELS = ("weibull", "exponential", "lognormal", "loglogistic", "gamma", "cox")
# (B + 1) times 2.5% is whole, so a test with so few resamples still has exactly its level.
FEW = et.ParametricBootstrap(39)


def span(sizes):
    return f"{percent(np.min(sizes))}-{percent(np.max(sizes))}"


def total_time(scale):
    replications = round(8000 * scale)
    tests = [kind() for kind in et.all_tests()] + [et.OmnibusTest(), et.KlarTest(a="auto")]

    def count(condition):
        """Fewer for rounded data, where each sample needs null draws of its own."""
        return replications // 8 if designs.CONDITIONS[condition][1] else replications

    def cell(rng, condition, n):
        design, options = designs.CONDITIONS[condition]
        return total_time_sizes(tests, design, options, n, count(condition), rng)

    results = run(cell, list(itertools.product(designs.CONDITIONS, SIZES)))
    rows, discrete = {condition: {"Data": condition} for condition in designs.CONDITIONS}, []
    for (condition, n), (sizes, warned) in results.items():
        for test, size, share in zip(tests, sizes, warned, strict=True):
            name = f"{short(test)}, {condition}, n = {n}"
            judge(name, size, count(condition) / 1.5, low=0.04 - share)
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


def general_size(rng, design, options, n, replications):
    """The size of the general test as it is fitted, with its local checks, and the samples used."""
    test = general_test(**quick(199, rng), **options)
    sizes, _, _, count = fit_sizes(
        lambda rng: test.fit(**design(rng, n)).result_.pvalue, replications, rng
    )
    return sizes[0], count


def one_test(scale):
    """The designs of `total_time` for the general test alone, which takes minutes."""

    def cell(rng, condition, n):
        design, options = designs.CONDITIONS[condition]
        return general_size(rng, design, options, n, round((2000 if options else 8000) * scale))

    rows, keys = {}, list(itertools.product(designs.CONDITIONS, SIZES))
    for (condition, n), (size, count) in run(cell, keys).items():
        judge(f"{condition}, n = {n}", size, count)
        rows.setdefault(condition, {"Data": condition})[f"n = {n}"] = percent(size)
    markdown(f"{short(general_test())} under total time and resolution", rows.values())


def hard_plans(scale):
    """Plans whose end depends most on the failures, where total time is known to be approximate."""
    tests = [kind() for kind in et.all_tests() if not kind()._traits().max_samples]
    plans = {
        "Type I, 10%": designs.type_one(0.1),
        "Type II, withdrawn 0.1 mean later": designs.type_two(delay=0.1),
    }

    def cell(rng, plan, n):
        design = plans[plan], {}, n, round(20_000 * scale)
        return general_size(rng, *design)[0], total_time_sizes(tests, *design, rng)[0]

    rows = {plan: {"Data": plan} for plan in plans}
    for (plan, n), (size, sizes) in run(
        cell, list(itertools.product(plans, (20, 50, 100)))
    ).items():
        rows[plan][f"n = {n}"] = f"{percent(size)} ({span(sizes)})"
    markdown(
        f"{short(general_test())} (range over the tests) where total time is approximate",
        rows.values(),
    )


def censored_forms(scale):
    replications = round(3000 * scale)
    kinds = [papers.TESTS[name] for name in FORMS[:-1]]
    names = [*FORMS, "NDSE, normal"]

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

    conditions = ["10% random", "30% random", "60% random", "Type I, 40%", "Type II, 40%"]
    conditions += ["rounded to 0.5, 30% random"]
    rows = []
    for (condition, n), sizes in run(cell, list(itertools.product(conditions, SIZES))).items():
        for name, size in zip(names[:-1], sizes, strict=False):
            judge(f"{name}, {condition}, n = {n}", size, replications, low=0, high=0.065)
        rows.append(
            {"Data": condition, "n": n} | dict(zip(names, map(percent, sizes), strict=True))
        )
    markdown("Kaplan-Meier and IPCW forms", rows)


def residual_size(rng, model, setting, n, replications, bootstrapper=FEW):
    """The size of the test of a true model's residuals, and the number of samples not refused."""
    arguments = dict(designs.MODEL_SETTINGS[setting])
    step = arguments.pop("resolution", None)
    options = {"resolution": step, **NEAREST} if step else {}
    check = et.CoxSnellAdapter(general_test(bootstrapper=bootstrapper), model=model, **options)

    def fit(rng):
        data = designs.regression(rng, n, model, **arguments)
        if step:
            data["times"] = designs.round_to(data["times"], step)
        return check.set_params(random_state=rng).fit(**data).result_.pvalue

    sizes, _, _, count = fit_sizes(fit, replications // (3 if step else 1), rng)
    return sizes[0], count


def models(scale):
    cell = partial(residual_size, replications=round(3000 * scale))
    keys = list(itertools.product(MODELS, designs.MODEL_SETTINGS, (50, 200)))
    # These have many survivors tied with failures, and so are refused.
    keys = [key for key in keys if key[:2] != ("cox", "30%, rounded to 0.25")]
    rows = {}
    for (model, setting, n), (size, count) in run(cell, keys).items():
        low = 0 if (model, setting) == ("cox", "30%, no effects") else 0.04
        judge(f"{model}, {setting}, n = {n}", size, count, low)
        rows.setdefault((setting, n), {"Censoring": setting, "n": n})[model] = percent(size)
    markdown(f"{short(general_test())} on residuals", rows.values())


def rare_levels(scale):
    """Most resamples leave some rare level with no failure."""

    def cell(rng, model, makes):
        check = et.CoxSnellAdapter(general_test(bootstrapper=FEW), model=model, random_state=rng)

        def fit(rng):
            return check.fit(**designs.fleet(rng, 300, model, makes)).result_.pvalue

        sizes, _, _, count = fit_sizes(fit, round(1500 * scale), rng)
        return sizes[0], count

    rows = {}
    for (model, makes), (size, count) in run(
        cell, list(itertools.product(MODELS, (5, 25)))
    ).items():
        judge(f"{model}, {makes} rare makes", size, count)
        rows.setdefault(makes, {"Rare makes": makes})[model] = percent(size)
    markdown(f"{short(general_test())} on the residuals of a fleet", rows.values())


def rejections(test, n, values, rng):
    """Which of these statistics `test` rejects at size n."""
    with warnings.catch_warnings(action="ignore", category=et.CalibrationWarning):
        result = test.fit(rng.exponential(size=n)).result_
    low, high = result._null.tail.acceptance(result.critical_value(ALPHA))
    return (values < low) | (values > high)


def with_alternatives(test):
    sides = ["increasing", "decreasing"] if hasattr(test, "alternative") else []
    return [test, *(clone(test).set_params(alternative=side) for side in sides)]


def limit_laws(scale):
    """Each limit distribution where it is first trusted, and where "auto" first takes it."""
    kinds = [*et.all_tests(), et.OmnibusTest]
    kinds = {k.__name__: k for k in kinds if k()._traits().limit or k()._traits().scaling}

    def cell(rng, name, method):
        test = kinds[name](method=method, random_state=rng)
        limit = test._traits().limit
        if method == "asymptotic":
            n = limit and limit.trusted_from
        else:
            n = (limit.preferred_past if limit else policy.MAX_FAILURES_TO_SIMULATE) + 1
        if n in (None, math.inf):
            return None
        replications = round((20_000 if n < 500 else 10_000) * scale)
        values = null_statistics([test], n, replications, rng)[:, 0]
        return (
            n,
            replications,
            [rejections(t, n, values, rng).mean() for t in with_alternatives(test)],
        )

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


def million(scale):
    n, replications = 1_000_000, round(1000 * scale)
    kinds = [
        et.HazardShapeTest,
        et.OmnibusTest,
        et.KolmogorovSmirnovTest,
        et.CramerVonMisesTest,
        et.AndersonDarlingTest,
        et.WeightedAndersonDarlingTest,
        et.ConditionalMomentTest,
        et.EppsPulleyTest,
        et.CoxOakesTest,
    ]
    tests = [kind(random_state=0) for kind in kinds]

    def cell(rng, part):
        return null_statistics(tests, n, replications, rng)

    values, row = np.vstack(list(run(cell, [(0,), (1,)]).values())), {}
    for test, column in zip(tests, values.T, strict=True):
        size = rejections(test, n, column, np.random.default_rng(0)).mean()
        judge(f"{short(test)}, n = {n}", size, len(values))
        row[short(test)] = percent(size)
    markdown("A million lifetimes", [row])


if __name__ == "__main__":
    main(
        __doc__,
        total_time,
        one_test,
        hard_plans,
        censored_forms,
        models,
        rare_levels,
        limit_laws,
        million,
        *field.PARTS,
    )
    print("\nMisses:", *MISSES or ["none"], sep="\n  ")
    sys.exit(bool(MISSES))
