"""Whether remedies work when they are pasted, and whether rows and trends are named rightly."""

import warnings
from collections import Counter

import numpy as np

from exptests._data.read_record import read_record
from exptests._design.outcome_guards import trend_in_order
from exptests._messages import warning_texts
from tests import model_designs as designs
from tests.helpers import model_check
from tests.remedies import is_gone, paste, planted
from tests.studies.tables import main, markdown, run

FAULTS = [*designs.FAULTS, *designs.FURTHER_FAULTS]


def _share(count, total):
    return f"{count / total:.2f}" if total else ""


def _followed(rng, fault, model, n, replications):
    counts = Counter()
    for _ in range(replications):
        df = planted(rng, n, fault)
        with warnings.catch_warnings(action="ignore"):
            result = model_check(99, model=model).fit(df, "days", "died").result_
        if not result.reject():
            continue
        counts["rejected"] += 1
        if result.findings[0].remedy is None:
            counts["no remedy"] += 1
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            check = paste(result.findings[0], df=df)
        counts["warned"] += bool(caught)
        counts["gone"] += is_gone(result.table.iloc[0], check)
        counts["passed"] += not check.result_.reject()
        counts["rows"] += result.findings[0].startswith("Row")
    return counts


def remedies(scale):
    sizes = [(model, n) for model in ("cox", "weibull") for n in (200, 1000)]
    found = run(_followed, [(f, *d, round(100 * scale)) for f in FAULTS for d in sizes])
    rows, total = [], sum(found.values(), Counter())
    for fault in FAULTS:
        own = {key[1:3]: counts for key, counts in found.items() if key[0] == fault}
        cells = {
            f"{model}, {n:,}": " / ".join(_share(c[k], c["rejected"]) for k in ("gone", "passed"))
            for (model, n), c in own.items()
        }
        rows.append({"Fault": fault} | cells)
    markdown("The finding is gone / the model passes", rows)
    print(dict(total))


def _miscoded(rng, model, n, n_wrong, replications):
    counts = Counter()
    for _ in range(replications):
        data = designs.true_model(rng, n, model)
        X = data["X"].assign(x0=60 + 10 * data["X"].x0)
        X.loc[: n_wrong - 1, "x0"] = 999
        # Outside I(), a column with a stray 999 is refused as holding a code for missing values.
        check = model_check(99, model=model, formula="I(x0) + x1 + x2")
        with warnings.catch_warnings(action="ignore"):
            result = check.fit(**data | {"X": X}).result_
        counts["rejected"] += result.reject()
        named = ["Row", "Row 0 ", "Rows 0 "][n_wrong]
        counts["named"] += result.findings[0].startswith(named)
    return counts


def rows(scale):
    keys = [(m, n, k) for m in ("cox", "weibull") for n in (60, 200, 1000) for k in (0, 1, 2)]
    found = run(_miscoded, [(*key, round(100 * scale)) for key in keys])
    table = [
        {"Model": m, "n": n, "Ages of 999": k, "Rejected": c["rejected"], "Named": c["named"]}
        for (m, n, k, _), c in found.items()
    ]
    markdown("Rows that are named", table)


def _trends(rng, shape, n, replications):
    ages = np.cumsum(rng.exponential(size=(replications, n)), axis=1) ** (1 / shape)
    found = [trend_in_order(read_record(gaps)) for gaps in np.diff(ages, prepend=0)]
    return np.mean([(bool(warning_texts(said)), bool(said)) for said in found], axis=0)


def trends(scale):
    keys = [(shape, n, round(20_000 * scale)) for shape in (1, 0.5, 2) for n in (20, 50, 200, 1000)]
    table = [
        {"Shape": shape, "Gaps": n, "Warning": f"{shares[0]:.4f}", "Or a note": f"{shares[1]:.3f}"}
        for (shape, n, _), shares in run(_trends, keys).items()
    ]
    markdown("A trend in the gaps of a power-law process", table)


if __name__ == "__main__":
    main(__doc__, remedies, rows, trends)
