"""Find the one or two units that cause a finding, by fitting the model without them.

Put a model check's fault into words, with its remedy and any rows that cause it.

What the data suggest when none of the common distributions fits.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from exptests._checks.model.fit_call import Call, LabelledFit, try_call, without_rows
from exptests._checks.model.observed_checks import CheckRow, ObservedChecks
from exptests._checks.model.remedies import Remedies
from exptests._design.inputs import Inputs
from exptests._design.matrix import Term
from exptests._distributions.registry import DISTRIBUTIONS, FURTHER_DISTRIBUTIONS
from exptests._exceptions import FitError
from exptests._messages import listed, warnings_suppressed
from exptests._models.fitted_model import (
    FittedModel,
    comparable_log_likelihoods,
    why_not_identified,
)
from exptests._numerics.batches import by_cluster
from exptests._parameter_checks import USUAL_LEVEL
from exptests._pvalues.joint_test import Standing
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


# A summary may be asked for at a laxer level, so rows up to this p-value get a remedy too.
_WORTH_A_REMEDY = 0.2
_NO_REMEDY = "none of the usual remedies can be fitted to these data, so try fewer terms or levels"

# From another fit and its terms to the rows that its table would have.
Recheck = Callable[[FittedModel, list[Term]], list[CheckRow]]


def _sentences(row: CheckRow, words: str, code: list[str]) -> str:
    fault = row.fault.claim + (f": {words}." if words else ".")
    text = " ".join(filter(None, [fault, row.fault.direction])) + row.departure.in_words()
    return "\n    ".join([text, *code])


def _caused_by(row: CheckRow, omission: Omission, words: str) -> str:
    verb, it, its = ("causes", "it", "its") if omission.n_rows == 1 else ("cause", "them", "their")
    text = (
        f"{omission.subject} alone {verb} this finding, which is gone without {it}: correct {its} "
        f"values if they are wrong, or else refit without {it} to see what rests on {it}. If they "
        f"are right: {_sentences(row, words, [])}"
    )
    return "\n    ".join([text, *omission.call.code()])


class Advice:
    """The words for the findings of one model."""

    def __init__(self, fit: LabelledFit, observed: ObservedChecks, recheck: Recheck) -> None:
        self._fit, self._observed, self._recheck = fit, observed, recheck

    @cached_property
    def _remedies(self) -> Remedies:
        return Remedies(self._fit.call, self._fit.model, self._observed)

    @cached_property
    def _omissions(self) -> list[tuple[Omission, list[CheckRow]]]:
        """Each fit without one or two influential units, and its checks."""
        found = []
        for omission in omissions(self._fit):
            with suppress(FitError):
                rows = self._recheck(omission.model, omission.inputs.design.terms())
                found.append((omission, rows))
        return found

    def _cause(self, row: CheckRow, standing: Standing) -> Omission | None:
        """Return the units without which even the unadjusted p-value is no longer significant."""
        for omission, rows in self._omissions:
            for other in rows:
                is_same = (other.check.kind, other.term) == (row.check.kind, row.term)
                if is_same and standing.pvalue_of(other.statistic) > USUAL_LEVEL:
                    return omission
        return None

    def explain(self, row: CheckRow, standing: Standing) -> str:
        if standing.adjusted_pvalue > _WORTH_A_REMEDY:
            return _sentences(row, "", [])
        is_found = standing.adjusted_pvalue <= USUAL_LEVEL
        cause = self._cause(row, standing) if is_found else None
        remedy = self._remedies.of(row, standing.place if is_found and not cause else None)
        words, code = (_NO_REMEDY, []) if remedy is None else (remedy.words, remedy.code)
        return _sentences(row, words, code) if cause is None else _caused_by(row, cause, words)


# A model that names a cause is taken if it gains this share of what the best further model does.
_NEARLY_AS_GOOD = 0.8


def suggestion(call: Call, best: FittedModel) -> str:
    """Fit the further distributions without testing them, and describe the one that gains most.

    They are ranked by BIC, under which a mixture does not win by imitating a simpler model.
    """
    fits = {}
    for name in FURTHER_DISTRIBUTIONS:
        with suppress(FitError), warnings_suppressed():
            if why_not_identified(fit := replace(call, model=name).fit()[1]) is None:
                fits[name] = fit
    price = np.log(best.record.n_failures) / 2
    plain, *further = comparable_log_likelihoods([best, *fits.values()])
    rises = {name: value - plain for name, value in zip(fits, further, strict=True)}
    gains = {
        name: rises[name] - price * (fit.estimate.theta.size - best.estimate.theta.size)
        for name, fit in fits.items()
    }
    ranked = sorted((name for name in fits if gains[name] > 0), key=gains.__getitem__)[::-1]
    if not ranked:
        return (
            "No plateau, late start or knee stands out, so look in the plots for heaped times or "
            "for outlying units."
        )
    for name in ranked:
        extra = DISTRIBUTIONS[name].extra
        if extra is not None and gains[name] >= _NEARLY_AS_GOOD * gains[ranked[0]]:
            symptom = extra.symptom
            break
    else:
        name, symptom = ranked[0], "a smooth curve of another shape"
    return (
        f"The data suggest {symptom}: model={name!r} raises the log-likelihood by "
        f"{rises[name]:,.1f}."
    )
