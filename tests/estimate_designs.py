"""Studies whose true parameters and curves are known, for the coverage of two-sided intervals.

A design takes a generator, and returns the rows of the intervals and the true value of each.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from exptests import LifetimeModel, ParametricBootstrap, ProcessCheck

BOUNDS = ["lower", "upper"]


def fit(rng, name, table, settings=None, **more):
    model = LifetimeModel(name, random_state=rng, **settings or {})
    return model.fit(table, "time", "event", **more)


def table_of(lives, limits=np.inf, **columns):
    return pd.DataFrame({"time": np.minimum(lives, limits), "event": lives <= limits, **columns})


def of_parameters(model, truths):
    rows = model.estimates_.set_index("parameter")
    return {name: (*rows.loc[name, BOUNDS], truth) for name, truth in truths.items()}


def of_answer(table, truth):
    return (*table[BOUNDS].iloc[0], truth)


def life_test(n, failures, stop):
    def design(rng):
        lives = rng.weibull(2, n)
        limit = (
            np.sort(lives)[failures - 1]
            if stop == "count"
            else stats.weibull_min(2).ppf(failures / n)
        )
        return of_parameters(fit(rng, "weibull", table_of(lives, limit)), {"shape": 2, "scale": 1})

    return design


def regression(name, n, width, share_failed=1.0):
    """The first covariate has a coefficient of 1, and the others none."""
    truth = {"weibull": stats.weibull_min(1), "lognormal": stats.lognorm(1)}[name]

    def design(rng):
        X = pd.DataFrame(rng.normal(size=(n, width))).add_prefix("x")
        lives = truth.ppf(rng.random(n)) * np.exp(-X.x0)
        model = fit(rng, name, table_of(lives, truth.ppf(share_failed), **X))
        return of_parameters(model, {"x0": 1, "x1": 0, "shape": 1, "scale": 1})

    return design


def rare_level(name, expected):
    """Ten of 500 units have a hazard at which so many of them are expected to fail."""
    rare, rate = 1.0 * (np.arange(500) < 10), -np.log1p(-expected / 10)

    def design(rng):
        lives = rng.exponential(size=500) / np.where(rare, rate, 1)
        model = fit(rng, name, table_of(lives, 1.0, rare=rare))
        return of_parameters(model, {"rare": np.log(rate)})

    return design


def mixture(ratio):
    def design(rng):
        lives = np.where(rng.random(60) < 0.4, rng.weibull(2, 60), ratio * rng.weibull(4, 60))
        truths = {"share_1": 0.4, "shape_1": 2, "scale_1": 1, "shape_2": 4, "scale_2": ratio}
        return of_parameters(fit(rng, "weibull-mixture", table_of(lives)), truths)

    return design


def cure(rng):
    lives = np.where(rng.random(60) < 0.3, np.inf, rng.weibull(2, 60))
    model = fit(rng, "weibull-cure", table_of(lives, rng.uniform(1, 4, 60)))
    return of_parameters(model, {"shape": 2, "scale": 1, "cured": 0.3})


def threshold(name, shape):
    def design(rng):
        model = fit(rng, name, table_of(2 + rng.weibull(shape, 50)))
        return of_parameters(model, {"scale": 1, "threshold": 2})

    return design


def clustered_table(rng, sizes, n_exposed):
    """Lives in a cluster have a normal correlation of 0.3, and exposure is by cluster."""
    site = np.repeat(np.arange(len(sizes)), sizes)
    normal = 0.3**0.5 * rng.normal(size=len(sizes))[site] + 0.7**0.5 * rng.normal(size=site.size)
    x = 1.0 * (site < n_exposed)
    return table_of(-np.log(stats.norm.cdf(normal)) * np.exp(-0.5 * x), x=x, site=site)


def clusters(name, sizes, n_exposed):
    def design(rng):
        table = clustered_table(rng, sizes, n_exposed)
        model = fit(rng, name, table if n_exposed else table.drop(columns="x"), groups="site")
        unit = {"x": 0} if n_exposed else None
        truths = ({"x": 0.5} if n_exposed else {}) | ({} if name == "cox" else {"shape": 1})
        return of_parameters(model, truths) | {
            "B10": of_answer(model.quantile(0.1, unit), -np.log(0.9)),
            "survival": of_answer(model.survival(0.5, unit), np.exp(-0.5)),
        }

    return design


def coarse_table(rng, n, effect, step, n_steps):
    x = rng.normal(size=n)
    return table_of(np.ceil(rng.exponential(np.exp(-effect * x)) / step), n_steps, x=x)


def tied(n, effect, step, n_steps):
    def design(rng):
        model = fit(rng, "cox", coarse_table(rng, n, effect, step, n_steps))
        at_two = np.exp(-2 * step * np.exp(effect))
        lived = np.exp(-step * np.arange(n_steps)).sum()
        return of_parameters(model, {"x": effect}) | {
            "survival": of_answer(model.survival(2, {"x": 1}), at_two),
            "mean": of_answer(model.mean_life({"x": 0}, horizon=n_steps), lived),
        }

    return design


def pairs_table(rng, n_pairs, step, size=2):
    pair, x = np.repeat(np.arange(n_pairs), size), rng.normal(size=size * n_pairs)
    lives = rng.exponential(np.exp(-x - rng.normal(0, 0.5, n_pairs)[pair]))
    return table_of(np.ceil(lives / step), 3 / step, x=x, pair=pair)


def matched(n_pairs, step, size=2):
    def design(rng):
        table = pairs_table(rng, n_pairs, step, size)
        return of_parameters(fit(rng, "cox", table, {"strata": "pair"}), {"x": 1})

    return design


def thin_risk_set(kind):
    """Few units are at risk at the oldest ages, at the youngest, or between two cohorts."""

    def design(rng):
        x, first = rng.normal(size=300), np.arange(300) < 150
        entry = {"tail": 0 * x, "start": rng.uniform(0, 1, 300), "gap": np.where(first, 0.0, 2.0)}[
            kind
        ]
        entry[:2] = 0
        limits = entry + 1
        limits[:2] = 3
        x[:2] = -3
        lives = entry + 2 * rng.exponential(np.exp(-x / 2))
        model = fit(rng, "cox", table_of(lives, limits, x=x, entry=entry), entry="entry")
        age = 1 if kind == "start" else 2.5
        return {"survival": of_answer(model.survival(age, {"x": 0}), np.exp(-age / 2))}

    return design


def fleet(ends, spread):
    """The systems' rates have a mean of 20, and this coefficient of variation."""

    def design(rng):
        rates = 20 * rng.gamma(spread**-2, spread**2, len(ends))
        owner = np.repeat(np.arange(len(ends)), rng.poisson(rates * ends))
        check = ProcessCheck(checks="systems", bootstrapper=ParametricBootstrap(1), random_state=0)
        check.fit(ends[owner] * rng.random(owner.size), groups=owner, end=dict(enumerate(ends)))
        counts = check.mean_cumulative()
        rows = {"half-way": counts.iloc[len(counts) // 2], "last": counts.iloc[-1]}
        return {name: (row.lower, row.upper, 20 * row.time) for name, row in rows.items()}

    return design


PARAMETERS = {
    "6 of 30, stopped at a count": life_test(30, 6, "count"),
    "6 of 30, stopped at a time": life_test(30, 6, "time"),
    "55 of 500": life_test(500, 55, "time"),
    "log-normal, 40 units, 4 covariates": regression("lognormal", 40, 4),
    "log-normal, 82 units, 8 covariates": regression("lognormal", 82, 8),
    "log-normal, 405 units, 8 covariates": regression("lognormal", 405, 8),
    "Weibull, 102 units, 3 covariates": regression("weibull", 102, 3),
    "Weibull, 600 units, 12 covariates": regression("weibull", 600, 12, 0.3),
    "Weibull, a level that expects 2": rare_level("weibull", 2),
    "Cox, a level that expects 2": rare_level("cox", 2),
}
FURTHER = {
    "mixture, 60, overlapping": mixture(3),
    "mixture, 60, apart": mixture(5),
    "cure, 60": cure,
    "Weibull threshold, 50": threshold("weibull-threshold", 2.5),
    "exponential threshold, 50": threshold("exponential-threshold", 1),
}
CLUSTERS = {
    "Weibull, 6 clusters": clusters("weibull", [20] * 6, 0),
    **{
        f"{name}, {label}": clusters(name, sizes, n_exposed)
        for name in ("weibull", "cox")
        for label, sizes, n_exposed in [
            ("3 of 6 clusters exposed", [20] * 6, 3),
            ("2 of 20", [20] * 20, 2),
            ("6 of 12 unequal", [5, 10, 15, 20, 40, 100] * 2, 6),
            ("20 of 40", [10] * 40, 20),
        ]
    },
}
COX = {
    "6 periods": tied(1000, 1.5, 0.5, 6),
    "6 periods, 100 units": tied(100, 1.5, 0.5, 6),
    "24 months": tied(1000, 0.7, 0.1, 24),
    "24 months, 10,000 units": tied(10_000, 0.7, 0.1, 24),
    "100 weeks": tied(500, 0.7, 0.02, 100),
    "1,000 pairs, fine": matched(1000, 0.01),
    "1,000 pairs, medium": matched(1000, 0.03),
    "100 pairs, coarse": matched(100, 0.1),
    "200 sets of five": matched(200, 0.1, 5),
    **{f"a thin {kind}": thin_risk_set(kind) for kind in ("tail", "start", "gap")},
}
FLEETS = {
    "3 unequal systems": fleet(np.ones(3), 0.5),
    "6 unequal systems": fleet(np.ones(6), 0.5),
    "6 like systems": fleet(np.ones(6), 0.01),
    "30 systems, one left": fleet(np.append(3, np.linspace(0.05, 1, 29)), 0.35),
    "30 systems, three left": fleet(np.append([3, 3, 3], np.linspace(0.05, 1, 27)), 0.35),
    "30 systems, leaving evenly": fleet(np.linspace(0.1, 3, 30), 0.35),
}
EVERY = PARAMETERS | FURTHER | CLUSTERS | COX | FLEETS


def coverage(rng, name, replications):
    """Return each interval's coverage among the samples that get one, and the share that do."""
    hits = []
    for _ in range(replications):
        try:
            with warnings.catch_warnings(action="ignore"):
                rows = EVERY[name](rng)
        except ValueError:  # Refused.
            continue
        if not np.isnan(list(rows.values())).any():
            hits.append({key: low <= truth <= high for key, (low, high, truth) in rows.items()})
    return pd.DataFrame(hits).mean().to_dict(), len(hits) / replications
