"""How often a one-sided 95% bound misses the true B1, B10, median, survival and mean life.

python -m tests.studies.bounds [planned] [hard] [others] [search] [large] [wald] [--scale 0.1]

A bound misses when the test of the true value rejects, so most parts run that test and skip the
search for the bound. The part "search" shows that the search ends where the test's p-value is 5%.
"""

import sys

import numpy as np
from scipy import integrate, special

from exptests._design.new_rows import NewUnits
from exptests._intervals.predictor import Predictor
from exptests._intervals.profile import Profile, wald_bounds
from exptests._intervals.quantities import (
    Confidence,
    Estimands,
    MeanLife,
    Quantile,
    RestrictedMeanLife,
    Survival,
)
from exptests._intervals.resampled_bounds import resampled_critical_values, resampled_pvalue
from exptests._work.seeds import Seed
from tests import bound_designs as designs
from tests.studies.tables import MISSES, judge, main, markdown, percent, run

USUAL = "B1", "B10", "Median", "Survival"
Z = 1.6448536


def targets(truth):
    """Each quantity, with what is given and its true value. Survival is at the true B25."""
    horizon = truth.median()
    return {
        "B1": (Quantile, 0.01, truth.ppf(0.01)),
        "B10": (Quantile, 0.1, truth.ppf(0.1)),
        "Median": (Quantile, 0.5, horizon),
        "Survival": (Survival, truth.ppf(0.25), 0.75),
        "Mean": (MeanLife, np.inf, truth.mean()),
        "Restricted mean": (RestrictedMeanLife, horizon, integrate.quad(truth.sf, 0, horizon)[0]),
    }


def fits(rng, design, model, replications):
    """The samples that can be fitted. The others get no bound, so they cannot miss."""
    np.seterr(all="ignore")  # As the package's entry points do, which this study bypasses.
    truth = designs.TRUTH["weibull" if model == "cox" else model]
    for _ in range(replications):
        data = designs.EVERY[design](rng, truth)
        try:
            yield designs.fitted(model, **data)
        except ValueError:
            continue


def question(fit, kind, given):
    quantity = kind(np.full((1, 1), given), np.zeros((1, 1)))
    return Estimands.of_units(quantity, fit, np.zeros((1, fit.columns.size)))


def on_search_scale(kind, given, value):
    if kind is RestrictedMeanLife:
        return special.logit(value / given)
    return -np.log(-np.log(value)) if kind is Survival else np.log(value)


def at_true_value(rng, design, model, names, replications, resamples=199):
    """The misses as (method, quantity, side) among all samples, and the share that were fitted."""
    wanted, misses, n_fitted = targets(designs.TRUTH[model]), np.zeros((3, len(names), 2)), 0
    for fit in fits(rng, design, model, replications):
        n_fitted += 1
        for i, (kind, given, truth) in enumerate(map(wanted.get, names)):
            asked, value = question(fit, kind, given), on_search_scale(kind, given, truth)
            profile = Profile(fit, asked, whole=True)
            (root,) = profile.walk_to(np.full(1, value))
            side, seed = np.sign(root), Seed(int(rng.integers(2**62)))
            # With no covariates, a signed root under 0.6 never rejects, so it is not resampled.
            if resamples and abs(root) > (0.0 if fit.labels else 0.6):
                misses[0, i, int(side < 0)] += (
                    resampled_pvalue(fit.tabulated, profile, 0, side, resamples, seed) <= 0.05
                )
            misses[1, i, int(side < 0)] += abs(root) > Z
            misses[2, i, int(side < 0)] += (
                side * (wald_bounds(fit, asked, np.full(1, side), 0.05)[0] - value) > 0
            )
    return misses / replications, n_fitted / replications


def pair(misses):
    return " / ".join(map(percent, misses))


def table(title, keys, names, replications, judged=False):
    rows = []
    for (design, model, *_), (misses, share) in run(
        at_true_value, [(*k, names, replications) for k in keys]
    ).items():
        rows.append({"Design": design, "Model": model, "Fitted": percent(share)})
        rows[-1] |= dict(zip(names, map(pair, misses[0]), strict=True))
        rows[-1] |= {
            "Worst likelihood ratio": percent(misses[1].max()),
            "Worst Wald": percent(misses[2].max()),
        }
        if judged:
            for name, sizes in zip(names, misses[0], strict=True):
                # A lower bound would miss mostly in the samples that are refused for too few
                # failures, so its least acceptable miss rate falls by the share refused.
                least = max(0.0, 0.035 - (1 - share)), 0.035
                for size, low in zip(sizes, least, strict=True):
                    judge(f"{design}, {model}, {name}", size, replications, low, 0.065)
    markdown(title, rows)


