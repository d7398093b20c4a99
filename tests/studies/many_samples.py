"""`check_each`: its false discovery rate, its power, and one gross fault among 10,000 samples.

python -m tests.studies.many_samples [false_alarms] [one_fault] [--scale 0.1]
"""

import time
import warnings

import numpy as np

import exptests as et
from tests import many_sample_designs as designs
from tests.studies.tables import main, markdown, percent, run

ESTIMATORS = {
    "HazardShapeTest": et.HazardShapeTest,
    "ModelCheck": lambda: et.ModelCheck("exponential"),
}


def _tables(rng, estimator, recording, n_samples, n_faulty, shape, repeats):
    """Yield each table's adjusted p-values, of which the first are of the faulty samples."""
    warnings.simplefilter("ignore")
    for _ in range(repeats):
        data = designs.samples(rng, recording, n_samples, n_faulty, shape)
        test = ESTIMATORS[estimator]().set_params(random_state=rng)
        yield et.check_each(test, *data).adjusted_pvalue.to_numpy()


def _false_alarms(rng, estimator, recording, n_samples, n_faulty, repeats):
    tables = _tables(rng, estimator, recording, n_samples, n_faulty, 1.8, repeats)
    flagged = np.array(list(tables)) <= 0.05
    shares = flagged[:, n_faulty:].sum(axis=1) / flagged.sum(axis=1).clip(1)
    return {
        "False discovery rate": percent(shares.mean()),
        "Its standard error": percent(shares.std() / np.sqrt(repeats)),
        "Power": f"{flagged[:, :n_faulty].mean():.2f}" if n_faulty else "",
    }


def false_alarms(scale):
    """With a share of faulty samples, the rate should be 5% times the share of true ones."""
    keys = [("HazardShapeTest", name, 100, 0, 400) for name in ("complete", "censored")]
    keys += [("HazardShapeTest", name, 200, 40, 60) for name in designs.RECORDINGS]
    keys += [("HazardShapeTest", "rounded and censored", 20, 0, 400)]
    keys += [("ModelCheck", "censored", 100, 20, 40)]
    found = run(_false_alarms, [(*key[:-1], round(key[-1] * scale)) for key in keys])
    names = "Estimator", "Times", "Samples", "Faulty", "Tables"
    markdown(
        "False alarms", [dict(zip(names, key, strict=True)) | row for key, row in found.items()]
    )


def _one_fault(rng, estimator, recording, n_samples):
    start = time.perf_counter()
    (adjusted,) = _tables(rng, estimator, recording, n_samples, 1, 5.0, 1)
    return {
        "Its adjusted p-value": f"{adjusted[0]:.3f}",
        "Others flagged": int(np.sum(adjusted[1:] <= 0.05)),
        "Seconds": round(time.perf_counter() - start),
    }


def one_fault(scale):
    keys = [("HazardShapeTest", name, round(10_000 * scale)) for name in designs.RECORDINGS]
    found = run(_one_fault, [("ModelCheck", "censored", round(10_000 * scale)), *keys])
    names = "Estimator", "Times", "Samples"
    markdown("One fault", [dict(zip(names, key, strict=True)) | row for key, row in found.items()])


if __name__ == "__main__":
    main(__doc__, false_alarms, one_fault)
