"""What a model answers, and the cautions that go with any model's answers."""

from typing import NamedTuple

import numpy as np

from exptests._fitting.fitted_model import FittedModel
from exptests._messages import Messages, calibration_warnings
from exptests._types import Array

# Below so many independent failures, a one-sided 95% robust bound can miss 8% of the time.
_FEW_FOR_COX, _FEW_FOR_PARAMETRIC = 50, 200


class Answers(NamedTuple):
    """The estimate, the lower bound and the upper bound of each question, shape (n_questions, 3).

    ``methods`` names the methods that gave the bounds.
    """

    values: Array
    methods: tuple[str, ...]
    messages: Messages


def age_in_words(age: float, model: FittedModel) -> str:
    return f"{age:,.6g}" + (f" {model.record.unit}s" if model.record.unit else "")


def robust_cautions(model: FittedModel) -> Messages:
    """Warn where the sandwich rests on too few independent failures."""
    if model.clusters is None:
        return ()
    record = model.record
    owners = np.arange(record.n_rows) if record.groups is None else record.groups
    failures = np.bincount(owners, record.weighted_failures)
    effective = failures.sum() ** 2 / np.sum(failures**2)
    if effective >= (_FEW_FOR_COX if model.distribution is None else _FEW_FOR_PARAMETRIC):
        return ()
    return calibration_warnings(
        f"With clusters or weights the bounds are robust Wald bounds, and these data are worth "
        f"only about {effective:.0f} independent failures. A one-sided 95% bound may then miss up "
        "to 12% of the time, or more with very few: quote it as approximate."
    )
