"""The limit distributions of model checks, where "auto" first takes them and far past that.

python -m tests.studies.model_limits [scores residuals statistics switch rare] [--scale 0.1]
"""

import sys
from collections import defaultdict
from functools import partial

import numpy as np

import exptests as et
from exptests._messages import warnings_suppressed
from tests import model_designs as designs
from tests.helpers import EVERY_TEST, quick
from tests.limit_designs import SWITCH
from tests.studies.model_check import cell_text, results, sizes
from tests.studies.model_kinds import adapter_size
from tests.studies.tables import MISSES, general_test, judge, main, markdown, percent, run, short


def _true(n, width=5, fraction=0.3, twist=None):
    return lambda rng, model: designs.true_model(rng, n, model, width, fraction, twist)


def _fleet(rng, model):
    return designs.fleet(rng)


# name: (the data, and the number of samples)
SCORES = {
    "n = 301": (_true(301), 1500),
    "n = 301, 120 failures": (_true(301, fraction=0.6), 1500),
    "n = 1,501, 10 skewed covariates": (_true(1501, 10, twist="all skewed"), 1000),
    "n = 1,501, 10 levels of 5 units": (_true(1501, 3, twist="rare levels"), 1000),
    "n = 1,500, 120 failures": (_true(1500, fraction=0.92), 1000),
    "the fleet": (_fleet, 500),
    "n = 100,000": (_true(100_000), 400),
}


def _scores(rng, model, name, scale):
    draw, count = SCORES[name]
    return sizes(
        results(lambda rng: (draw(rng, model), {}), int(count * scale), rng, 99, model=model)
    )


def scores(scale):
    keys = [(model, name, scale) for name in list(SCORES)[::-1] for model in ("cox", "weibull")]
    table = defaultdict(dict)
    for (model, name, _), found in run(_scores, keys).items():
        table[name] |= {"Data": name, model: cell_text(f"{model} {name}", *found)}
    markdown("Size of ModelCheck", list(table.values())[::-1])


def _tied(rng, model):
    return designs.in_steps(designs.true_model(rng, 10_000, model), 0.0004)


RESIDUALS = {
    "n = 1,501, 240 failures": (
        _true(1501, fraction=0.84),
        1500,
        ["weibull", "lognormal", "gamma"],
    ),
    "n = 1,501, 560 failures": (_true(1501, fraction=0.625), 1500, ["weibull", "cox"]),
    "n = 1,501, complete": (
        _true(1501, fraction=0),
        1000,
        ["exponential", "loglogistic", "gamma", "cox"],
    ),
    "n = 1,501, no effects": (_true(1501, twist="no effects"), 1000, ["cox"]),
    "n = 10,000, light ties": (_tied, 1000, ["cox"]),
    "the fleet": (_fleet, 500, ["weibull", "cox"]),
    "n = 100,000": (_true(100_000), 500, ["weibull", "cox"]),
}


def _residuals(rng, model, name, scale):
    draw, count, _ = RESIDUALS[name]
    return adapter_size(rng, partial(draw, model=model), model, int(count * scale), 99)


def residuals(scale):
    keys = [(model, name, scale) for name in list(RESIDUALS)[::-1] for model in RESIDUALS[name][2]]
    table = defaultdict(dict)
    for (model, name, _), (size, limit) in run(_residuals, keys).items():
        low = 0 if name.endswith("no effects") else 0.04
        judge(f"{model} adapter, {name}", size, int(RESIDUALS[name][1] * scale), low)
        table[name] |= {"Data": name, model: f"{percent(size)} ({limit:.0%})"}
    markdown(
        "Size of the adapter, and the share by the limit distribution", list(table.values())[::-1]
    )


def _against_refits(rng, model, fraction, scale):
    """For each test, the share of the refits that its limit distribution would reject."""
    data = designs.true_model(rng, 1501, model, 5, fraction)

    def law(kind, method, draws):
        test = kind(method=method, **quick(int(draws * scale), rng))
        return et.CoxSnellAdapter(test, model=model).fit(**data).result_

    found = {}
    for kind in (kind for kind in EVERY_TEST if kind()._traits().scaling):
        limit, refits = law(kind, "auto", 9999), law(kind, "bootstrap", 3999)
        assert limit.method.startswith("asymptotic")
        found[short(kind())] = np.mean(refits.null_distribution > limit.critical_value(0.05))
    return found


def statistics(scale):
    keys = [
        ("weibull", 0.84, scale),
        ("weibull", 0.3, scale),
        ("cox", 0.625, scale),
        ("cox", 0.3, scale),
    ]
    table = [
        {"Model": model, "Censored": fraction} | {name: percent(v) for name, v in found.items()}
        for (model, fraction, _), found in run(_against_refits, keys).items()
    ]
    markdown("Each test's limit distribution against refits, at n = 1,501", table)


def _switch(rng, model, name, scale):
    """The share of the refits that the default test's limit would reject, if it takes one."""
    data, options = SWITCH[name][0](rng, model)

    def result(method, draws):
        test = general_test(method=method, **quick(int(draws * scale), rng))
        return et.CoxSnellAdapter(test, model=model, **options).fit(**data).result_

    with warnings_suppressed():
        if not (limit := result("auto", 9999)).method.startswith("asymptotic"):
            return None
        return np.mean(result("bootstrap", 3999).null_distribution > limit.critical_value(0.05))


def switch(scale):
    keys = [(model, name, scale) for name, (_, models) in SWITCH.items() for model in models]
    table = []
    for (model, name, _), size in run(_switch, keys).items():
        if size is not None:
            judge(f"{model}, {name}", size, int(3999 * scale))
        cell = "refits" if size is None else percent(size)
        table.append({"Data": name, "Model": model, "Size": cell})
    markdown("The limit against refits, where 'auto' first takes it", table)


# name: (the failures among 10,000 units, and the twist)
RARE = {
    "25 failures": (25, None),
    "80 failures": (80, None),
    "a coefficient of 2": (60, "strong"),
    "a small group at high risk": (60, "small group"),
    "late entry": (80, "late entry"),
    "12 months": (80, "months"),
    "no covariates": (60, "no covariates"),
    "log-normal lives": (60, "log-normal"),
}
_RARE_MODELS = {
    "12 months": ["cox"],
    "no covariates": ["weibull"],
    "log-normal lives": ["lognormal"],
}


def _rare(rng, model, name, scale):
    draw, count = lambda rng: designs.rare_failures(rng, 10_000, *RARE[name]), int(600 * scale)
    found = sizes(results(lambda rng: (draw(rng), {}), count, rng, 19, model=model))
    cells = {model: cell_text(f"{model} {name}", *found)}
    if model == "cox":
        cells["Cox adapter"] = percent(size := adapter_size(rng, draw, model, count, 19)[0])
        judge(f"Cox adapter, {name}", size, count, low=0)
    return cells


def rare(scale):
    keys = [(m, name, scale) for name in RARE for m in _RARE_MODELS.get(name, ["cox", "weibull"])]
    table = defaultdict(dict)
    for (_, name, _), cells in run(_rare, keys).items():
        table[name] |= {"Data": name} | cells
    markdown("Size where resamples keep a sample of the survivors", list(table.values()))


if __name__ == "__main__":
    main(__doc__, scores, residuals, statistics, switch, rare)
    sys.exit("\n".join(["Missed:", *MISSES]) if MISSES else 0)
