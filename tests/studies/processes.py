"""The size, the power and the intervals of ProcessCheck.

python -m tests.studies.processes [sizes] [rounding] [large] [power] [unequal] [strong] [intervals]
[spells] [bands] [means]
"""

import re
import sys
import warnings
from collections import Counter

import numpy as np

import exptests as et
from exptests._checks.process.curves import event_curves
from tests import process_designs as d
from tests.process_designs import EXACT, LARGE, MODELS, ROUNDED
from tests.studies.tables import MISSES, judge, main, markdown, percent, run


def fit(rng, design, model, n_resamples=199):
    check = et.ProcessCheck(
        model.partition(",")[0],
        resolution=getattr(design, "resolution", "auto"),
        rounding=getattr(design, "rounding", "auto"),
        bootstrapper=et.ParametricBootstrap(n_resamples),
        random_state=rng,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", et.ExpTestsWarning)
        # With no start, the rare sample whose first event comes very late would be refused.
        return check.fit(**{"start": 0} | design(rng))


def size(rng, name, model, replications):
    design = (EXACT | ROUNDED | LARGE)[name](MODELS[model])
    return np.mean([fit(rng, design, model).result_.reject() for _ in range(replications)])


def _size_table(title, designs, replications):
    found = run(size, [(name, model, replications) for name in designs for model in MODELS])
    for (name, model, _), share in found.items():
        judge(f"{name}, {model}", share, replications, 0.035, 0.065)
    rows = [
        {"Events": name} | {model: percent(found[name, model, replications]) for model in MODELS}
        for name in designs
    ]
    markdown(f"{title} ({replications:,} samples)", rows)


def sizes(scale):
    _size_table("Size on exact times", EXACT, round(1500 * scale))


def rounding(scale):
    _size_table("Size on times rounded to days", ROUNDED, round(1000 * scale))


def large(scale):
    _size_table("Size in large samples", LARGE, round(1000 * scale))


def rejections(rng, name, model, replications):
    """Return the power, and how often each check comes first and is significant."""
    design, firsts, claims = (d.FAULTS | d.HARD_FAULTS)[name][0], Counter(), Counter()
    for _ in range(replications):
        table = fit(rng, design, model, 999).result_.table
        firsts.update(table.check[:1][table.adjusted_pvalue[:1] <= 0.05])
        claims.update(table.check[table.adjusted_pvalue <= 0.05])
    return firsts.total() / replications, firsts, claims


def _power_table(title, faults, replications, model="constant"):
    found, rows = run(rejections, [(name, model, replications) for name in faults]), []
    for (name, *_), (rate, firsts, claims) in found.items():
        _, true, prototype = faults[name]
        right = firsts[true] / max(firsts.total(), 1)
        if prototype and (rate < prototype - 0.05 or right < 0.85):
            MISSES.append(f"{name}: power {rate:.3f}, first finding {right:.1%}")
        others = max([count for check, count in claims.items() if check != true], default=0)
        rows.append(
            {"Truth": name, "Power": f"{rate:.2f}", "First finding right": f"{right:.0%}"}
            | {"Another check significant": f"{others / replications:.0%}"}
        )
    markdown(f"{title} ({replications:,} samples)", rows)


def power(scale):
    _power_table("Power against a constant rate", d.FAULTS, round(2000 * scale))


def strong(scale):
    _power_table("Strong and awkward faults", d.HARD_FAULTS, round(200 * scale))
    names = [name for name in d.FAULTS | d.HARD_FAULTS if "shape" not in name]
    faults = {name: (*(d.FAULTS | d.HARD_FAULTS)[name][:2], None) for name in names}
    _power_table("Power against a power law", faults, round(100 * scale), "power-law")


def trend_claims(rng, n, k, model, replications):
    design = d.worse_watched_less(n, k, MODELS[model])
    tables = (fit(rng, design, model).result_.table for _ in range(replications))
    return np.mean(
        [table.adjusted_pvalue[table.check == "trend"].item() <= 0.05 for table in tables]
    )


def unequal(scale):
    replications, fleets = round(1000 * scale), [(30, 5), (100, 20), (1000, 20), (3000, 1000)]
    found = run(trend_claims, [(*fleet, m, replications) for fleet in fleets for m in MODELS])
    for key, share in found.items():
        judge(f"a trend, {key}", share, replications, 0.0, 0.065)
    rows = [
        {"Events": f"{n:,} in {k:,}"} | {m: percent(found[n, k, m, replications]) for m in MODELS}
        for n, k in fleets
    ]
    markdown(f"A trend is claimed, where only the rates differ ({replications:,} samples)", rows)


def coverage(rng, n, k, late, stopped, model, replications):
    """The share of the intervals of each parameter that hold its true value."""
    shape, hits = MODELS[model], []
    for _ in range(replications):
        data, scale = d.with_known_scale(rng, n, k, shape, late, stopped)
        check = et.ProcessCheck(
            model.partition(",")[0], checks="trend", bootstrapper=et.ParametricBootstrap(1)
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", et.ExpTestsWarning)
                table = check.fit(**data).result_.estimates.set_index("parameter")
        except ValueError:  # Too few events: that is an answer too, and has no interval.
            continue
        last = data["times"].max() if stopped else np.max(list(data["end"].values()))
        mtbf = scale / shape * (last / scale) ** (1 - shape)
        truth = {"shape": shape, "scale": scale, "rate": 1 / scale, "mtbf": mtbf}
        hits.append([table.lower[name] <= truth[name] <= table.upper[name] for name in table.index])
    return np.mean(hits, axis=0)


def intervals(scale):
    replications = round(2000 * scale)
    keys = [(*design, m, replications) for design in d.KNOWN_SCALE.values() for m in MODELS]
    found, rows = run(coverage, keys), []
    for name, design in d.KNOWN_SCALE.items():
        cells = {m: found[*design, m, replications] for m in MODELS}
        for model, cell in cells.items():
            judge(f"MTBF, {name}, {model}", 1 - cell[-1], replications, 0.03, 0.07)
        rows.append({"Events": name} | {m: " / ".join(map(percent, c)) for m, c in cells.items()})
    markdown(f"Coverage of rate, or shape / scale, and MTBF ({replications:,} samples)", rows)


def _in_band(rng, name, model, replications):
    design, inside = (EXACT | ROUNDED)[name](MODELS[model]), []
    for _ in range(replications):
        counts = event_curves(*fit(rng, design, model, 1)._process_, None, 0.95).counts
        inside.append(np.all((counts.earliest <= counts.ages) & (counts.ages <= counts.latest)))
    return np.mean(inside)


def _mean_count(rng, k, variance, replications):
    """The coverage of the mean count half-way through equal windows, with 10 events expected."""
    hits = []
    for _ in range(replications):
        rates = rng.gamma(1 / variance, variance, k) if variance else np.ones(k)
        systems = np.repeat(np.arange(k), rng.poisson(20 * rates))
        if systems.size < 3:
            continue
        check = et.ProcessCheck(checks="trend", bootstrapper=et.ParametricBootstrap(1))
        check.fit(rng.random(systems.size), groups=systems, end=dict.fromkeys(range(k), 1))
        rows = check.mean_cumulative().query("time <= 0.5")
        hits.append(len(rows) > 0 and rows.lower.iloc[-1] <= 10 <= rows.upper.iloc[-1])
    return np.mean(hits)


def _long_run(rng, correlation, n, replications):
    """The coverage of the interval that a finding of spells gives, and of the model's own."""
    design, hits = d.renewals(d.dependent(correlation), n), []
    for _ in range(replications):
        result = fit(rng, design, "constant", 1).result_
        found = re.search(r"long-run.*CI (\S+) to (\S+)\)", " ".join(result._faults)).groups()
        own = result.estimates[["lower", "upper"]].iloc[-1]
        hits.append([float(lower) <= 1 <= float(upper) for lower, upper in (found, own)])
    return " / ".join(map(percent, np.mean(hits, axis=0)))


def spells(scale):
    replications = round(1000 * scale)
    found = run(_long_run, [(r, n, replications) for r in (0.5, 0.9) for n in (50, 500)])
    rows = [{"Correlation": r, "Events": n, "Covers": cell} for (r, n, _), cell in found.items()]
    markdown(f"The long-run MTBF's interval / the model's ({replications:,} samples)", rows)


def bands(scale):
    replications = round(600 * scale)
    names = ["10, to an event", "200, late start", "100 in 20, late starts", "50, rounded down"]
    found = run(_in_band, [(name, model, replications) for name in names for model in MODELS])
    rows = [{"Events": n} | {m: percent(found[n, m, replications]) for m in MODELS} for n in names]
    markdown(f"The whole count lies in its band ({replications:,} samples)", rows)


def means(scale):
    fleets, variances, replications = (1, 3, 10, 40), (0, 0.5), round(2000 * scale)
    found = run(_mean_count, [(k, v, replications) for k in fleets for v in variances])
    rows = [
        {"Systems": k} | {f"variance {v}": percent(found[k, v, replications]) for v in variances}
        for k in fleets
    ]
    markdown(f"Coverage of the mean count, by the rates' variance ({replications:,} samples)", rows)


if __name__ == "__main__":
    main(__doc__, sizes, rounding, large, power, unequal, strong, intervals, spells, bands, means)
    print(*MISSES, sep="\n")
    sys.exit(bool(MISSES))
