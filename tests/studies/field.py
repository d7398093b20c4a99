"""The calibration study's parts for grouped and inspected data, and their power."""

import itertools
import warnings

import numpy as np
from scipy import stats

import exptests as et
from tests import field_designs as designs
from tests.helpers import posed, quick
from tests.studies.sizes import ALPHA
from tests.studies.tables import MISSES, general_test, judge, markdown, percent, run

LAWS = {
    None: designs.EXPONENTIAL,
    "exponential": designs.EXPONENTIAL,
    "weibull": stats.weibull_min(1.5),
    "lognormal": stats.lognorm(0.7),
    "loglogistic": stats.fisk(2.5),
    "gamma": stats.gamma(2, scale=0.5),
}
DIRECTIONS, READINGS = ("up", "nearest", "down"), ("exact", "rounded")


def fits(design, n, replications, rng, model=None, covariates=False, law=None, **settings):
    """Each fitted estimator that was not refused, and whether it warned."""
    draw, options = design
    for _ in range(replications):
        test = general_test(bootstrapper=et.ParametricBootstrap(19), random_state=rng, **options)
        test.set_params(**settings)
        data = draw(rng, n, law or LAWS[model], covariates)
        with warnings.catch_warnings(action="ignore", category=et.ExpTestsWarning):
            try:
                if model:
                    yield et.CoxSnellAdapter(test, model=model).fit(**{"X": None} | data)
                else:
                    yield test.fit(**data)
            except ValueError:  # Too few cells or failures: neither right nor wrong.
                continue


def size_and_coverage(design, n, replications, rng, model=None, covariates=False, rate=1.0):
    """The shares that reject, whose interval holds the rate, and that warn; and their number."""
    rows = []
    for fitted in fits(design, n, replications, rng, model, covariates):
        result = fitted.result_
        low, high = result.rate_interval()
        rows.append([result.reject(), low < rate < high, bool(result.warnings)])
    return *np.mean(rows, axis=0), len(rows)


def _table(title, named, columns, scale, rate=1.0):
    """`columns` maps a heading to (n, model, covariates)."""

    def cell(rng, name, heading):
        n, model, covariates = columns[heading]
        replications = round((1000 if model else 2000) * scale)
        return size_and_coverage(named[name], n, replications, rng, model, covariates, rate)

    rows = {name: {"Data": name} for name in named}
    for (name, heading), found in run(cell, list(itertools.product(named, columns))).items():
        size, coverage, warned, count = found
        text, label = percent(size), f"{name}, {heading}"
        if columns[heading][1] is None:
            text += f" / {percent(coverage)}"
        if warned > 0.25:
            text += f" ({warned:.0%} warn)"
        else:
            judge(label, size, count)
            if columns[heading][1] is None:
                judge(f"{label}, not covered", 1 - coverage, count, 0.03, 0.07)
        rows[name][heading] = text
    markdown(title, rows.values())


PLAIN = {f"n = {n:,}": (n, None, False) for n in (50, 1000)}
WEIBULL = {f"Weibull, covariates, n = {n:,}": (n, "weibull", True) for n in (50, 1000)}


def rounding(scale):
    named = {
        f"step {step}, {way}, {reading}": designs.rounded(step, way, "random", reading)
        for step, way, reading in itertools.product((0.05, 0.5, 1), DIRECTIONS, READINGS)
    }
    _table("Random drop-out: size / coverage", named, PLAIN, scale)


def plans(scale):
    cases = {
        "complete, step 1, up": (1, "up"),
        "batches at readouts, step 0.5, up": (0.5, "up", "readouts"),
        "three batches, exact, step 0.5, nearest": (0.5, "nearest", "batches"),
        "three batches, rounded, step 0.05, down": (0.05, "down", "batches", "rounded"),
        "three batches, rounded, step 0.5, down": (0.5, "down", "batches", "rounded"),
        "set time, rounded, step 0.5, down": (0.5, "down", "set time", "rounded"),
        "late entry, exact, step 1, up": (1, "up", "random", "exact", True),
        "late entry, rounded, step 1, up": (1, "up", "random", "rounded", True),
        "late entry, rounded, step 0.05, down": (0.05, "down", "random", "rounded", True),
        "late entry, rounded, step 0.5, nearest": (0.5, "nearest", "random", "rounded", True),
        "late entry, rounded, step 1, nearest": (1, "nearest", "random", "rounded", True),
        "late entry, rounded, step 1, down": (1, "down", "random", "rounded", True),
    }
    named = {name: designs.rounded(*case) for name, case in cases.items()}
    named["timestamps, step 1"] = designs.timestamps(1)
    _table("Batches, late entry and timestamps: size / coverage", named, PLAIN, scale)


def warranty(scale):
    columns = {f"{n:,} units": (n, None, False) for n in (600, 6000, 360_000)}
    columns |= {f"Weibull, two lines, {n:,}": (n, "weibull", True) for n in (6000, 360_000)}
    _table(
        "Warranty tables: size / coverage",
        designs.WARRANTIES,
        columns,
        scale,
        designs.WARRANTY_RATE,
    )


def inspections(scale):
    columns = PLAIN | {"Weibull, n = 200": (200, "weibull", False)} | WEIBULL
    _table("Inspections: size / coverage", designs.INSPECTIONS, columns, scale)


