"""Find the one or two units that cause a finding, by fitting the model without them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from exptests._design.inputs import Inputs
from exptests._diagnosis.advice.changes import without_rows
from exptests._diagnosis.advice.trials import try_call
from exptests._diagnosis.fit_call import Call
from exptests._diagnosis.labelled_fit import LabelledFit
from exptests._fitting.fitted_model import FittedModel
from exptests._messages import listed
from exptests._numerics.rows import by_cluster
from exptests._types import Array

# A unit is worth a refit if it seems to move an estimate by this many standard errors, or if it
# has this share of a covariate's sum of squares: the fit then bends to it, and hides its influence.
_SUSPECT_INFLUENCE, _SUSPECT_LEVERAGE = 0.5, 0.15
# Any finding weakens without its strongest rows. These must also move an estimate this far.
_LARGE_SHIFT = 2.0
# A value is quoted if it lies so many of the others' standard deviations from their mean.
_FAR_OUT = 5.0


class Omission(NamedTuple):
    """A fit without some rows. ``subject`` names them, as the subject of a sentence."""

    subject: str
    n_rows: int
    call: Call
    inputs: Inputs
    model: FittedModel


def _suspects(model: FittedModel, unit_of_row: Array) -> Iterator[tuple[int, ...]]:
    """Yield the most influential units: single ones, and then pairs."""
    record = model.record
    errors = np.sqrt(np.diag(model.estimate.delta(model.named_parameters)[1]))
    moves = by_cluster(unit_of_row, np.nan_to_num(model.influence()))
    influence = np.max(np.abs(moves) / np.where(errors > 0, errors, np.inf), axis=1)
    values = np.nan_to_num(model.matrix)
    values = values[:, ((values > values.min(axis=0)) & (values < values.max(axis=0))).any(axis=0)]
    squares = (values - np.average(values, 0, record.weights)) ** 2
    totals = np.sum(record.weights[:, None] * squares, axis=0)
    leverage = np.max(by_cluster(unit_of_row, squares / totals), axis=1, initial=0.0)
    few = np.bincount(unit_of_row, record.weights > 2) == 0
    ranked = [
        [int(unit) for unit in np.argsort(-own * few)[:2] if own[unit] * few[unit] > least]
        for own, least in ((leverage, _SUSPECT_LEVERAGE), (influence, _SUSPECT_INFLUENCE))
    ]
    sets = [*(units[:1] for units in ranked), *ranked, [units[0] for units in ranked if units]]
    yield from dict.fromkeys(tuple(sorted(set(units))) for units in sets if units)


def _watched_parameters(model: FittedModel) -> tuple[Array, Array]:
    """Return the coefficients and the ancillary parameters, with their variances.

    The location is for covariates at 0, so it stands in only where there is no ancillary parameter.
    """
    values, covariance = model.estimate.delta(model.named_parameters)
    variances, watched = np.diag(covariance).copy(), np.ones(values.size, bool)
    if (own := model.distribution) is not None and len(own.parameters) > 1:
        for i, (name, link) in enumerate(own.parameters.items(), start=model.columns.size):
            variances[i] *= link.inverse_slope(values[i]) ** 2
            values[i], watched[i] = link.inverse(values[i]), name != own.location
    return values[watched], variances[watched]


def _shift(before: FittedModel, after: FittedModel) -> float:
    """Return the largest change in an estimate, in the smaller of its standard errors."""
    (old, old_variances), (new, new_variances) = map(_watched_parameters, (before, after))
    if old.size != new.size:
        return 0.0
    return float(np.max(np.abs(new - old) / np.sqrt(np.minimum(old_variances, new_variances))))


def _subject(fit: LabelledFit, rows: Array) -> tuple[str, int]:
    """Name the rows by the user's labels, with any covariate that is far out, and count them."""
    model = fit.model
    others = np.delete(model.matrix, rows, axis=0)
    distances = np.abs(model.matrix[rows] - np.nanmean(others, axis=0)) / np.nanstd(others, axis=0)
    names, labels = {}, model.columns
    for row, label, own in zip(rows, fit.problem.label_rows(rows), distances, strict=True):
        names[label] = str(label)
        if own.size and own.max() > _FAR_OUT:
            names[label] += f" ({labels[own.argmax()]} = {model.matrix[row, own.argmax()]:g})"
    shown = list(names.values())
    text = " and ".join(shown) if len(shown) == 2 else listed(shown)
    return f"{'Row' if len(shown) == 1 else 'Rows'} {text}", len(shown)


def omissions(fit: LabelledFit) -> Iterator[Omission]:
    """Yield the fit without each suspect unit or pair, if that moves the estimates far."""
    model, record = fit.model, fit.model.record
    if isinstance(fit.call.outcome["times"], stats.CensoredData):
        return  # It has no rows to name.
    is_one_unit = record.groups is not None and not record.clustered
    unit_of_row = np.asarray(record.groups if is_one_unit else np.arange(record.n_rows))
    for units in _suspects(model, unit_of_row):
        rows = np.flatnonzero(np.isin(unit_of_row, units))
        call = without_rows(fit.call, np.unique(fit.positions(rows)))
        if (found := try_call(call, model)) and _shift(model, found[1]) > _LARGE_SHIFT:
            yield Omission(*_subject(fit, rows), call, *found)
