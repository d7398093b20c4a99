"""Rounded times at the defaults, with nothing declared: size, coverage and power.

python -m tests.studies.rounding [tests] [models] [predictions] [other_tests] [power] [events]
"""

import math
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import exptests as et
from tests import field_designs as designs
from tests import process_designs
from tests.helpers import quick
from tests.studies.tables import MISSES, judge, main, markdown, percent, run

DIRECTIONS = "up", "nearest", "down"
# As shares of the mean life.
STEPS = 0.001, 0.01, 0.05, 0.25, 1.0
LARGEST_SIZE, LEAST_COVERAGE = 0.065, 0.92


def weibull(shape):
    return stats.weibull_min(shape, scale=1 / special.gamma(1 + 1 / shape))


def trials(trial, replications):
    """Return the mean of each value that the trial gives, and then the share that is refused."""
    found = []
    for _ in range(replications):
        try:
            with warnings.catch_warnings(action="ignore", category=et.ExpTestsWarning):
                found.append(trial())
        except ValueError as error:
            if "too coarsely" not in str(error):
                print(f"Refused: {error}", file=sys.stderr)
    return np.mean(found or [[np.nan] * 3], axis=0), len(found), 1 - len(found) / replications


def covers(row, truth):
    return row.lower <= truth <= row.upper


def size_and_coverage(rng, way, direction, step, n, replications):
    """The size of HazardShapeTest and the coverage of its rate's interval, as from `trials`."""
    draw = designs.RECORDINGS[way](step, direction)[0]

    def trial():
        result = et.HazardShapeTest(**quick(99, rng)).fit(**draw(rng, n)).result_
        lower, upper = result.rate_interval()
        return result.reject(), lower <= 1 <= upper

    return trials(trial, replications)


def _model(rng, way, direction, step, n, replications):
    """The shape is 0.8 or 2 at random."""
    draw = designs.RECORDINGS[way](step, direction)[0]

    def trial():
        law = weibull(shape := rng.choice([0.8, 2.0]))
        check = et.ModelCheck(**quick(39, rng)).fit(**draw(rng, n, law))
        b10 = check.quantile(0.1, method="likelihood").iloc[0]
        shapes = check.result_.estimates.iloc[0]
        return check.result_.reject(), covers(shapes, shape), covers(b10, law.ppf(0.1))

    return trials(trial, replications)


def _prediction(rng, way, direction, step, n, replications):
    draw, law = designs.RECORDINGS[way](step, direction)[0], weibull(1.3)

    def curves(X, times):
        return law.sf(times / np.exp((X - [0, 0.5]) @ designs.EFFECTS)[:, None])

    def trial():
        result = (
            et.PredictionCheck(curves, **quick(199, rng)).fit(**draw(rng, n, law, True)).result_
        )
        return result.reject(), covers(result.estimates.iloc[1], 1)

    return trials(trial, replications)


def _table(title, cell, intervals, sizes, replications, ways=designs.RECORDINGS):
    """Print each design's size and coverage, by step, over its directions and sample sizes."""
    keys = [
        (way, direction, step, n, replications)
        for way in ways
        for direction in (DIRECTIONS[:1] if way == "timestamps" else DIRECTIONS)
        for step in STEPS
        for n in sizes
    ]
    rows = []
    for (way, direction, step, n, _), (means, count, refused) in run(cell, keys).items():
        row = {"way": way, "direction": direction, "step": step, "n": n, "count": count}
        rows.append(
            row | dict(zip(["size", *intervals], means, strict=False)) | {"refused": refused}
        )
        name = f"{title}, {way}, {direction}, step {step}, n = {n}"
        if count:
            judge(name, means[0], count, 0, LARGEST_SIZE)
            error = 3 * math.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / count)
            for interval, share in zip(intervals, means[1:], strict=True):
                if share < LEAST_COVERAGE - error:
                    MISSES.append(f"{name}: the {interval} is covered in {share:.1%}")
    table = pd.DataFrame(rows)

    def pooled(cells):
        fitted = cells[cells["count"] > 0]
        shares = (np.average(fitted[k], weights=fitted["count"]) for k in ["size", *intervals])
        refused = f" ({cells.refused.mean():.0%} refused)" if cells.refused.mean() > 0.005 else ""
        return " / ".join(map(percent, shares)) + refused

    for by in ("way", "direction", "n"):
        lines = [
            {by: name} | {str(step): pooled(cells) for step, cells in part.groupby("step")}
            for name, part in table.groupby(by, sort=False)
        ]
        markdown(f"{title}: size / {' / '.join(intervals)}, by step", lines)