def grouped_models(scale):
    named = {
        "step 0.5, up, exact": designs.rounded(0.5, "up", "random"),
        "step 0.5, nearest, rounded, late entry": designs.rounded(
            0.5, "nearest", "random", "rounded", True
        ),
        "irregular visits": designs.INSPECTIONS["irregular visits"],
        "one inspection": designs.INSPECTIONS["one inspection"],
        "timestamps, step 0.25": designs.timestamps(0.25),
    }
    columns = {model: (200, model, True) for model in LAWS if model}
    _table("Models with covariates, n = 200: size", named, columns, scale / 2)


def large_tables(scale):
    """Sizes at which the null distribution is simulated on a subset of the units."""
    named = {
        "step 0.002, nearest, rounded": designs.rounded(0.002, "nearest", "random", "rounded"),
        "step 0.5, up, exact": designs.rounded(0.5, "up", "random"),
        "irregular visits": designs.INSPECTIONS["irregular visits"],
    }
    columns = {
        "n = 20,000": (20_000, None, False),
        "Weibull, covariates, n = 5,000": (5000, "weibull", True),
    }
    _table("Large samples: size / coverage", named, columns, scale / 2)


def drop_out(scale):
    """The last covariate sets the drop-out, at means of 0.3 and 3, and has a coefficient of 0."""

    def cell(rng, model, way):
        design = designs.rounded(0.5, way, "by group", "rounded")
        found = fits(design, 1000, round(500 * scale), rng, model, covariates=True)
        return np.array([[fit.result_.reject(), fit.coef_.iloc[-1]] for fit in found])

    rows = []
    for (model, way), found in run(cell, [("exponential", "nearest"), ("weibull", "up")]).items():
        (size, mean), spread = found.mean(axis=0), found[:, 1].std()
        judge(f"drop-out by group, {model}", size, len(found))
        # A bias of a fifth of a standard error takes coverage from 95% to 94.5%.
        if abs(mean) > spread * (0.2 + 3 / np.sqrt(len(found))):
            MISSES.append(f"drop-out by group, {model}: coefficient {mean:.3f}")
        row = {"Model": model, "Rounding": way, "Size": percent(size)}
        rows.append(row | {"Mean coefficient": f"{mean:.3f}", "Its spread": f"{spread:.3f}"})
    markdown("Drop-out that depends on a covariate, step 0.5, n = 1,000", rows)


def random_draw_pvalue(data, options, seed):
    """The p-value if each failure is drawn at random in its interval, and then taken as exact."""
    test = general_test(bootstrapper=et.ParametricBootstrap(999), random_state=0)
    problem = posed(et.OmnibusTest(random_state=seed, **options), **data).randomised()
    return test.fit(problem.rebuilt[0]).result_.pvalue


def pearson_pvalue(data):
    """For a common schedule with no withdrawals, at the grouped estimate of the rate."""
    edges = np.append(0, designs.READOUTS)
    seen = np.bincount(np.searchsorted(edges, data["times"]), minlength=edges.size)
    rate = posed(et.OmnibusTest(), **data).rate.value
    expected = -np.diff(np.exp(-rate * edges), append=0) * seen.sum()
    return stats.chisquare(seen, expected, ddof=1).pvalue


class Spike(stats.rv_continuous):
    """An exponential life, but 15 in 100 of the units that reach 0.3 fail there."""

    def _sf(self, x):
        return np.exp(-x) * np.where(x < 0.3, 1, 0.85)

    def _isf(self, q):
        return np.where(q > np.exp(-0.3), -np.log(q), np.maximum(0.3, -np.log(q / 0.85)))


ALTERNATIVES = {
    "Weibull(1.25)": stats.weibull_min(1.25),
    "Weibull(0.8)": stats.weibull_min(0.8),
    "Log-normal(1)": stats.lognorm(1, scale=0.6),
    "A spike": Spike(a=0),
}


def paired_rejections(rng, name, law, replications, n_resamples=199):
    """For each sample of 100, whether the test rejects, and whether its peer does.

    The peer is `random_draw_pvalue` for rounded times, and Pearson's test for inspections.
    """
    (draw, options), rows = designs.GROUPINGS[name], []
    for _ in range(replications):
        data = draw(rng, 100, law)
        test = general_test(**quick(n_resamples, rng), **options)
        with warnings.catch_warnings(action="ignore", category=et.ExpTestsWarning):
            peer = random_draw_pvalue(data, options, rng) if options else pearson_pvalue(data)
            rows.append([test.fit(**data).result_.pvalue, peer])
    return np.array(rows) <= ALPHA


def grouped_power(scale):
    def cell(rng, name, law):
        return paired_rejections(rng, name, ALTERNATIVES[law], round(500 * scale))

    named = designs.GROUPINGS
    rows = {name: {"Data": name} for name in named}
    for (name, law), found in run(cell, list(itertools.product(named, ALTERNATIVES))).items():
        gain = found[:, 0] * 1.0 - found[:, 1]
        if named[name][1] and gain.mean() < -3 * gain.std() / np.sqrt(gain.size):
            MISSES.append(f"{name}, {law}: less power than the random draw")
        rows[name][law] = "{:.2f} / {:.2f}".format(*found.mean(axis=0))
    markdown("Power at n = 100: the test / on a random draw in the cells", rows.values())


PARTS = (
    rounding,
    plans,
    warranty,
    inspections,
    grouped_models,
    large_tables,
    drop_out,
    grouped_power,
)
