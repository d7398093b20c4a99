"""Model checks on (start, stop] rows, clusters, sampling weights and penalised fits.

python -m tests.studies.model_kinds [rows clusters penalties power bands] [--scale 0.1]
"""

import contextlib
import sys
import warnings
from collections import defaultdict
from functools import partial
from unittest import mock

import numpy as np

import exptests as et
from exptests._checks.model import curves
from tests import model_designs as designs
from tests.helpers import quick, structured
from tests.studies.model_check import cell_text, results, sizes
from tests.studies.tables import MISSES, general_test, judge, main, markdown, percent, run

ROWS = {
    "late entry, n = 60": lambda rng: designs.late_entry(rng, 60, "weibull"),
    "late entry, n = 200": lambda rng: designs.late_entry(rng, 200, "weibull"),
    "late entry, n = 2,000": lambda rng: designs.late_entry(rng, 2000, "weibull"),
    "late entry, n = 200, 1% of pairs tied": partial(designs.late_in_steps, n=200, step=0.016),
    "late entry, n = 200, 6% of pairs tied": partial(designs.late_in_steps, n=200, step=0.1),
    "time-varying, n = 60": partial(designs.time_varying, n=60),
    "time-varying, n = 120": partial(designs.time_varying, n=120),
    "time-varying, n = 1,000": partial(designs.time_varying, n=1000),
}


def adapter_size(rng, draw, model, replications, n_resamples=39):
    """The size, and the share of p-values from a limit distribution, among samples not refused."""
    found = []
    for _ in range(replications):
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore", et.ExpTestsWarning)
            test = general_test(**quick(n_resamples, rng))
            result = et.CoxSnellAdapter(test, model=model).fit(**draw(rng)).result_
            found.append((result.reject(), result.method.startswith("asymptotic")))
    return np.mean(found, axis=0)


def _rows(rng, model, name, scale):
    count = int((1000 if ",000" in name else 1500) * scale)
    found = sizes(results(lambda rng: (ROWS[name](rng), {}), count, rng, 39, model=model))
    return found, adapter_size(rng, ROWS[name], model, count)[0]


def rows(scale):
    keys = [("cox", name, scale) for name in ROWS]
    keys += [("weibull", name, scale) for name in list(ROWS)[-2:]]
    table = defaultdict(dict)
    for (model, name, _), (found, pooled) in run(_rows, keys).items():
        judge(
            f"{model} adapter, {name}", pooled, found[-1], low=0 if name.endswith("tied") else 0.04
        )
        table[name] |= {"Data": name, model: cell_text(f"{model} {name}", *found)}
        table[name][f"{model} adapter"] = percent(pooled)
    markdown("Size with entry times", table.values())


def _clustered(rng, model, name, scale):
    def draw(rng):
        return designs.CLUSTERS[name](rng, model), {}

    found = list(results(draw, int(1500 * scale), rng, 199, model=model))
    return sizes(found), np.mean([bool(result.warnings) for result in found])


def clusters(scale):
    keys = [(model, name) for name in designs.CLUSTERS for model in ("cox", "weibull")]
    keys = [key for key in keys if key[0] != "cox" or not key[1].endswith(("readouts", "visits"))]
    shared = "100 clusters of 2 to 20", "weights by chance, n = 300"
    keys += [(model, name) for model in ("lognormal", "gamma") for name in shared]
    table = defaultdict(dict)
    for (model, name, _), (found, warned) in run(_clustered, [(*k, scale) for k in keys]).items():
        text = cell_text(f"{model} {name}", *found, approximate=warned > 0.5)
        table[name] |= {"Data": name, model: text, "Warn": f"{warned:.0%}"}
    markdown("Size of the multipliers", table.values())


def _fitted(name):
    from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

    return {
        "ridge that halves the coefficients": CoxPHSurvivalAnalysis(alpha=100),
        "lasso": CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=[0.05]),
        "Breslow's rule, about 20 distinct times": CoxPHSurvivalAnalysis(),
    }[name]


def _penalised(rng, name, scale):
    def found():
        for _ in range(int(1000 * scale)):
            data = designs.true_model(rng, 200, "cox", 10 if name == "lasso" else 3)
            data = designs.in_steps(data, 0.12) if name.startswith("Breslow") else data
            y = structured(data["times"], data["events"])
            model = _fitted(name).fit(data["X"], y)
            yield et.ModelCheck.from_fitted(model, data["X"], y, **quick(39, rng)).result_

    return sizes(found())


