"""Regression data, from true models and from models with one fault each."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import stats

from tests.designs import _LOG_TIMES, _censored, round_to

EFFECTS = np.array([0.5, 0.5, 0.0, -0.3, 0.3, 0.0, 0.2, 0.0, -0.2, 0.0])


@cache
def _limit(draw, arguments, fraction):
    """The scale of the censoring, from a separate sample so that it is independent of the data."""
    _, lifetimes, waits = draw(np.random.default_rng(0), 20_000, *arguments)
    return np.quantile(lifetimes / waits, 1 - fraction)


def _observed(draw, rng, n, arguments, fraction):
    X, lifetimes, waits = draw(rng, n, *arguments)
    limits = _limit(draw, arguments, fraction) * waits if fraction else np.inf
    return {"X": X} | _censored(lifetimes, limits)


def _true(rng, n, model, width, twist):
    X = pd.DataFrame(rng.normal(size=(n, width))).add_prefix("x")
    for label in X.columns[1::4]:
        X[label] = rng.integers(2, size=n) * 1.0
    if twist == "skewed":
        X["x0"] = np.exp(X.x0)
    if twist == "all skewed":
        X = np.exp(X) / 2
    shift = X.to_numpy() @ EFFECTS[:width] * (twist != "no effects")
    if twist == "rare level":
        X["x1"] = np.select([np.arange(n) < max(3, n // 100), X.x1 == 1], ["rare", "b"], "a")
    if twist == "rare levels":
        X["x2"] = np.minimum(np.arange(n) // 5, 10).astype(str)
    law, shape = _LOG_TIMES[model]
    lifetimes = np.exp((law.isf(rng.random(n)) - shift) / shape)
    return X, lifetimes, rng.random(n) * np.exp(X.x0.to_numpy() * (twist == "dependent censoring"))


def true_model(rng, n, model, width=3, fraction=0.3, twist=None):
    """Every fourth covariate from the second is 0 or 1, and the others are normal."""
    return _observed(_true, rng, n, (model, width, twist), fraction)


def in_steps(data, step):
    """Failures and censorings alike are recorded at the end of their step."""
    return data | {"times": round_to(data["times"], step, "up")}


def inspected(rng, n, model, gap, regular=False):
    """Each unit is visited about `gap` apart, from one to six times."""
    X, lifetimes, _ = _true(rng, n, model, 3, None)
    gaps = np.ones((n, 6)) if regular else rng.uniform(0.5, 1.5, (n, 6))
    visits = np.pad(np.cumsum(gap * gaps, axis=1), [(0, 0), (1, 1)])
    last, passed = rng.integers(1, 7, n), (visits[:, 1:-1] < lifetimes[:, None]).sum(axis=1)
    rows = np.arange(n)
    upper = np.where(passed < last, visits[rows, passed + 1], np.inf)
    return {"X": X, "times": visits[rows, np.minimum(passed, last)], "upper": upper}


def late_entry(rng, n, model):
    """Those who are alive at a uniform age are followed from it."""
    X, lifetimes, waits = _true(rng, 4 * n, model, 3, None)
    entry = rng.random(4 * n)
    kept = np.flatnonzero(lifetimes > entry)[:n]
    outcome = _censored(lifetimes[kept], (entry + 2 * waits)[kept])
    return {"X": X.iloc[kept], "entry": entry[kept]} | outcome


def late_in_steps(rng, n, step):
    """Units enter as a step starts, and are recorded as one ends."""
    data = late_entry(rng, 4 * n, "weibull")
    data["entry"] = round_to(data["entry"], step, "up")
    kept = np.flatnonzero(data["times"] > data["entry"])[:n]
    return in_steps({name: np.asarray(values)[kept] for name, values in data.items()}, step)


def stratified(rng, n, size):
    """Each stratum of `size` units has a time scale of its own, and x0 differs between them."""
    data, centre = true_model(rng, n, "cox"), np.arange(n) // size
    level = rng.normal(size=n)[centre]
    X = data["X"].assign(x0=data["X"].x0 + level, centre=centre)
    return data | {"X": X, "times": data["times"] * np.exp(level)}


def warranty(rng, units, model):
    """Twelve monthly cohorts of two plants and three loads; about 2% fail."""
    law, shape = _LOG_TIMES[model]
    rows = []
    for plant, load, age in np.ndindex(2, 3, 12):
        z = shape * np.log(np.arange(1, age + 2) / 6) + law.ppf(0.01) + 0.3 * plant + 0.2 * load
        counts = rng.multinomial(units, np.diff(law.cdf(z), prepend=0, append=1))
        rows += [(plant, load, min(t, age) + 1, t <= age, c) for t, c in enumerate(counts)]
    table = pd.DataFrame(rows, columns=["plant", "load", "month", "failed", "units"])
    return {"X": table, "times": "month", "events": "failed", "counts": "units"}


def _weibull(wait, shift):
    return (wait * np.exp(-shift)) ** (1 / 1.5)


def _broken(wait, early, late, change):
    """The hazard is `early` until `change`, and then `late`."""
    return np.where(wait < early * change, wait / early, change + (wait - early * change) / late)


def _aft(law):
    return lambda a, b, g, e: np.exp((law.isf(np.exp(-e)) - 0.5 * a - 0.5 * g) / 1.5)


# name: (the lifetime from a, b, g and a standard exponential; the check and the term at fault)
PH = "proportional-hazards"
FAULTS = {
    "crossing": (lambda a, b, g, e: (e * np.exp(-0.5 * a)) ** (1 / (1 + g)), PH, "g"),
    "fading": (lambda a, b, g, e: _broken(e, np.exp(a), 1, 0.4) * np.exp(-0.3 * g), PH, "a"),
    "square": (lambda a, b, g, e: _weibull(e, 0.5 * a + 0.5 * g + 0.3 * a**2), "form", "a"),
    "logarithm": (lambda a, b, g, e: _weibull(e, 0.8 * a + 0.5 * g), "form", "a"),
    "interaction": (
        lambda a, b, g, e: _weibull(e, 0.5 * a + 0.5 * g + 0.7 * a * g),
        "interaction",
        "a:g",
    ),
}
# These took no part in the choice of the checks or of their shares.
FURTHER_FAULTS = {
    "delayed effect": (
        lambda a, b, g, e: _broken(e * np.exp(-0.5 * a), 1, np.exp(-1.3 * g), 0.5),
        PH,
        "g",
    ),
    "shape by a number": (
        lambda a, b, g, e: (e * np.exp(-0.5 * g)) ** (1 / (1.5 * np.exp(0.25 * b))),
        PH,
        "b",
    ),
    "threshold": (lambda a, b, g, e: _weibull(e, 1.5 * (a > 0.5) + 0.5 * g), "form", "a"),
    "U shape": (lambda a, b, g, e: _weibull(e, 0.5 * a + 0.5 * g + 0.6 * np.abs(b)), "form", "b"),
    "two numbers": (
        lambda a, b, g, e: _weibull(e, 0.5 * a + 0.3 * b + 0.5 * g + 0.35 * a * b),
        "interaction",
        "a:b",
    ),
}
BASELINES = {
    name: (_aft(law), "distribution", "HazardShapeTest")
    for name, law in [
        ("Weibull", stats.gumbel_l),
        ("log-normal", stats.norm),
        ("log-logistic", stats.logistic),
    ]
}
EVERY_FAULT = FAULTS | FURTHER_FAULTS | BASELINES


def _faulty(rng, n, name):
    a, b = rng.normal(size=(2, n))
    g = rng.integers(2, size=n) * 1.0
    lifetimes = EVERY_FAULT[name][0](a, b, g, rng.standard_exponential(n))
    X = pd.DataFrame({"a": np.exp(a) if name == "logarithm" else a, "b": b, "g": g})
    return X, lifetimes, rng.random(n)


def faulty(rng, n, name):
    """With 30% censored, at uniform times."""
    return _observed(_faulty, rng, n, (name,), 0.3)


def _stable(rng, size):
    """Positive stable of index 1/2, whose Laplace transform is exp(-√s)."""
    return 1 / (2 * rng.normal(size=size) ** 2)


# name: (the frailties, and their Laplace transform)
FRAILTIES = {
    "gamma": (lambda rng, size: rng.standard_exponential(size), lambda s: 1 / (1 + s)),
    "stable": (_stable, lambda s: np.exp(-np.sqrt(s))),
}


def clustered(rng, n_clusters, sizes, model, frailty="gamma", fault=0.0, gap=None):
    """A cluster shares a frailty, and the model holds for a unit drawn at random.

    Kendall's tau is 1/3 for the gamma frailty, and 1/2 for the stable. The cluster shares x1, and
    half the variance of x2. `fault` is the coefficient of a further square of x0. With a `gap`,
    failures are found at six readouts that far apart.
    """
    groups = np.repeat(np.arange(n_clusters), rng.integers(sizes[0], sizes[1] + 1, n_clusters))
    X, _, waits = _true(rng, groups.size, model, 3, None)
    X["x1"] = (groups % 2) * 1.0
    X["x2"] = (X.x2 + rng.normal(size=n_clusters)[groups]) / np.sqrt(2)
    (draw, transform), (law, shape) = FRAILTIES[frailty], _LOG_TIMES[model]
    survival = transform(rng.standard_exponential(groups.size) / draw(rng, n_clusters)[groups])
    shift = X.to_numpy() @ EFFECTS[:3] + fault * X.x0.to_numpy() ** 2
    lifetimes = np.exp((law.isf(survival) - shift) / shape)
    if gap:
        lower = gap * np.floor(lifetimes / gap).clip(max=6)
        upper = np.where(lifetimes < 6 * gap, lower + gap, np.inf)
        return {"X": X, "groups": groups, "times": lower, "upper": upper}
    limit = _limit(_true, (model, 3, None), 0.3)
    return {"X": X, "groups": groups} | _censored(lifetimes, limit * waits)


def weighted(rng, n, model, by, fault=None):
    """A sample of n, in which a unit's chance is one over its weight, which is from 1 to 5."""
    data = faulty(rng, 8 * n, fault) if fault else true_model(rng, 8 * n, model)
    early = data["events"] & (data["times"] < np.median(data["times"]))
    weights = {
        "chance": rng.uniform(1, 5, 8 * n),
        "covariate": 1 + 4 * stats.norm.cdf(data["X"].iloc[:, 0]),
        "outcome": np.where(early, 1, np.where(data["events"], 2, 5)),
    }[by]
    kept = np.flatnonzero(rng.random(8 * n) * weights < 1)[:n]
    outcome = {"times": data["times"][kept], "events": data["events"][kept]}
    return {"X": data["X"].iloc[kept], "weights": weights[kept]} | outcome


