"""A known rate, the intervals, the plots' bands, and the choice of a distribution.

python -m tests.studies.lifetimes [known_rate intervals bands comparison] [--scale 0.1]
"""

import contextlib
import itertools
import sys
import warnings

import numpy as np

import exptests as et
from exptests._distributions.registry import COMMON_DISTRIBUTIONS
from exptests._intervals import bands as band_settings
from tests import designs, lifetime_designs, model_designs
from tests.helpers import quick
from tests.lifetime_designs import RATES
from tests.studies.sizes import fit_sizes
from tests.studies.tables import MISSES, judge, main, markdown, percent, run

KINDS = (
    et.HazardShapeTest,
    et.OmnibusTest,
    et.KolmogorovSmirnovTest,
    et.CramerVonMisesTest,
    et.AndersonDarlingTest,
)


def known_rate(scale):
    def cell(rng, name, factor):
        (draw, options), n, rate = RATES[name]
        suite = et.GoFSuite(KINDS, rate=rate * factor, **quick(39, rng), **options)
        count = round((3000 if factor == 1 else 500) * scale)
        found = fit_sizes(lambda rng: suite.fit(**draw(rng, n)).result_.table.pvalue, count, rng)
        return found[0], found[3]

    rows = {name: {"Data": name} for name in RATES}
    found = run(cell, list(itertools.product(RATES, (1, 1.5, 1 / 1.5))))
    for name, (index, kind) in itertools.product(RATES, enumerate(KINDS)):
        sizes, count = found[name, 1]
        high, low = (found[name, factor][0][index] for factor in (1.5, 1 / 1.5))
        judge(f"{kind.__name__}, {name}", sizes[index], count)
        rows[name][kind.__name__] = f"{percent(sizes[index])} / {high:.2f} / {low:.2f}"
    markdown("A known rate: size / power if it is 1.5 times too high / too low", rows.values())


def intervals(scale):
    plans = {
        "complete": designs.complete,
        "80% Type I": lambda rng, r: designs.type_one(0.8)(rng, 5 * r),
    }

    def cell(rng, plan, failures):
        covered = []
        for _ in range(round(2000 * scale)):
            data = plans[plan](rng, failures)
            with contextlib.suppress(ValueError):  # Too few failures.
                low, high = et.GiniTest().fit(**data).result_.mean_life_interval()
                covered.append([low < 1 < high])
        return map(percent, np.mean(covered, axis=0))

    names = ["Mean life"]
    markdown(
        "Coverage of 95% intervals",
        [
            {"Plan": plan, "Failures": failures} | dict(zip(names, found, strict=True))
            for (plan, failures), found in run(
                cell, list(itertools.product(plans, (10, 30, 100)))
            ).items()
        ],
    )


def bands(scale):
    def cell(rng, name):
        # Fewer draws save time. A band from refitted resamples is exact for any number of them,
        # and one from the multiplier bootstrap takes 199 by default.
        band_settings._MAX_DRAWS, found = 199, []
        with warnings.catch_warnings(action="ignore", category=et.ExpTestsWarning):
            for _ in range(round(400 * scale)):
                found.append(lifetime_designs.held(lifetime_designs.FITS[name](rng), 0.95))
        return np.mean(found, axis=0), len(found)

    rows = []
    for (name,), (shares, count) in run(cell, [(name,) for name in lifetime_designs.FITS]).items():
        rows.append({"Data": name})
        for plot, share in zip(("Probability plot", "Hazard"), shares, strict=True):
            judge(f"{plot}, {name}", 1 - share, count)
            rows[-1][plot] = percent(share)
    markdown("Coverage of 95% bands", rows)


def comparison(scale):
    def cell(rng, truth, n):
        found = []
        for _ in range(round(300 * scale)):
            data = model_designs.true_model(rng, n, truth, 1)
            result = et.ModelComparison(**quick(39, rng)).fit(**data).result_
            kept = result.not_rejected()
            found.append([result.best == truth, truth in kept, len(set(kept) - {truth})])
        return np.mean(found, axis=0)

    rows = {truth: {"Truth": truth} for truth in COMMON_DISTRIBUTIONS}
    for (truth, n), (first, kept, others) in run(
        cell, list(itertools.product(COMMON_DISTRIBUTIONS, (50, 300)))
    ).items():
        judge(f"{truth} rejected, n = {n}", 1 - kept, round(300 * scale))
        rows[truth][f"n = {n}"] = f"{first:.0%} / {kept:.0%} / {others:.1f}"
    markdown("Ranked first / not rejected / the number of others not rejected", rows.values())


if __name__ == "__main__":
    main(__doc__, known_rate, intervals, bands, comparison)
    sys.exit("\n".join(["Missed:", *MISSES]) if MISSES else 0)
