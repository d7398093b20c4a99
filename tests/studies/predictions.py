"""The size and the power of PredictionCheck, its intervals, and what calibration_score prefers.

python -m tests.studies.predictions [sizes] [limits] [power] [hard] [intervals] [scores] [new_rows]
"""

import numpy as np

from tests import prediction_designs as d
from tests.studies.tables import MISSES, judge, main, markdown, percent, run


def _size(rng, name, replications):
    results = [(d.SIZES | d.LIMITS)[name](rng) for _ in range(replications)]
    pvalues = np.array([result.pvalue for result in results])
    return (
        np.mean([r.n_events for r in results]),
        np.mean(pvalues <= 0.05),
        np.mean(pvalues <= 0.01),
    )


def _sizes(title, designs, replications):
    found = run(_size, [(name, replications) for name in designs])
    rows = [
        {"Design": name, "Events": f"{events:,.0f}", "5%": percent(at_5), "1%": percent(at_1)}
        for (name, _), (events, at_5, at_1) in found.items()
    ]
    markdown(f"{title}, in percent of {replications:,} samples", rows)
    return found


def sizes(scale):
    for (name, replications), (_, size, _) in _sizes("Size", d.SIZES, int(4000 * scale)).items():
        judge(name, size, replications, 0.035, 0.065)


def limits(scale):
    _sizes("Size past the limits", d.LIMITS, int(1000 * scale))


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


if __name__ == "__main__":
    main(__doc__, sizes, limits, power)
    print("\nMisses:", *MISSES or ["none"], sep="\n")
