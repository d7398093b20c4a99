"""Model checks on designs that strain them: coarse times, life tests, and thin samples.

python -m tests.studies.hard_designs [months strata life_tests sampling sizes] [--scale 0.1]
"""

import sys
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from scipy import stats

import exptests as et
from tests import model_designs as designs
from tests.helpers import model_check, quick, structured
from tests.studies.model_check import results
from tests.studies.tables import MISSES, judge, main, markdown, percent, run


def checked(draw, count, rng, n_resamples=99, **options):
    return list(results(lambda rng: (draw(rng), {}), int(count), rng, n_resamples, **options))


def rejected(found):
    return np.mean([result.reject() for result in found])


def detected(found, kind):
    """The power, and the share of the rejections whose first finding is of this kind."""
    named = [result.table.check[0] == kind for result in found if result.reject()]
    return len(named) / len(found), np.mean(named or [0])


def with_warnings(found, words, said="warnings"):
    """The size, the share that are warned of, and the share that are rejected with no warning."""
    warned = np.array([any(words in text for text in getattr(r, said)) for r in found])
    rejections = np.array([result.reject() for result in found])
    return rejections.mean(), warned.mean(), np.mean(rejections & ~warned)


def _warned_table(title, found, count, most):
    for (name, _), (_, _, silent) in found.items():
        judge(name, silent, count, low=0, high=most)
    columns = "Rejects", "Warns", "Rejects in silence"
    rows = [
        {"Data": name} | dict(zip(columns, map(percent, cell), strict=True))
        for (name, _), cell in found.items()
    ]
    markdown(title, rows)


# (units, months): the number of samples
STUDIES = {(500, 6): 1000, (500, 60): 1000, (4000, 24): 1000, (100_000, 6): 300, (100_000, 60): 300}


def _from_scikit_survival(data, rng):
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    y = structured(data["times"], data["events"])
    model = CoxPHSurvivalAnalysis().fit(data["X"], y)
    return et.ModelCheck.from_fitted(model, data["X"], y, **quick(99, rng)).result_


def _months(rng, name, n, months, scale):
    draw, count = (
        partial(designs.MONTHLY[name], n=n, months=months),
        int(STUDIES[n, months] * scale),
    )
    if name.startswith("Breslow"):
        found = [_from_scikit_survival(draw(rng), rng) for _ in range(count)]
    else:
        found = checked(draw, count, rng, model="cox")
    return with_warnings(found, "")[:2]


def _fading(rng, n, fading, scale):
    """The power on the same lives, in months and unrounded."""
    samples = [
        designs.monthly(rng, n, 24, fading=fading, rounded=False) for _ in range(int(300 * scale))
    ]
    return [
        np.mean(
            [
                model_check(199, model="cox", random_state=rng).fit(**data).result_.reject()
                for data in own
            ]
        )
        for own in ([designs.in_steps(data, 1) for data in samples], samples)
    ]


def months(scale):
    keys = [(name, *study, scale) for study in STUDIES for name in designs.MONTHLY]
    keys = [key for key in keys if not (key[0].startswith("Breslow") and key[1:3] != (500, 6))]
    # Where in a month a unit came or went matters least when the months are many.
    keys = [key for key in keys if not ("drop-outs" in key[0] and key[1:3] == (100_000, 60))]
    table = defaultdict(dict)
    for (name, n, length, _), (size, warned) in run(_months, keys).items():
        judge(f"{name}, {n}, {length}", size, int(STUDIES[n, length] * scale), 0.035, 0.065)
        text = percent(size) + f" ({warned:.1%} warn)" * bool(warned)
        table[name] |= {"Data": name, f"{n:,}, {length}": text}
    markdown("Size on whole months, by the units and the months", table.values())
    found = run(_fading, [(1000, 1.0, scale), (4000, 0.5, scale)])
    rows = [
        {"n": n, "Months": f"{a:.2f}", "Unrounded": f"{b:.2f}"} for (n, *_), (a, b) in found.items()
    ]
    markdown("Power against an effect that fades", rows)


