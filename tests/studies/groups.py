"""Models for groups: the sizes of their tests, the bounds of contrasts, and chains of remedies.

python -m tests.studies.groups [checks terms contrasts remedies] [--scale 0.1]
"""

import contextlib
import sys
import warnings
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

import exptests as et
from tests import group_designs as designs
from tests.designs import _censored
from tests.helpers import quick
from tests.remedies import follow
from tests.studies.tables import MISSES, judge, main, markdown, percent, run


def shares(outcome, rng, replications):
    """The mean of an outcome over the samples that are not refused, and the number of those."""
    found = []
    for _ in range(replications):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(et.FitError):
            found.append(outcome(rng))
    return np.mean(found, axis=0), len(found)


def _count(name, scale):
    """A Cox model resamples nothing, and so can have more replications."""
    return round(scale * (4000 if name.startswith("Cox") else 1000))


def check_size(rng, name, kind, n, replications):
    def rejects(rng):
        check = et.ModelCheck(designs.true_model(name), **quick(39, rng))
        return check.fit(**getattr(designs, kind)(rng, n, name)).result_.reject()

    return shares(rejects, rng, replications)


def checks(scale):
    """At n = 80, the arm with fewer failures has about 20."""
    kinds = [("trial", 80), ("trial", 400), ("rounded", 120), ("late_entry", 120)]
    keys = [(name, *kind, round(1000 * scale)) for name in designs.MODELS for kind in kinds]
    table = defaultdict(dict)
    for (name, kind, n, _), (size, count) in run(check_size, keys).items():
        judge(f"{name}, {kind}, {n}", size, count, 0.035, 0.065)
        table[name] |= {"Model": name, f"{kind}, {n}": percent(size)}
    markdown("Size of ModelCheck", table.values())


def _alike(rng, n_groups, n, end):
    """Groups of n units with one Weibull distribution, of which x moves the scale."""
    X = pd.DataFrame({"arm": np.repeat(list("ABCD"[:n_groups]), n)})
    X["x"] = rng.normal(size=len(X))
    lifetimes = rng.weibull(1.5, len(X)) * np.exp(-0.3 * X.x.to_numpy())
    return {"X": X} | _censored(lifetimes, rng.uniform(0, end, len(X)))


NULL_MODELS = {
    "Weibull": ("weibull", {}),
    "Weibull, a shape each": ("weibull", {"ancillary": {"shape": "arm"}}),
    "Weibull, periods": ("weibull", {"periods": {"arm": [0.6]}}),
    "Cox": ("cox", {}),
    "Cox, periods": ("cox", {"periods": {"arm": [0.6]}}),
}


def term_sizes(rng, name, n_groups, replications):
    """Each group has 28 units, of which about 20 fail."""
    distribution, options = NULL_MODELS[name]

    def rejects(rng):
        model = et.LifetimeModel(distribution, **options, random_state=rng)
        tests = model.fit(**_alike(rng, n_groups, 28, 3.3)).term_tests()
        return tests.pvalue.drop("x") <= 0.05

    return shares(rejects, rng, replications)


def terms(scale):
    keys = [(name, groups, _count(name, scale)) for name in NULL_MODELS for groups in (2, 4)]
    table = defaultdict(dict)
    for (name, n_groups, _), (sizes, count) in run(term_sizes, keys).items():
        for size in sizes:
            judge(f"{name}, {n_groups} groups", size, count, 0.035, 0.065)
        table[name] |= {"Model": name, f"{n_groups} groups": ", ".join(map(percent, sizes))}
    markdown("Size of term_tests: the group, then its shape or its periods", table.values())


def _b10(shape):
    return (-np.log(0.9)) ** (1 / shape)


def _b10_ratio(model):
    return model.quantile(0.1, {"arm": "B"}, versus={"arm": "A"}, level=0.9)


def _survival_difference(model):
    return model.survival(0.4, {"arm": "B"}, versus={"arm": "A"}, level=0.9)


