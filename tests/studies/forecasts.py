"""The bounds of forecasts and of competing causes, and the verdict on causes or on fixed values.

python -m tests.studies.forecasts [forecasts incidences verdicts fixed] [--scale 0.1]
"""

import sys
from collections import defaultdict

import numpy as np
from scipy import optimize

import exptests as et
from tests import forecast_designs as designs
from tests.designs import _censored
from tests.helpers import quick
from tests.studies.groups import shares
from tests.studies.tables import MISSES, judge, main, markdown, percent, run


def forecast_misses(rng, name, failures, replications):
    def misses(rng):
        table, future, expected = designs.FORECASTS[name](rng, failures)
        return future < table.lower[0], future > table.upper[0], expected

    return shares(misses, rng, replications)


def forecasts(scale):
    """A sample with under three failures is refused, and does not count."""
    keys = [(name, r, round(2000 * scale)) for name in designs.FORECASTS for r in (6, 15, 100)]
    table = defaultdict(dict)
    for (name, r, _), ((*misses, expected), count) in run(forecast_misses, keys).items():
        for miss in misses:
            judge(f"{name}, {r}", miss, count, 0.025 * (expected >= 30), 0.07)
        cell = f"{' / '.join(map(percent, misses))} ({expected:.0f})"
        table[name] |= {"Design": name, f"{r} failures so far": cell}
    markdown("Misses of the lower / upper 95% bound (failures to come)", table.values())


def incidence_misses(rng, name, n, replications):
    models, design = designs.CAUSE_DESIGNS[name]
    X, x = ({"x": 0.5}, 0.5) if design.get("covariate") else (None, 0.0)
    b10 = optimize.brentq(lambda age: designs.true_survival(age, x) - 0.9, 0, 9)
    if models == "cox" and (step := design.get("step")):
        # The Cox model estimates the quantile of the times as they are recorded.
        b10 = np.ceil(b10 / step) * step
    incidences = np.column_stack([designs.true_incidences(age, x) for age in (0.625, 1.0)])
    truth = np.r_[incidences.ravel(), designs.true_survival(1.0, x), b10]

    def misses(rng):
        data = designs.causes(rng, n, **design)
        if models != "weibull" and data["X"].time.max() < 1:
            raise et.FitError("A Cox model refuses an age past its data.")
        model = et.CompetingCauses(models, random_state=rng).fit(**data)
        tables = (
            model.incidence([0.625, 1.0], X, level=0.9),
            model.survival(1.0, X, level=0.9),
            model.quantile(0.1, X, level=0.9),
        )
        lower, upper = np.vstack([table[["lower", "upper"]] for table in tables]).T
        return truth < lower, truth > upper

    return shares(misses, rng, replications)


def incidences(scale):
    """The answers are each cause's incidence at two ages, the survival and the B10 life."""
    keys = [(name, n, round(1000 * scale)) for name in designs.CAUSE_DESIGNS for n in (36, 300)]
    rows = []
    for (name, n, replications), (misses, count) in run(incidence_misses, keys).items():
        row = {"Design": name, "n": n, "Refused": percent(1 - count / replications)}
        if count:
            judge(f"{name}, {n}", misses.max(), count, 0, 0.07)
            row["Lower"], row["Upper"] = (" ".join(map(percent, side)) for side in misses)
        rows.append(row)
    markdown("Misses of one-sided 95% bounds", rows)


def verdict_rates(rng, name, n, replications):
    """The size, and with the wear taken as exponential the power, and how often it is named."""
    models, design = designs.CAUSE_DESIGNS[name]

    def rejects(rng):
        data = designs.causes(rng, n, **design)
        true = et.ModelCheck(et.CompetingCauses(models), **quick(39, rng)).fit(**data).result_
        if models != "weibull" or n > 100:
            return true.reject(), np.nan, np.nan
        wrong = et.CompetingCauses({"early": "weibull", "wear": "exponential"})
        result = et.ModelCheck(wrong, **quick(39, rng)).fit(**data).result_
        return true.reject(), result.reject(), result.reject() and result.table.cause[0] == "wear"

    return shares(rejects, rng, replications)


def verdicts(scale):
    keys = [(name, n, round(1000 * scale)) for name in designs.CAUSE_DESIGNS for n in (60, 400)]
    rows = []
    for (name, n, _), (rates, count) in run(verdict_rates, keys).items():
        row = {"Design": name, "n": n, "Samples": count}
        if count:
            judge(f"{name}, {n}", rates[0], count, 0.035, 0.065)
            row |= dict(zip(("Size", "Power", "Named"), map(percent, rates), strict=True))
        rows.append(row)
    markdown("The verdict on competing causes", rows)


def _two_rates(rng, n):
    return rng.exponential(np.where(rng.random(n) < 0.3, 0.1, 1.0))


FIXED = {
    "Weibull, shape 2": ("weibull", {"shape": 2}, lambda rng, n: rng.weibull(2, n)),
    "the same, but 1.5 is true": ("weibull", {"shape": 2}, lambda rng, n: rng.weibull(1.5, n)),
    "gamma, shape 3": ("gamma", {"shape": 3}, lambda rng, n: rng.gamma(3, 1 / 3, n)),
    "two rates": ("weibull-mixture", {"shape_1": 1, "shape_2": 1}, _two_rates),
}


def fixed_rate(rng, name, n, replications):
    distribution, fixed, draw = FIXED[name]

    def rejects(rng):
        check = et.ModelCheck(et.LifetimeModel(distribution, fixed=fixed), **quick(39, rng))
        return check.fit(**_censored(draw(rng, n), rng.uniform(0, 4, n))).result_.reject()

    return shares(rejects, rng, replications)


def fixed(scale):
    keys = [(name, n, round(1000 * scale)) for name in FIXED for n in (100, 800)]
    table = defaultdict(dict)
    for (name, n, _), (rate, count) in run(fixed_rate, keys).items():
        if "is true" not in name:
            judge(f"{name}, {n}", rate, count, 0.035, 0.065)
        table[name] |= {"Model": name, f"n = {n}": percent(rate)}
    markdown("Rejections of a model with fixed values", table.values())


if __name__ == "__main__":
    main(__doc__, forecasts, incidences, verdicts, fixed)
    sys.exit("\n".join(MISSES) or None)