def planned(scale):
    keys = [(design, model) for design in designs.PLANNED for model in ("weibull", "lognormal")]
    table("Life tests", keys, USUAL, round(3000 * scale), judged=True)


def hard(scale):
    table("Hard designs", [(d, "weibull") for d in designs.HARD], USUAL, round(2000 * scale))


def others(scale):
    keys = [("stopped at a time, 10 of 50", model) for model in designs.TRUTH]
    table("Other models, and means", keys, ("B10", "Mean", "Restricted mean"), round(1500 * scale))


def searched(rng, design, replications):
    """The p-value at each bound that is reported, from 3,999 fresh resamples."""
    found, wanted = [], targets(designs.TRUTH["weibull"])
    for i, fit in enumerate(fits(rng, design, "weibull", replications)):
        asked, side = question(fit, *wanted[USUAL[i // 2 % 4]][:2]), (1.0, -1.0)[i % 2]
        first, second = (Seed(int(seed)) for seed in rng.integers(2**62, size=2))
        critical = resampled_critical_values(fit, asked, side, 0.05, first)
        profile = Profile(fit, asked, whole=True)
        (bound,) = profile.bounds(side * critical, np.zeros(1, int))
        if not np.isfinite(bound):
            found.append(np.nan)
            continue
        found.append(resampled_pvalue(fit.tabulated, profile, 0, side, 3999, second))
    return np.array(found)


def search(scale):
    found = run(searched, [(d, round(48 * scale)) for d in designs.PLANNED | designs.HARD])
    found = {design: values for (design, _), values in found.items()}
    found["all"] = np.concatenate(list(found.values()))
    rows = [
        {
            "Design": design,
            "Bounds": p.size,
            "Infinite": np.isnan(p).sum(),
            "Mean": percent(np.nanmean(p)),
        }
        | {
            "Middle 90%": " to ".join(map(percent, np.nanquantile(p, [0.05, 0.95]))),
            "Most": percent(np.nanmax(p)),
        }
        for design, p in found.items()
    ]
    markdown("The p-value at the reported bound", rows)


def large(scale):
    keys = [
        (d, m, USUAL, round(3000 * scale), 0)
        for d in designs.LARGE
        for m in ("weibull", "lognormal")
    ]
    rows = [
        {"Design": design, "Model": model} | dict(zip(USUAL, map(pair, misses[1]), strict=True))
        for (design, model, *_), (misses, _) in run(at_true_value, keys).items()
    ]
    markdown("Likelihood-ratio bounds, where auto turns to them", rows)


def by_wald(rng, design, model, replications):
    """The misses of the bounds as the user gets them."""
    wanted, unit = targets(designs.TRUTH["weibull"]), NewUnits.of(np.zeros((1, 1)))
    misses = {name: [] for name in ("B10", "Median", "Survival", "Restricted mean")}
    for fit in fits(rng, design, model, replications):
        for name, found in misses.items():
            kind, given, truth = wanted[name]
            try:
                answers = Predictor(fit, Seed(0)).life_intervals(
                    kind, np.full(1, given), unit, Confidence(0.9)
                )
            except ValueError:  # The Cox model's curve does not reach that far.
                continue
            found.append([answers.values[0, 1] > truth, answers.values[0, 2] < truth])
    return {name: pair(np.mean(found, axis=0)) for name, found in misses.items()}


def wald(scale):
    keys = [(d, m) for d in designs.ROBUST for m in ("weibull", "cox")] + [
        (d, "cox") for d in designs.SIMPLE
    ]
    found = run(by_wald, [(*key, round(2000 * scale)) for key in keys])
    markdown("Wald bounds", [{"Design": d, "Model": m} | row for (d, m, _), row in found.items()])


if __name__ == "__main__":
    main(__doc__, planned, hard, others, search, large, wald)
    if MISSES:
        sys.exit("Outside the target:\n" + "\n".join(MISSES))