def _mean_difference(model):
    return model.mean_life({"arm": "B"}, horizon=0.5, versus={"arm": "A"}, level=0.9)


def _survival(ages, scale):
    return np.exp(-((ages / scale) ** 2))


_MIDPOINTS = (np.arange(1000) + 0.5) / 2000
_IN_SURVIVAL = _survival(0.4, 1.5) - _survival(0.4, 1)
_IN_MEAN = 0.5 * np.mean(_survival(_MIDPOINTS, 1.5) - _survival(_MIDPOINTS, 1))
# name: (the options, the shapes of A and B, the question, and the true contrast). The scales are
# 1 and 1.5.
CONTRASTS = {
    "Weibull, B10 ratio": ({}, (2, 2), _b10_ratio, 1.5),
    "Weibull, a shape each, B10 ratio": (
        {"ancillary": {"shape": "I(arm)"}},
        (1.5, 3),
        _b10_ratio,
        1.5 * _b10(3) / _b10(1.5),
    ),
    "Weibull, survival": ({}, (2, 2), _survival_difference, _IN_SURVIVAL),
    "Cox, B10 ratio": ({"distribution": "cox"}, (2, 2), _b10_ratio, 1.5),
    "Cox, survival": ({"distribution": "cox"}, (2, 2), _survival_difference, _IN_SURVIVAL),
    "Cox, restricted mean": ({"distribution": "cox"}, (2, 2), _mean_difference, _IN_MEAN),
}


def contrast_misses(rng, name, n, replications):
    """How often each end of a 90% interval misses. A quarter of each arm's n units should fail."""
    options, shapes, question, truth = CONTRASTS[name]
    X = pd.DataFrame({"arm": np.repeat(["A", "B"], n)})
    shape, scale = np.repeat(shapes, n), np.repeat([1, 1.5], n)
    ends = scale * (-np.log(0.75)) ** (1 / shape)

    def misses(rng):
        model = et.LifetimeModel(formula="I(arm)", **options, random_state=rng)
        found = question(model.fit(X, **_censored(scale * rng.weibull(shape), ends)))
        return found.lower.item() > truth, found.upper.item() < truth

    return shares(misses, rng, replications)


def contrasts(scale):
    keys = [(name, n, _count(name, scale)) for name in CONTRASTS for n in (20, 80)]
    table = defaultdict(dict)
    for (name, n, _), (misses, count) in run(contrast_misses, keys).items():
        judge(f"{name}, {n // 4} failures", misses.max(), count, 0, 0.07)
        table[name] |= {"Contrast": name, f"{n // 4} failures": " / ".join(map(percent, misses))}
    markdown("Misses of the lower / upper 95% bound", table.values())


def chains(rng, faults, distribution, replications):
    """Follow the first finding's remedy, for three rounds at most."""
    counts = Counter()
    for _ in range(replications):
        df, n_true = designs.two_faults(rng, 1000, faults)
        with warnings.catch_warnings(action="ignore"):
            *_, last = follow(distribution, df, "time", "failed", rounds=3)
        passes = not last.result_.reject()
        counts["passes"] += passes
        counts["and is small"] += passes and len(last.coef_) <= 2 * n_true
    return {outcome: count / replications for outcome, count in counts.items()}


def remedies(scale):
    pairs = designs.PAIRS_OF_FAULTS
    keys = [(pair, name, round(100 * scale)) for pair in pairs for name in ("weibull", "cox")]
    # To a Cox model, log-normal lives are a fault in every term.
    keys = [key for key in keys if not (key[1] == "cox" and "log-normal" in key[0])]
    table = defaultdict(dict)
    for (pair, name, _), found in run(chains, keys).items():
        cell = " / ".join(f"{share:.2f}" for share in found.values())
        table[pair] |= {"Faults": " and ".join(pair), name: cell}
    markdown("Passes in three rounds / with at most twice the coefficients", table.values())


if __name__ == "__main__":
    main(__doc__, checks, terms, contrasts, remedies)
    sys.exit("\n".join(MISSES) or None)