def case_cohort(rng, n, model):
    """All who fail, a tenth of the cohort, and a fifth of the others: about n in all."""
    data = true_model(rng, int(n / 0.28), model, fraction=0.9)
    kept = data["events"] | (rng.random(data["events"].size) < 0.2)
    data = {name: values[kept] for name, values in data.items()}
    return data | {"weights": np.where(data["events"], 1, 5)}


def time_varying(rng, n, fading=0.0):
    """Weibull hazards, with a marker that is measured about five times, and a treatment.

    Units with a high marker are more often treated. With `fading`, its effect shrinks with time.
    """
    visits = np.pad(np.cumsum(rng.uniform(0.1, 0.5, (n, 6)), axis=1), [(0, 0), (1, 0)])
    start, stop = visits[:, :-1], visits[:, 1:]
    marker = rng.normal(size=(n, 1)) * 0.7 + np.cumsum(rng.normal(0, 0.4, (n, 6)), axis=1)
    treated = np.maximum.accumulate(rng.random((n, 6)) < 0.4 * stats.norm.cdf(marker), axis=1)
    age = np.repeat(rng.normal(size=(n, 1)), 6, axis=1)
    risk = np.exp((0.5 + fading * (0.6 - start)) * marker - 0.4 * treated + 0.3 * age)
    ends = (start**1.5 + rng.standard_exponential((n, 6)) / risk) ** (1 / 1.5)
    failed = ends <= stop
    kept = (np.cumsum(failed, axis=1) == failed) & (np.arange(6) < rng.integers(2, 7, (n, 1)))
    columns = {"marker": marker, "treated": treated * 1.0, "age": age}
    return {
        "X": pd.DataFrame({name: values[kept] for name, values in columns.items()}),
        "times": np.minimum(ends, stop)[kept],
        "events": failed[kept],
        "entry": start[kept],
        "groups": np.nonzero(kept)[0],
    }