STRATA = {
    "4,000 pairs, steps of 0.2": (designs.tied_strata, 8000, 2, 0.2),
    "4,000 pairs, steps of 0.02": (designs.tied_strata, 8000, 2, 0.02),
    "500 strata of 4, steps of 0.2": (designs.tied_strata, 2000, 4, 0.2),
    "50 strata of 10, steps of 0.2": (designs.tied_strata, 500, 10, 0.2),
    "20 strata of 100, steps of 0.2": (designs.tied_strata, 2000, 100, 0.2),
    "50 strata of 10, exact times": (designs.tied_strata, 500, 10, 1e-9),
    "20 strata of 20, exact times": (designs.tied_strata, 400, 20, 1e-9),
    "25 strata of 20, exact times, a rare level": (designs.rare_level_in_strata, 500, 20),
}


def _strata(rng, name, scale):
    design, *sizes = STRATA[name]
    # The default for `ties` refuses the most tied of these designs. The checks do not depend on it.
    options = {"model": "cox", "strata": "centre", "ties": "efron"}
    found = checked(lambda rng: design(rng, *sizes), 600 * scale, rng, **options)
    return with_warnings(found, "strata")


def _opposite(rng, effect, scale):
    draw = partial(designs.opposite_in_strata, n=400, effect=effect)
    return detected(checked(draw, 300 * scale, rng, 499, model="cox", strata="x"), "interaction")


def strata(scale):
    found = run(_strata, [(name, scale) for name in STRATA])
    _warned_table("Size in strata", found, 600 * scale, 0.065)
    found = run(_opposite, [(0.2, scale), (1.0, scale)])
    rows = [
        {"Difference": 2 * e, "Power": f"{a:.2f} ({b:.0%})"} for (e, _), (a, b) in found.items()
    ]
    markdown("Power against an effect that differs between two strata", rows)


# name: (the data, the model, and the check that is at fault)
FURTHER = {
    "a law that breaks at the top stress": (designs.broken_at_the_top, "lognormal", "form"),
    "a fading effect beside a strong one": (
        partial(designs.strong_and_fading, n=200),
        "weibull",
        designs.PH,
    ),
    **{
        f"log-normal lives, n = {n}, with {marked or 'neither'}": (
            partial(designs.lognormal_life_test, n=n, marked=marked),
            "weibull",
            "distribution",
        )
        for n, marked in [(120, None), (300, None), (300, "groups"), (300, "weights")]
    },
}


def _life_test(rng, fault, recording, scale):
    draw = partial(designs.life_test, fault=fault, recording=recording)
    if designs.LIFE_TESTS[fault] is None:
        return rejected(checked(draw, 1000 * scale, rng, 39))
    return detected(checked(draw, 300 * scale, rng, 499), designs.LIFE_TESTS[fault])


def _further(rng, name, scale):
    draw, model, kind = FURTHER[name]
    return detected(checked(draw, 300 * scale, rng, 499, model=model), kind)


def life_tests(scale):
    recordings, table = ("complete", "censored", "one end", "readouts"), defaultdict(dict)
    keys = [(fault, recording, scale) for fault in designs.LIFE_TESTS for recording in recordings]
    for (fault, recording, _), cell in run(_life_test, keys).items():
        if designs.LIFE_TESTS[fault] is None:
            judge(f"life test, {fault}, {recording}", cell, 1000 * scale)
        text = (
            percent(cell) if designs.LIFE_TESTS[fault] is None else "{:.2f} ({:.0%})".format(*cell)
        )
        table[fault] |= {"Fault": str(fault), recording: text}
    markdown(
        "Weibull life tests: the size, or the power and the right first finding", table.values()
    )
    found = run(_further, [(name, scale) for name in FURTHER])
    rows = [{"Data": name, "Power": f"{a:.2f} ({b:.0%})"} for (name, _), (a, b) in found.items()]
    markdown("Further faults", rows)


