"""How near do the general tests come to the best test, and is the hazard's shape named rightly?

python -m tests.studies.general_tests [--scale 0.1] [part ...]

It exits with 1 if `HazardShapeTest` misses a target.
"""

import itertools
import sys

import numpy as np
import pandas as pd
from scipy import stats

import exptests as et
from exptests._data.censoring import TOTAL_TIME, CensoringTransform
from exptests._data.read_record import read_record
from exptests._models.fit_model import fit_model
from tests import designs
from tests.helpers import EVERY_TEST
from tests.studies import hazards
from tests.studies.power import GENERAL, powers, two
from tests.studies.sizes import rejected_share, shapes_named
from tests.studies.tables import MISSES, main, markdown, run, short

TESTS = [kind() for kind in EVERY_TEST]
SHOWN = [*GENERAL, "AndersonDarling", "KolmogorovSmirnov"]


def shares(table, best):
    """Each shown test's power as a share of `best`, and a row of their means and minima."""
    table = table[SHOWN].div(best, axis=0)
    return table, {test: f"{two(table[test].mean())} ({two(table[test].min())})" for test in SHOWN}


def talk(scale):
    """Power against Wyłupek's (2025) alternatives, as a share of the best that he prints."""
    printed, laws = designs.wylupek_comparison()
    # The worst shares are of powers near 0.1, which need more samples to be sharp.
    tests = [test for test in TESTS if short(test) in SHOWN]
    table = powers(tests, laws, designs.WYLUPEK_N, 5 * scale).droplevel("n")
    rows = []
    for name, rivals in {
        "All printed tests": printed,
        "Without HM and CdW": printed.query("test not in ['HM', 'CdW']"),
    }.items():
        found, row = shares(table, rivals.groupby("alternative").power.max())
        rows.append({"Best of": name} | row | {"Worst at": found.HazardShape.idxmin()})
        if found.HazardShape.min() < designs.WYLUPEK_MIN_SHARE:
            MISSES.append(f"Wyłupek's 36, {name}: {two(found.HazardShape.min())}")
    markdown("Wyłupek's 36: mean (worst) share of the best power", rows)


def residual_statistics(law, n, replications, rng):
    """Each test's statistic on the residuals of Weibull fits with two covariates.

    The residuals do not depend on the true coefficients, so those are set to 0.
    """
    X = pd.DataFrame({"x": np.random.default_rng(n).normal(size=n), "group": np.arange(n) % 2})
    times = law.rvs(size=(replications, n), random_state=rng)
    likelihood, values = fit_model("weibull", X, read_record(times[0])).likelihood, []
    for batch in np.array_split(times, 1 + times.size // 30_000):
        y = np.sort(likelihood.refit(et.Sample(batch)).cumulative(batch), axis=1)
        values.append(np.column_stack([t._evaluate(y / y.mean(axis=1)[:, None]) for t in TESTS]))
    return np.vstack(values)


def residual_powers(laws, sizes, scale):
    """Without censoring, the residuals of every true Weibull model have one null distribution."""
    replications = round(20_000 * scale)
    nulls = run(
        lambda rng, n: residual_statistics(stats.expon(), n, 5 * replications, rng),
        [(n,) for n in sizes],
    )

    def cell(rng, name, n):
        values = residual_statistics(laws[name], n, replications, rng)
        columns = zip(TESTS, values.T, nulls[n,].T, strict=True)
        transform = CensoringTransform(TOTAL_TIME, n)
        # The fit fixes some statistics, such as Cox and Oakes's, up to its own precision.
        return {
            short(test): rejected_share(test, transform, own, null) * (np.nanstd(null) > 1e-5)
            for test, own, null in columns
        }

    return pd.DataFrame(run(cell, list(itertools.product(laws, sizes)))).T


def compare(title, settings):
    """Print the shares, and where the two general tests differ most. Return the former."""
    rows, differences, of_classical = [], [], {}
    for setting, table in settings.items():
        classical = table[[short(kind()) for kind in hazards.CLASSICAL]].max(axis=1)
        of_classical[setting], row = shares(table, classical)
        of_all = shares(table, table.drop(columns=GENERAL).max(axis=1))[1]
        rows += [
            {"Data": setting, "Best of": "10 classical"} | row,
            {"Data": setting, "Best of": "all 47"} | of_all,
        ]
        gain = (table.HazardShape - table.Omnibus).sort_values()
        ends = [f"{key[0]}, n = {key[1]}: {value:+.2f}" for key, value in gain.items()]
        differences.append(
            {
                "Data": setting,
                "Mean powers": " and ".join(f"{power:.3f}" for power in table[GENERAL].mean()),
                "Ahead, behind by 0.02": f"{sum(gain > 0.02)}, {sum(gain < -0.02)} of {gain.size}",
                "Most behind": "; ".join(ends[:5]),
                "Most ahead": "; ".join(ends[:-6:-1]),
            }
        )
    markdown(f"{title}: mean (worst) share of the best power", rows)
    markdown(f"{title}: HazardShapeTest beside OmnibusTest", differences)
    return of_classical


def choice(scale):
    compare(
        "Choice set", {"Complete": powers(TESTS, hazards.CHOICE, hazards.CHOICE_SIZES, scale / 4)}
    )


def held_out(scale):
    design = hazards.HELD_OUT, hazards.HELD_OUT_SIZES, scale / 2
    settings = {"Complete": powers(TESTS, *design)}
    for share in (0.3, 0.6):
        settings[f"{share:.0%} censored"] = powers(TESTS, *design, censoring=("uniform", share))
    settings["Weibull residuals"] = residual_powers(*design)
    found = compare("Held out", settings)
    ours, omnibus = (found["Complete"][test] for test in GENERAL)
    if ours.mean() < 0.92 or ours.min() <= omnibus.min():
        MISSES.append(f"held out: {two(ours.mean())} ({two(ours.min())})")
    for setting, table in found.items():
        if table.HazardShape.mean() <= table.Omnibus.mean():
            MISSES.append(f"held out, {setting}: behind OmnibusTest on average")


def drivers(scale):
    def cell(rng, name, n):
        def design(rng, n):
            return {"times": hazards.HELD_OUT[name].rvs(size=n, random_state=rng)}

        return shapes_named(design, n, round(400 * scale), rng, et.HazardShapeTest)[0]

    named = pd.DataFrame(run(cell, list(itertools.product(hazards.HELD_OUT, (80, 200, 2000))))).T
    by_kind = named.fillna(0).groupby(lambda key: (key[0].split(":")[0], key[1]), sort=False)
    rows = {}
    for (kind, n), found in by_kind.mean().iterrows():
        others = found.drop(kind)
        rows.setdefault(kind, {"Hazard": kind})[f"n = {n:,}"] = two(found[kind]) + (
            f" ({others.idxmax()} {two(others.max())})" * int(others.max() >= 0.1)
        )
    markdown("Rejected samples whose driver is their kind (the commonest other)", rows.values())


if __name__ == "__main__":
    main(__doc__, talk, choice, held_out, drivers)
    print("\nMisses:", *MISSES or ["none"], sep="\n  ")
    sys.exit(bool(MISSES))
