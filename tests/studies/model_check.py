"""The size and the power of ModelCheck.

python -m tests.studies.model_check [size recording power] [--scale 0.1]
"""

import contextlib
import sys
import warnings
from collections import defaultdict

import numpy as np

import exptests as et
from tests import model_designs as designs
from tests.helpers import LOCAL_CHECKS, MONTHS, quick
from tests.studies.tables import MISSES, judge, main, markdown, percent, run

# Cells whose size is not judged, since the result itself says that its p-value is approximate.
APPROXIMATE = ["50 10 covariates, no effects"]


def results(draw, replications, rng, n_resamples, **options):
    """Yield ModelCheck's result on each sample, skipping any that it refuses (too few events)."""
    for _ in range(replications):
        data, own = draw(rng)
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore", et.ExpTestsWarning)
            yield et.ModelCheck(**quick(n_resamples, rng), **options, **own).fit(**data).result_


def sizes(found):
    """The overall size, each kind of check's unadjusted size, the share of p-values that are
    from a limit distribution, and the number of samples.
    """
    overall, by_kind = [], defaultdict(list)
    for result in found:
        overall.append((result.reject(), result.method.startswith("asymptotic")))
        table = result.table
        for kind in set(table.check) - LOCAL_CHECKS:
            by_kind[kind].append(np.mean(table.pvalue.to_numpy()[table.check == kind] <= 0.05))
    size, limit = np.mean(overall, axis=0)
    return size, {kind: np.mean(rates) for kind, rates in by_kind.items()}, limit, len(overall)


def cell_text(name, size, by_kind, limit, count, approximate=False):
    worst = max(by_kind, key=by_kind.get)
    if not (approximate or any(name.endswith(known) for known in APPROXIMATE)):
        judge(name, size, count)
        judge(f"{name}, {worst}", by_kind[worst], count, low=0, high=0.065)
    print(name, count, f"{limit:.2f}", percent(size), by_kind, file=sys.stderr)
    return f"{percent(size)} ({percent(by_kind[worst])}){'*' * int(limit > 0.5)}"


def _size(rng, model, n, condition, scale):
    def draw(rng):
        return designs.true_data(rng, n, model, condition)

    replications = 1500 if n < 500 else 1000 if n < 5000 else 300
    return sizes(results(draw, int(replications * scale), rng, 39, model=model))


def size(scale):
    columns = [(model, n) for model in ("cox", "weibull") for n in (50, 200, 500)]
    keys = [(*column, name) for name in designs.CONDITIONS for column in columns]
    keys += [(model, 50, "10 covariates, no effects") for model in ("cox", "weibull")]
    keys += [("cox", n, "heavy ties") for n in (2000, 10_000)]
    found = run(_size, [(*key, scale) for key in keys])
    rows = defaultdict(dict)
    for (model, n, name, _), cell in found.items():
        rows[name] |= {"Design": name, f"{model}, {n:,}": cell_text(f"{model} {n} {name}", *cell)}
    markdown(
        "Size, and that of the worst kind of check; * by the limit distribution", rows.values()
    )


RECORDINGS = {
    "exact, n = 50": lambda rng, model: designs.true_data(rng, 50, model, "3 covariates"),
    "late entry, n = 100": lambda rng, model: (designs.late_entry(rng, 100, model), {}),
    "common readouts, n = 100": lambda rng, m: (designs.inspected(rng, 100, m, 0.3, True), {}),
    "irregular visits, n = 100": lambda rng, model: (designs.inspected(rng, 100, model, 0.3), {}),
    "irregular visits, n = 3,000": lambda rng, m: (designs.inspected(rng, 3000, m, 0.3), {}),
    "warranty, 3,600 units": lambda rng, model: (designs.warranty(rng, 50, model), MONTHS),
    "warranty, 360,000 units": lambda rng, model: (designs.warranty(rng, 5000, model), MONTHS),
    "strata of 5, n = 100": lambda rng, _: (designs.stratified(rng, 100, 5), {"strata": "centre"}),
    "strata of 50, n = 100": lambda rng, _: (
        designs.stratified(rng, 100, 50),
        {"strata": "centre"},
    ),
}


def _recording(rng, model, name, scale):
    def draw(rng):
        return RECORDINGS[name](rng, model)

    return sizes(results(draw, int(1000 * scale), rng, 39, model=model))


def recording(scale):
    models = {"strata": ["cox"], "exact,": ["exponential", "lognormal", "loglogistic", "gamma"]}
    keys = [
        (model, name, scale)
        for name in RECORDINGS
        for model in models.get(name.split()[0], ["weibull", "lognormal", "gamma"])
    ]
    rows = defaultdict(dict)
    for (model, name, _), cell in run(_recording, keys).items():
        rows[name] |= {"Data": name, model: cell_text(f"{model} {name}", *cell)}
    markdown("Size on other data and models", rows.values())


def _lifelines_rejects(data):
    """Its test has a p-value for each covariate, which Bonferroni's rule joins."""
    from lifelines import CoxPHFitter
    from lifelines.statistics import proportional_hazard_test

    frame = data["X"].assign(time=data["times"], event=data["events"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pvalues = proportional_hazard_test(CoxPHFitter().fit(frame, "time", "event"), frame).p_value
    return pvalues.min() * pvalues.size <= 0.05


def detection(rng, model, n, name, replications, n_resamples=499):
    """The power, how often a rejection names the fault first, and the power of the peer.

    The peer is lifelines for the Cox model, and otherwise the residual test on the same draws.
    """
    tally = []
    for _ in range(replications):
        data = designs.faulty(rng, n, name)
        with warnings.catch_warnings(action="ignore", category=et.ExpTestsWarning):
            check = et.ModelCheck(model=model, **quick(n_resamples, rng)).fit(**data)
        named = tuple(check.result_.table.iloc[0, :2]) == designs.EVERY_FAULT[name][1:]
        peer = _lifelines_rejects(data) if model == "cox" else check.test_.result_.reject()
        tally.append((check.result_.reject(), check.result_.reject() and named, peer))
    power, named, peer = np.mean(tally, axis=0)
    return power, named / max(power, 1e-9), peer


def power(scale):
    count, models = int(400 * scale), ("cox", "weibull")
    faults = designs.FAULTS | designs.FURTHER_FAULTS
    found = run(detection, [(model, 200, name, count) for name in faults for model in models])
    rows = defaultdict(dict)
    for (model, _, name, _), (own, named, peer) in found.items():
        rows[name] |= {"Fault": name, model: f"{own:.2f} ({named:.0%})"}
        rows[name]["lifelines" if model == "cox" else "adapter"] = f"{peer:.2f}"
    markdown("Power, and the share of rejections that name the fault first", rows.values())
    wrong = [("weibull", "log-normal"), ("weibull", "log-logistic"), ("lognormal", "Weibull")]
    found = run(detection, [(model, n, name, count) for model, name in wrong for n in (100, 200)])
    markdown(
        "Power against a wrong distribution",
        [
            {"Truth": name, "Model": model, "n": n}
            | {"ModelCheck": f"{own:.2f} ({named:.0%})", "adapter": f"{peer:.2f}"}
            for (model, n, name, _), (own, named, peer) in found.items()
        ],
    )


if __name__ == "__main__":
    main(__doc__, size, recording, power)
    sys.exit("\n".join(["Missed:", *MISSES]) if MISSES else 0)