def penalties(scale):
    names = "ridge that halves the coefficients", "lasso", "Breslow's rule, about 20 distinct times"
    found = run(_penalised, [(name, scale) for name in names])
    table = [{"Fit": name, "Size": cell_text(name, *cell)} for (name, _), cell in found.items()]
    markdown("Size after scikit-survival's fits, at n = 200", table)


# name: (the data, and the check that is at fault)
FAULTY = {
    "time-varying, n = 300, the marker's effect fades": (
        lambda rng: designs.time_varying(rng, 300, fading=0.8),
        designs.PH,
    ),
    "100 pairs, a further 0.3 x²": (
        lambda rng: designs.clustered(rng, 100, (2, 2), "weibull", fault=0.3),
        "form",
    ),
    "45 clusters of 2 to 20, a further 0.2 x²": (
        lambda rng: designs.clustered(rng, 45, (2, 20), "weibull", fault=0.2),
        "form",
    ),
    "weights by chance, n = 200, crossing": (
        lambda rng: designs.weighted(rng, 200, None, "chance", "crossing"),
        designs.PH,
    ),
    "weights by chance, n = 200, interaction": (
        lambda rng: designs.weighted(rng, 200, None, "chance", "interaction"),
        "interaction",
    ),
    "100 clusters of 2 to 20, log-normal": (
        lambda rng: designs.clustered(rng, 100, (2, 20), "lognormal"),
        "distribution",
    ),
}


def _power(rng, model, name, scale):
    draw, kind = FAULTY[name]
    found = results(lambda rng: (draw(rng), {}), int(300 * scale), rng, 499, model=model)
    named = [result.table.check[0] == kind for result in found if result.reject()]
    return len(named) / int(300 * scale), np.mean(named)


def power(scale):
    keys = [(model, name, scale) for name in FAULTY for model in ("cox", "weibull")]
    table = defaultdict(dict)
    for (model, name, _), (own, named) in run(_power, keys[:-2] + keys[-1:]).items():
        table[name] |= {"Data": name, model: f"{own:.2f} ({named:.0%})"}
    markdown("Power, and the share of rejections that name the kind of fault first", table.values())


BANDED = {
    "time-varying, n = 120": lambda rng, model: designs.time_varying(rng, 120),
    **{
        name: designs.CLUSTERS[name]
        for name in designs.CLUSTERS
        if name[:3] in ("10 ", "20 ", "45 ")
    },
    "weights by chance, n = 300": designs.CLUSTERS["weights by chance, n = 300"],
}


def _left_band(rng, model, name, scale):
    # A band from refitted resamples is exact for any number of draws. One from the multiplier
    # bootstrap, which clusters and weights take, needs more.
    left, n_draws = [], 199 if name in designs.CLUSTERS else 39
    for _ in range(int(250 * scale)):
        with (
            warnings.catch_warnings(),
            mock.patch.object(curves, "affordable_draws", return_value=n_draws),
        ):
            warnings.simplefilter("ignore", et.ExpTestsWarning)
            check = et.ModelCheck(model=model, **quick(1, rng)).fit(**BANDED[name](rng, model))
            own, first = check._curves_, check.coef_.index[0]
            wanted = [
                own.effect_over_time(first),
                own.residuals_over_time(first),
                own.residuals_by_covariate(first),
            ]
            found = own.with_bands(wanted, 0.95)
        left.append([((c.observed < c.lower) | (c.observed > c.upper)).any() for c in found])
    return np.mean(left, axis=0)


def bands(scale):
    keys = [(model, name, scale) for name in BANDED for model in ("cox", "weibull")]
    table = defaultdict(dict)
    for (model, name, _), left in run(_left_band, keys).items():
        table[name] |= {"Data": name, model: ", ".join(map(percent, left))}
    markdown(
        "The curves that leave their 95% band: effect, over time, by covariate", table.values()
    )


if __name__ == "__main__":
    main(__doc__, rows, clusters, penalties, power, bands)
    sys.exit("\n".join(["Missed:", *MISSES]) if MISSES else 0)