def tests(scale):
    _table("HazardShapeTest", size_and_coverage, ["rate"], (30, 200, 1000), round(200 * scale))


def models(scale):
    _table("Weibull check", _model, ["shape", "B10"], (60, 400), round(100 * scale))


def predictions(scale):
    ways = [way for way in designs.RECORDINGS if way != "timestamps"]
    _table("PredictionCheck", _prediction, ["level"], (400,), round(200 * scale), ways)


def _other_test(rng, name, replications):
    """The steps straddle those at which the tests begin to allow for rounding."""

    def trial():
        n, crowd = rng.choice([30, 200]), rng.choice([0.3, 0.55, 1.0, 1.5, 3.0])
        data = designs.rounded(crowd / n, rng.choice(DIRECTIONS))[0](rng, n)
        return (getattr(et, name)(**quick(99, rng)).fit(**data).result_.reject(),)

    return trials(trial, replications)


def other_tests(scale):
    keys = [(kind.__name__, round(1000 * scale)) for kind in [*et.all_tests(), et.OmnibusTest]]
    rows = []
    for (name, _), (means, count, _) in run(_other_test, keys).items():
        judge(name, means[0], count, 0, LARGEST_SIZE)
        rows.append({"Test": name, "Size": percent(means[0])})
    markdown("Every test, at steps that only just matter", rows)


FAULTS = {
    "exponential; Weibull(1.15)": (et.HazardShapeTest, weibull(1.15)),
    "exponential; Weibull(0.87)": (et.HazardShapeTest, weibull(0.87)),
    "Weibull; gamma(4)": (et.ModelCheck, stats.gamma(4, scale=0.25)),
    "Weibull; log-normal(0.8)": (et.ModelCheck, stats.lognorm(0.8, scale=0.73)),
    "Weibull; Gompertz": (et.ModelCheck, stats.gompertz(0.4)),
}


def _power(rng, fault, way, direction, step, replications):
    (kind, law), (draw, declared) = FAULTS[fault], designs.RECORDINGS[way](step, direction)

    def trial():
        data, options = draw(rng, 300, law), quick(99, int(rng.integers(2**31)))
        return [kind(**options, **own).fit(**data).result_.reject() for own in ({}, declared)]

    return trials(trial, replications)


def power(scale):
    ways = "complete", "exact censoring", "rounded censoring"
    keys = [
        (fault, way, direction, step, round(200 * scale))
        for fault in FAULTS
        for way in ways
        for step in (0.02, 0.125)
        for direction in DIRECTIONS
    ]
    rows = {}
    for (fault, way, direction, step, _), ((own, declared), _, _) in run(_power, keys).items():
        if direction == "up" and own < declared - 0.05:
            MISSES.append(f"{fault}, {way}, step {step}: a power of {own:.2f} for {declared:.2f}")
        row = rows.setdefault((fault, way, step), {"Model; truth": fault, "Way": way, "Step": step})
        row[direction] = f"{own:.2f} / {declared:.2f}"
    markdown("Power at n = 300: at the defaults / declared", rows.values())


def _events(rng, design, shape, replications):
    draw = process_designs.MONTHLY[design](shape)

    def trial():
        data, mtbf = draw(rng)
        result = et.ProcessCheck("power-law", **quick(39, rng)).fit(**data).result_
        rows = result.estimates.set_index("parameter")
        return result.reject(), covers(rows.loc["shape"], shape), covers(rows.loc["mtbf"], mtbf)

    return trials(trial, replications)


def events(scale):
    keys = [
        (name, shape, round(400 * scale))
        for name in process_designs.MONTHLY
        for shape in (0.6, 1, 1.8)
    ]
    rows = {}
    for (name, shape, _), (means, count, _) in run(_events, keys).items():
        judge(f"{name}, shape {shape}", means[0], count, 0, LARGEST_SIZE)
        row = rows.setdefault(name, {"Design": name})
        row[f"Shape {shape}"] = " / ".join(map(percent, means))
    markdown("A power law in whole months: size / shape / MTBF", rows.values())


if __name__ == "__main__":
    main(__doc__, tests, models, predictions, other_tests, power, events)
    sys.exit("\n".join(["Missed:", *MISSES]) if MISSES else 0)
