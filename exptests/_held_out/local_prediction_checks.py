"""The local checks of given curves: at the first failures, in each cell, and after the last."""

import numpy as np

from exptests._checks.check import Check
from exptests._checks.local_checks import early_failures_check, outlying_cell_check, silence_check
from exptests._held_out.exposures import Exposures


def _early_failures(exposures: Exposures, model: str) -> Check:
    ages, n_failures = exposures.ages, int(exposures.failed.sum())
    expected = exposures.expected_early * max(exposures.factor, 1.0)
    return early_failures_check(
        np.arange(1, expected.size + 1),
        expected.clip(1e-300),
        lambda n: np.sort(ages.first_failures[:n]),
        ages.failed.size,
        n_failures,
        model,
    )


def _outlying_cell(exposures: Exposures) -> Check:
    ends = exposures.ages.periods
    observed, expected = exposures.observed.sum(axis=0), exposures.expected.sum(axis=0)
    bounds = np.array([np.append(0.0, ends[:-1]), ends])
    return outlying_cell_check(
        observed, exposures.factor * expected, bounds, ends.size, int(observed.sum())
    )


def _silence(exposures: Exposures) -> Check:
    n_failures, total = int(exposures.failed.sum()), exposures.expected.sum()
    last = exposures.ages.upper[exposures.failed].max()

    def explain() -> str:
        return (
            f"No unit failed after time {last:g}, where the model predicts "
            f"{exposures.expected_late:,.1f} failures. Check that failures were recorded to the "
            "end. If they were, do not use its predictions past that time."
        )

    pvalue = (1 - min(exposures.expected_late / total, 1.0)) ** n_failures
    return silence_check("after the last failure", pvalue, n_failures, explain)


def local_prediction_checks(exposures: Exposures, model: str) -> list[Check]:
    """Return those that apply. A wrong level does not show in them, since it has its own check."""
    checks = [_early_failures(exposures, model)]
    if exposures.ages.cells.grid is not None:
        checks.append(_outlying_cell(exposures))
    if not exposures.failed.all():
        checks.append(_silence(exposures))
    return checks
