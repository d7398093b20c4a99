"""The size and the power of PredictionCheck, its intervals, and what calibration_score prefers.

python -m tests.studies.predictions [sizes] [limits] [power] [hard] [intervals] [scores] [new_rows]
"""

import contextlib
from functools import partial

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import exptests as et
from exptests._checks.predictions.observed_and_expected import risk_groups
from exptests._estimators.prediction_check import _survival_curves
from tests import prediction_designs as d
from tests.helpers import structured
from tests.studies.tables import MISSES, judge, main, markdown, percent, run


def _size(rng, name, replications):
    """The events, the size at 5% and 1%, and the share with a note, of the samples not refused."""
    found = []
    for _ in range(replications):
        with contextlib.suppress(et.FitError):
            result = (d.SIZES | d.LIMITS)[name](rng)
            noted = any("approximate" in note for note in result.notes + result.warnings)
            found.append([result.n_events, result.reject(), result.reject(0.01), noted])
    return *np.mean(found or [[np.nan] * 4], axis=0), 1 - len(found) / replications


def _sizes(title, designs, replications):
    found = run(_size, [(name, replications) for name in designs])
    columns = "5%", "1%", "Noted as approximate", "Refused"
    rows = [
        {"Design": name, "Events": f"{events:,.0f}"}
        | dict(zip(columns, map(percent, shares), strict=True))
        for (name, _), (events, *shares) in found.items()
    ]
    markdown(f"{title}, in percent of {replications:,} samples", rows)
    return found


def sizes(scale):
    for (name, replications), (_, size, *_) in _sizes("Size", d.SIZES, int(2000 * scale)).items():
        judge(name, size, replications, 0.035, 0.065)


def limits(scale):
    _sizes("Size past the limits", d.LIMITS, int(600 * scale))


def _power(rng, fault, censored, replications):
    design, rejected = d.Design(censored=censored, **d.FAULTS[fault]), []
    for _ in range(replications):
        df = design.draw(rng)
        rejected.append([design.fit(df, rng, 999).result_.pvalue, d.d_calibration(df)])
    return np.mean(np.array(rejected) <= 0.05, axis=0)


def power(scale):
    n, shares = int(2000 * scale), (0.3, 0.65)
    found = run(_power, [(fault, share, n) for fault in d.FAULTS for share in shares])
    rows = [
        {"Truth": fault}
        | {
            name: " / ".join(f"{found[fault, share, n][i]:.3f}" for share in shares)
            for i, name in enumerate(["PredictionCheck", "D-calibration"])
        }
        for fault in d.FAULTS
    ]
    markdown(f"Power at n = 300, with 30% / 65% censored, in {n:,} samples", rows)


def _hard(rng, name, replications):
    design, cause = d.HARD_FAULTS[name]
    results = (design(rng, 999) for _ in range(replications))
    first = [result.table.iloc[0] for result in results if result.reject()]
    return len(first) / replications, np.mean([cause in (row.check, row.term) for row in first])


def hard(scale):
    found = run(_hard, [(name, int(500 * scale)) for name in d.HARD_FAULTS])
    rows = [
        {"Truth": name, "Power": f"{share:.2f}", "Named first": f"{named:.2f}"}
        for (name, _), (share, named) in found.items()
    ]
    markdown("Power on hard designs, at n = 300", rows)


_RECORDINGS = {
    "50 events": {"n": 72},
    "700 events": {"n": 1000},
    "700 events, months": {"n": 1000, "step": d.MONTH},
    "700 events, late entry": {"n": 1000, "latest_entry": 1.5},
}


def _covers(result, parameter, truth):
    row = result.estimates.set_index("parameter").loc[parameter]
    return row.lower <= truth <= row.upper


def _bars_cover(design, rng):
    df = design.draw(rng)
    check = design.fit(df, rng, 19)
    model, rows, exposures, _ = check._held_out_
    groups = risk_groups(_survival_curves(model, rows), exposures, None, 0.95)
    return np.mean((groups.lower <= groups.predicted) & (groups.predicted <= groups.upper))


def _intervals(rng, name, replications):
    own, covered = _RECORDINGS[name], []
    for _ in range(replications):
        higher, shrunk, missed = (
            d.Design(**own, **d.FAULTS[fault])(rng, 19)
            for fault in ("Every hazard 35% higher", "Effects 0.7 as large", "A further 0.35 c")
        )
        covered.append(
            {
                "observed/expected": _covers(higher, "observed/expected", 1.35),
                "slope": _covers(shrunk, "calibration slope", 0.7),
                "typical error, of the level": _covers(higher, "typical error", np.log(1.35)),
                "typical error, of c": _covers(missed, "typical error", 0.35),
                "the plot's bars": _bars_cover(d.Design(**own), rng),
            }
        )
    return pd.DataFrame(covered).mean().map(percent).to_dict()


def intervals(scale):
    found = run(_intervals, [(name, int(500 * scale)) for name in _RECORDINGS])
    markdown("Coverage of 95% intervals", [{"Design": k[0]} | row for k, row in found.items()])


def _scores(rng, n, replications):
    from sksurv.linear_model import CoxPHSurvivalAnalysis as Cox

    design, found = d.Design(n, columns=d.noise), []
    for _ in range(replications):
        df = design.draw(rng)
        X, y = df.drop(columns=["time", "event"]), structured(df.time, df.event)
        models = {
            name: make_pipeline(make_column_transformer(("passthrough", columns)), Cox(alpha))
            for name, columns, alpha in [
                ("True", ["a", "b"], 0),
                ("Overfitted: 51 idle columns", list(X), 0),
                ("Underfitted: no a", ["b"], 0),
                ("Underfitted: effects halved by a ridge", ["a", "b"], 0.45 * n),
            ]
        }
        score = partial(cross_val_score, X=X, y=y, cv=3, scoring=et.calibration_score)
        found.append({name: score(model).mean() for name, model in models.items()})
    table = pd.DataFrame(found)
    beaten = table.lt(table["True"], axis=0).mean()
    return {name: f"{table[name].mean():.2f} ({beaten[name]:.0%})" for name in table}


def scores(scale):
    found = run(_scores, [(n, int(100 * scale)) for n in (300, 1000)])
    rows = [{"n": key[0]} | row for key, row in found.items()]
    markdown("Mean calibration_score in 3 folds (and how often the true model's is higher)", rows)


def _new_rows(rng, name, replications):
    from sksurv import datasets

    y = getattr(datasets, f"load_{name}")()[1]
    events, times = (y[field] for field in y.dtype.names)
    refused = []
    for _ in range(replications):
        training, new = np.split(rng.permutation(len(y)), [int(len(y) * rng.uniform(0.5, 0.8))])
        given = new, training, training[: training.size // 2]
        refused.append(
            [d.is_refused(times[rows], np.unique(times[training]), events[rows]) for rows in given]
        )
    return dict(
        zip(
            ["New", "The training rows", "Half of them"],
            map(percent, np.mean(refused, 0)),
            strict=True,
        )
    )


def new_rows(scale):
    names = "gbsg2", "whas500", "flchain", "veterans_lung_cancer", "aids", "breast_cancer"
    found = run(_new_rows, [(name, int(1000 * scale)) for name in names])
    rows = [{"Data": key[0]} | row for key, row in found.items()]
    markdown("Percent of random splits that are refused as not new", rows)


if __name__ == "__main__":
    main(__doc__, sizes, limits, power, hard, intervals, scores, new_rows)
    print("\nMisses:", *MISSES or ["none"], sep="\n")
