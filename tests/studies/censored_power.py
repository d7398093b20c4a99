"""Under every design of censoring, do the defaults see a departure, and name it rightly?

python -m tests.studies.censored_power [--scale 0.1] [part ...]

It exits with 1 if a cell misses its target.
"""

import itertools
import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import exptests as et
from exptests._data.censoring import CensoringTransform
from tests import designs
from tests.helpers import censored_forms
from tests.studies import hazards
from tests.studies.sizes import rejected_share, shapes_named, total_time_sizes
from tests.studies.tables import main, markdown, run, short

TESTS = [et.OmnibusTest(), *(kind() for kind in et.all_tests())]
RISING, FALLING = 2.0, 0.5
# Four times the level: a test that is blind in a design is at or below the level.
LEAST_POWER = 0.2
MISSES = []


def powers(rng, design, options, n, replications):
    shares = total_time_sizes(TESTS, design, options, n, replications, rng)[0]
    return pd.Series(shares, list(map(short, TESTS)))


def directions(scale):
    def cell(rng, condition, shape):
        design, options = designs.CONDITIONS[condition]
        return powers(rng, partial(design, shape=shape), options, 200, round(500 * scale))

    rows = {condition: {"Data": condition} for condition in designs.CONDITIONS}
    for (condition, shape), power in run(
        cell, list(itertools.product(rows, (RISING, FALLING)))
    ).items():
        weak = power[power < LEAST_POWER]
        # Harris's test is for humps and bathtubs, as the manual says.
        for test in weak.index.difference(["Harris"]):
            MISSES.append(f"{test}, {condition}, shape {shape}: {weak[test]:.2f}")
        rows[condition] |= {
            f"Shape {shape}: Omnibus": f"{power.Omnibus:.2f}",
            f"Shape {shape}: tests over 0.8": np.sum(power > 0.8),
            f"Shape {shape}: weakest": f"{power.idxmin()} {power.min():.2f}",
            f"Shape {shape}: under {LEAST_POWER}": ", ".join(weak.index),
        }
    markdown(f"Power of the {len(TESTS)} defaults at n = 200", rows.values())


STOPS = {
    "30 of 1,000 fail by 100 hours, none by 5,000": (designs.failures_stop, 1000),
    "The same, none before 30 hours": (partial(designs.failures_stop, first=30), 1000),
    "30% of 100 never fail": (designs.cured, 100),
    "10% of 100 never fail": (partial(designs.cured, share=0.1), 100),
}


def stops(scale):
    def cell(rng, name):
        return powers(rng, STOPS[name][0], {}, STOPS[name][1], round(2000 * scale))

    rows = []
    for (name,), power in run(cell, [(name,) for name in STOPS]).items():
        if power.Omnibus < 0.95 and not name.startswith("10%"):
            MISSES.append(f"Omnibus, {name}: {power.Omnibus:.2f}")
        weak = ", ".join(f"{k} {v:.2f}" for k, v in power[power < 0.95].items())
        rows.append({"Data": name, "Omnibus": f"{power.Omnibus:.2f}", "Under 0.95": weak})
    markdown("Power when failures stop", rows)


def weighted_power(test, batch, rng):
    """Of the test's published form, by the warp-speed bootstrap, as in `PowerStudy`."""
    treatment = CensoringTransform(censored_forms(test)[0], batch.n_obs)
    resamples = et.RandomCensoringSampler().fit(batch).draw(len(batch.times), rng)
    observed, null = (treatment.evaluate(test._evaluate, data) for data in (batch, resamples))
    return rejected_share(test, treatment, observed, null)


def forms(scale):
    """The evidence for "auto": each published form's power, less that of total time."""
    tests, replications = [t for t in TESTS if censored_forms(t)], round(8000 * scale)
    conditions = ["10% random", "30% random", "60% random", "Type I, 40%", "leaving over a window"]
    alternatives = {
        (condition, f"Weibull({shape})"): partial(designs.CONDITIONS[condition][0], shape=shape)
        for condition, shape in itertools.product(conditions, (1.4, 0.75))
    }
    alternatives["Type I", "5% never fail"] = partial(designs.cured, share=0.05)

    def cell(rng, *key):
        samples = [alternatives[key](rng, 100) for _ in range(replications)]
        batch = et.Sample(*(np.array([s[name] for s in samples]) for name in ("times", "events")))
        same = iter(samples)
        total = total_time_sizes(tests, lambda *_: next(same), {}, 100, replications, rng)[0]
        return [weighted_power(test, batch, rng) for test in tests] - total

    rows = [
        {"Data": condition, "Lifetimes": law}
        | {short(test): f"{gain:+.2f}" for test, gain in zip(tests, gains, strict=True)}
        for (condition, law), gains in run(cell, list(alternatives)).items()
    ]
    markdown("Power of the published form less that of total time, at n = 100", rows)


def trends(scale):
    laws = {f"Weibull({shape})": shape for shape in (0.2, 0.5, 0.7, 1.3, 2, 5)}
    plans = {name: design for name, (design, _) in designs.CONDITIONS.items()}
    settings = {
        "n = 30": (plans["complete"], 30),
        "n = 200": (plans["complete"], 200),
        "n = 100, random": (plans["60% random"], 100),
        "n = 100, 70%": (designs.type_one(0.7), 100),
        "n = 500, 98%": (plans["Type I, 98% of 25 n"], 20),
        "n = 5,000, 98%": (plans["Type I, 98% of 25 n"], 200),
    }

    def cell(rng, law, setting):
        design, n = settings[setting]
        return shapes_named(partial(design, shape=laws[law]), n, round(3000 * scale), rng)[0]

    rows = {law: {"Lifetimes": law} for law in laws}
    for (law, setting), shares in run(cell, list(itertools.product(laws, settings))).items():
        share = shares.get("rising" if laws[law] > 1 else "falling", 0.0)
        rows[law][setting] = f"{share:.2f}"
        if share < 0.9:
            MISSES.append(f"trend, {law}, {setting}: {share:.2f}")
    markdown("The share of rejected samples whose trend is named rightly", rows.values())


TURNS = {
    "Beta(0.5, 1)": ("bathtub", stats.beta(0.5, 1)),
    "Two Weibull risks, shapes 0.7 and 4": (
        "bathtub",
        hazards.CHOICE["bathtub: two Weibull risks"],
    ),
    "Log-normal(1)": ("hump", stats.lognorm(1)),
    "Log-logistic(2)": ("hump", stats.fisk(2)),
}


def turns(scale):
    def cell(rng, law, n):
        def design(rng, n):
            return {"times": TURNS[law][1].rvs(size=n, random_state=rng)}

        return shapes_named(design, n, round(2000 * scale), rng)[0].get(TURNS[law][0], 0.0)

    rows = {law: {"Lifetimes": law, "Shape": TURNS[law][0]} for law in TURNS}
    for (law, n), share in run(cell, list(itertools.product(TURNS, (50, 100, 300)))).items():
        rows[law][f"n = {n}"] = f"{share:.2f}"
    markdown("The share of rejected samples whose turn is named", rows.values())


if __name__ == "__main__":
    main(__doc__, directions, stops, forms, trends, turns)
    print("\nMisses:", *MISSES or ["none"], sep="\n  ")
    sys.exit(bool(MISSES))