COHORTS = {
    "20,000, 1% sampled": (20_000, 0.01),
    "20,000, 5% sampled": (20_000, 0.05),
    "20,000, 15% sampled": (20_000, 0.15),
    "5,000, 20% sampled": (5000, 0.2),
    "5,000, 20% sampled, a coefficient of 2": (5000, 0.2, 2.0),
}


def _cohort(rng, name, scale):
    found = checked(lambda r: designs.rare_cases(r, *COHORTS[name]), 1000 * scale, rng, model="cox")
    return rejected(found)


def sampling(scale):
    found = run(_cohort, [(name, scale) for name in COHORTS])
    for (name, _), size in found.items():
        judge(name, size, 1000 * scale, 0.0, 0.065)
    markdown("Case-cohort studies", [{"Data": k[0], "Size": percent(v)} for k, v in found.items()])


def _bent(a, g, size):
    return size * (a**2 - 1) / np.sqrt(2)


# name: (the check, and the log hazard's error, whose root mean square is about `size`)
DEPARTURES = {
    "form": ("form", _bent),
    "interaction": ("interaction", lambda a, g, size: size * a * (2 * g - 1)),
    "shape": (designs.PH, None),
    "distribution": ("distribution", None),
}


def with_departure(rng, n, name, size):
    """Complete data, and the root mean square error of the log hazard that the best fit leaves."""
    a, g, e = rng.normal(size=n), rng.integers(2, size=n) * 1.0, rng.standard_exponential(n)
    shift, X = 0.5 * a + 0.5 * g, np.column_stack([a, g])
    if name == "shape":
        # The score for the shape, 1 + log e, has a standard deviation of 1.28 about its mean.
        life = e ** (1 / (1 + size / 1.28 * (2 * g - 1))) * np.exp(-shift)
    elif name == "distribution":
        law = stats.gamma(np.exp(8 * size))
        life = law.isf(np.exp(-e)) * np.exp(-shift)
        shape, _, scale = stats.weibull_min.fit(
            base := life[:20_000] * np.exp(shift[:20_000]), floc=0
        )
        fitted = np.log(shape / scale) + (shape - 1) * np.log(base / scale)
        size = np.sqrt(np.mean((law.logpdf(base) - law.logsf(base) - fitted) ** 2))
    else:
        life = e * np.exp(-shift - DEPARTURES[name][1](a, g, size))
    return {"X": X, "times": life}, size


def departure_ratio(rng, model, name, size, n=100_000, marked=None):
    """The estimated size of a departure, divided by its true size."""
    data, truth = with_departure(rng, n, name, size)
    if marked == "months":
        data = designs.in_steps(data, 0.25)
    elif marked:
        data[marked] = np.arange(n) // 5 if marked == "groups" else rng.uniform(1, 5, n)
    kind = DEPARTURES[name][0]
    with warnings.catch_warnings(action="ignore", category=et.ExpTestsWarning):
        table = model_check(1, model=model, checks=kind).fit(**data).result_.table
    return table.departure.max() / truth


def _departure(rng, model, marked, name, size, scale):
    count = max(1, int(5 * scale))
    return np.mean([departure_ratio(rng, model, name, size, marked=marked) for _ in range(count)])


def sizes(scale):
    columns = [
        ("cox", None),
        ("cox", "months"),
        ("weibull", None),
        ("weibull", "groups"),
        ("weibull", "weights"),
    ]
    keys = [
        (*column, name, size, scale)
        for name in DEPARTURES
        for size in (0.04, 0.3)
        for column in columns
        if (column[0], name) != ("cox", "distribution")
    ]
    table = defaultdict(dict)
    for (model, marked, name, size, _), ratio in run(_departure, keys).items():
        if abs(ratio - 1) > 0.3:
            MISSES.append(f"departure, {model}, {marked}, {name}, {size}: {ratio:.2f}")
        table[name, size] |= {"Fault": f"{name}, {size}", f"{model}, {marked}": f"{ratio:.2f}"}
    markdown("The departure column over the truth", table.values())


if __name__ == "__main__":
    main(__doc__, months, strata, life_tests, sampling, sizes)
    sys.exit("\n".join(["Missed:", *MISSES]) if MISSES else 0)