def recurrent(rng, n):
    """Each unit fails again and again, at a rate that has a gamma frailty of variance 1/2."""
    X, _, waits = _true(rng, n, "cox", 3, None)
    rates, ends = np.exp(X.to_numpy() @ EFFECTS[:3]) * rng.gamma(2, 0.5, n), 0.5 + 1.5 * waits
    groups = np.repeat(np.arange(n), rng.poisson(rates * ends) + 1)
    last = np.append(np.diff(groups) > 0, True)
    times = np.where(last, 1.0, rng.random(groups.size)) * ends[groups]
    times = times[np.lexsort((times, groups))]
    entry = np.where(np.roll(last, 1), 0.0, np.roll(times, 1))
    return {"X": X.iloc[groups], "times": times, "events": ~last, "entry": entry, "groups": groups}


def fleet(rng, n=30_000, failed=0.02, n_sites=20):
    """Four numbers and a factor, with Weibull lives."""
    X, site = pd.DataFrame(rng.normal(size=(n, 4))).add_prefix("x"), rng.integers(n_sites, size=n)
    shift = X.to_numpy() @ EFFECTS[:4] + np.linspace(-0.5, 0.5, n_sites)[site]
    lifetimes, waits = _weibull(rng.standard_exponential(n), shift), rng.random(n)
    X["site"] = pd.Categorical(site)
    return {"X": X} | _censored(lifetimes, (failed / 0.55) ** (1 / 1.5) * waits)


def _rare(rng, n, twist):
    X = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n) * 1.0})
    shift = X.x.to_numpy() * (2.0 if twist == "strong" else 0.5) + 0.5 * X.z.to_numpy()
    if twist == "small group":
        X["group"] = 1.0 * (np.arange(n) < n // 250)
        shift += 4.5 * X.group.to_numpy()
    shift += 0.35 * X.x.to_numpy() ** 2 * (twist == "square")
    shift *= twist != "no covariates"
    if twist == "log-normal":
        return X, np.exp(rng.normal(size=n) - shift), rng.random(n)
    return X, _weibull(rng.standard_exponential(n), shift), rng.random(n)


def rare_failures(rng, n, n_failures, twist=None):
    """About so many failures, Weibull by default, each unit with its own follow-up.

    A "small group" is one unit in 250, with a quarter of the failures.
    """
    X, lifetimes, waits = _rare(rng, n, twist)
    limits = (end := _rare_limit(twist, n_failures / n)) * waits
    data = {"X": X} | _censored(lifetimes, limits)
    if twist == "no covariates":
        return data | {"X": None}
    if twist == "late entry":
        entry = limits * rng.random(n) / 2
        return {name: v[lifetimes > entry] for name, v in (data | {"entry": entry}).items()}
    return in_steps(data, end / 12) if twist == "months" else data


@cache
def _rare_limit(twist, share):
    _, lifetimes, waits = _rare(np.random.default_rng(0), 200_000, twist)
    return np.quantile(lifetimes / waits, share)


def _risk_scores(rng, n, effect):
    X = pd.DataFrame({"x": rng.integers(2, size=n) * 1.0, "z": rng.normal(size=n)})
    return X, np.exp(0.7 * X.x.to_numpy() + effect * X.z.to_numpy())


def monthly(rng, n, months, leaving=None, entering=None, fading=0.0, rounded=True):
    """A strong risk score, with a coefficient of 2, on a study of so many whole months.

    About 40% fail. Half the units may be `leaving` early, or `entering` late: as a month ends
    ("exact"), or inside one ("rounded"). "by risk" is rounded too, with more leaving at high risk.
    With `fading`, the effect of x is larger by so much in the first quarter of the study.
    """
    X, risks = _risk_scores(rng, size := n * (2 if entering else 1), 2.0)
    rate = 0.24 / months * risks
    early = rate * np.exp(fading * X.x.to_numpy())
    life = _broken(rng.standard_exponential(size), early, rate, months / 4)
    entry = (rng.random(size) < 0.5) * rng.uniform(0, months / 2, size) * bool(entering)
    entry = np.ceil(entry) if entering == "exact" else entry
    stay = rng.exponential(1.5 * months, size) if leaving else np.inf
    stay = stay / risks**0.25 if leaving == "by risk" else stay
    end = np.minimum(np.ceil(entry + stay) if leaving == "exact" else entry + stay, months)
    kept = np.flatnonzero(life > entry)[:n]
    data = {"X": X.iloc[kept]} | _censored(life[kept], end[kept])
    data |= {"entry": np.floor(entry[kept])} if entering else {}
    return in_steps(data, 1) if rounded else data


def person_months(rng, n, months, leaving=None):
    """A row for each month of each of n units, with a marker that drifts."""
    marker = rng.normal(size=(n, 1)) + np.cumsum(rng.normal(0, 0.5, (n, months)), axis=1)
    x = np.repeat(rng.integers(2, size=(n, 1)) * 1.0, months, axis=1)
    life = rng.standard_exponential((n, months)) / (np.exp(0.7 * x + 1.2 * marker) / months)
    stay = rng.exponential(1.5 * months, (n, months)) if leaving else 1.0
    failed = life < np.minimum(stay, 1)
    ended = failed | (stay < 1)
    units, start = np.nonzero(kept := np.cumsum(ended, axis=1) == ended)
    X = pd.DataFrame({"x": x[kept], "marker": marker[kept]})
    return {"X": X, "times": start + 1.0, "events": failed[kept], "entry": start, "groups": units}


def tied_strata(rng, n, size, step):
    """Strata of `size` units, each with its own level of risk, and lives of about 1 in steps."""
    X, risks = _risk_scores(rng, n, 1.0)
    X["centre"] = np.arange(n) // size
    life = _weibull(rng.standard_exponential(n), np.log(risks) + rng.normal(size=n)[X.centre])
    return in_steps({"X": X} | _censored(life, 2.0), step)


def rare_level_in_strata(rng, n, size):
    """Exact times in strata of `size` units, with a skewed number and a level that 10% have."""
    X = pd.DataFrame({"x": (rng.random(n) < 0.1) * 1.0, "z": rng.exponential(size=n)})
    X["centre"] = np.arange(n) // size
    shift = (0.7 * X.x + 0.3 * X.z).to_numpy() + 0.5 * rng.normal(size=n)[X.centre]
    return {"X": X} | _censored(_weibull(rng.standard_exponential(n), shift), 1.5)


def life_test(rng, fault=None, recording="complete", units=40, apart=10.0):
    """Weibull lives of shape 2 at three stresses, each `apart` times shorter than the last.

    The faults are a shape of 4 at the top stress, lives 1.5 times as long at the middle one, and a
    second stress of two levels, as strong, whose effect grows by half with each step of the first.
    "censored" stops each stress when about 70% have failed, and "one end" all when 30% at the
    lowest have. "readouts" doubles the time from each to the next.
    """
    stress = np.repeat([0.0, 1.0, 2.0], units)
    X, scale = pd.DataFrame({"stress": stress}), apart**-stress
    if fault in ("interaction", "two stresses"):
        X["second"] = np.arange(stress.size) % 2 * 1.0
        factor = apart * (1.5**stress if fault == "interaction" else 1.5)
        scale = scale * factor ** -X.second.to_numpy()
    shape = np.where((stress == 2) & (fault == "shape"), 4, 2)
    life = scale * rng.standard_exponential(stress.size) ** (1 / shape)
    life *= np.where((stress == 1) & (fault == "bent"), 1.5, 1)
    if recording == "readouts":
        upper = 2 ** np.ceil(np.log2(life))
        return {"X": X, "times": upper / 2, "upper": upper}
    limit = {"complete": np.inf, "censored": 1.1 * scale, "one end": 0.6}[recording]
    return {"X": X} | _censored(life, limit)


def broken_at_the_top(rng):
    """Ten log-normal lives at each of five voltages. Those at the top are e² times too short."""
    volts = np.repeat([100.0, 122, 157, 219, 361], 10)
    life = np.exp(27.5 - 4.3 * np.log(volts) - 2 * (volts > 300) + rng.normal(size=50))
    return {"X": pd.DataFrame({"log volts": np.log(volts)}), "times": life}


def rare_cases(rng, cohort, sampled, effect=1.0):
    """A case-cohort study: all of the 3% who fail, and a `sampled` share of the others."""
    X, risks = _risk_scores(rng, cohort, effect)
    life = _weibull(rng.standard_exponential(cohort), np.log(risks))
    data = {"X": X} | _censored(life, rng.uniform(0, 0.12, cohort))
    kept = data["events"] | (rng.random(cohort) < sampled)
    data = {name: values[kept] for name, values in data.items()}
    return data | {"weights": np.where(data["events"], 1, 1 / sampled)}


def opposite_in_strata(rng, n, effect):
    """The coefficient of z is 0.5 - `effect` where x is 0, and 0.5 + `effect` where it is 1."""
    X, _ = _risk_scores(rng, n, 0.0)
    life = _weibull(rng.standard_exponential(n), (X.z * (0.5 + effect * (2 * X.x - 1))).to_numpy())
    return {"X": X} | _censored(life, rng.exponential(3, n))


def lognormal_life_test(rng, n, marked):
    """Lives ten times apart at three stresses, with "groups" of five, "weights", or neither."""
    X = pd.DataFrame({"stress": np.arange(n) % 3 * 1.0})
    life = np.exp(-2.3 * X.stress.to_numpy() + 0.5 * rng.normal(size=n))
    marks = {"groups": np.arange(n) // 5, "weights": rng.uniform(1, 3, n)}
    return {"X": X} | _censored(life, 1.2) | ({marked: marks[marked]} if marked else {})


def strong_and_fading(rng, n):
    """Beside a coefficient of 2, the effect of x ends at a set time, by when about 40% fail."""
    X, risks = _risk_scores(rng, n, 2.0)
    late = risks / np.exp(0.7 * X.x.to_numpy())
    life = _broken(rng.standard_exponential(n), late * np.exp(1.5 * X.x.to_numpy()), late, 0.15)
    return {"X": X} | _censored(life, 20.0)


def infant_failures(rng, n=1000, early=3):
    """Weibull lives of shape 3 and scale 1,000, but for the first few, which end within 2 hours."""
    life = 1000 * rng.weibull(3, n)
    life[:early] = rng.uniform(0.5, 2, early)
    return {"X": None, "times": life}


# name: the keywords of `true_model`
CONDITIONS = {
    "1 covariate": {"width": 1},
    "3 covariates": {},
    "10 covariates": {"width": 10},
    "90% censored": {"fraction": 0.9},
    "no effects": {"twist": "no effects"},
    "heavy ties": {},
    "skewed": {"twist": "skewed"},
    "rare level": {"twist": "rare level"},
    "dependent censoring": {"twist": "dependent censoring"},
}
HARDER_CONDITIONS = {
    "10 covariates, no effects": {"width": 10, "twist": "no effects"},
    "10 skewed covariates": {"width": 10, "twist": "all skewed"},
    "10 levels of 5 units": {"twist": "rare levels"},
}
# About six distinct times.
_COARSE_STEP = 0.4


def true_data(rng, n, model, condition):
    """The keywords of `fit`, and the parameters that say how the data were recorded."""
    data = true_model(rng, n, model, **(CONDITIONS | HARDER_CONDITIONS)[condition])
    if condition != "heavy ties":
        return data, {}
    options = {"resolution": _COARSE_STEP, "rounding": "up", "censored_times": "rounded"}
    return in_steps(data, _COARSE_STEP), {} if model == "cox" else options


def _clusters(count, sizes, **options):
    return lambda rng, model: clustered(rng, count, sizes, model, **options)


def _weights(n, by):
    return lambda rng, model: weighted(rng, n, model, by)


CLUSTERS = {
    "100 pairs": _clusters(100, (2, 2)),
    "300 pairs, stable frailty": _clusters(300, (2, 2), frailty="stable"),
    "10 clusters of 2 to 20": _clusters(10, (2, 20)),
    "20 clusters of 2 to 20": _clusters(20, (2, 20)),
    "45 clusters of 2 to 20": _clusters(45, (2, 20)),
    "100 clusters of 2 to 20": _clusters(100, (2, 20)),
    "60 clusters of 20, stable frailty": _clusters(60, (20, 20), frailty="stable"),
    "100 clusters of 2 to 20, six readouts": _clusters(100, (2, 20), gap=0.3),
    "200 units that fail repeatedly": lambda rng, _: recurrent(rng, 200),
    "weights by chance, n = 60": _weights(60, "chance"),
    "weights by chance, n = 300": _weights(300, "chance"),
    "weights by a covariate, n = 300": _weights(300, "covariate"),
    "weights by chance, n = 300, irregular visits": lambda rng, model: (
        inspected(rng, 300, model, 0.3) | {"weights": rng.uniform(1, 5, 300)}
    ),
    "case-cohort, n = 500": lambda rng, model: case_cohort(rng, 500, model),
    "weights by the outcome, n = 300": _weights(300, "outcome"),
    "weights by the outcome, n = 2,000": _weights(2000, "outcome"),
}


MONTHLY = {
    "plain rows": monthly,
    "late entry": partial(monthly, entering="exact"),
    "drop-outs as a month ends": partial(monthly, leaving="exact"),
    "drop-outs inside a month": partial(monthly, leaving="rounded"),
    "entries and drop-outs inside a month": partial(monthly, leaving="rounded", entering="rounded"),
    "person-month rows": lambda rng, n, months: person_months(
        rng, max(500, 2 * n // months), months
    ),
    "Breslow's rule, from scikit-survival": monthly,
}
# Each `fault` of `life_test`, and the check that should find it. None marks a true model.
LIFE_TESTS = {
    None: None,
    "two stresses": None,
    "shape": PH,
    "bent": "form",
    "interaction": "interaction",
}
