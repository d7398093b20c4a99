"""The text of a model check's findings.

`Explainer` joins a fault's description to its remedy. If one or two influential units alone cause
the finding, it names them first; they are found by fitting the model without them. When every
common distribution is rejected, `suggest_further_distribution` says which other the data favour.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from exptests._checks.model.fit_call import FitCall, LabelledFit, try_call, without_rows
from exptests._checks.model.observed_checks import CheckRow, ObservedChecks
from exptests._checks.model.remedies import Remedies
from exptests._design.inputs import Inputs
from exptests._design.matrix import Term
from exptests._distributions.registry import DISTRIBUTIONS, FURTHER_DISTRIBUTIONS
from exptests._exceptions import FitError
from exptests._messages import comma_separated, warnings_suppressed
from exptests._models.fitted_model import (
    FittedModel,
    comparable_log_likelihoods,
    why_not_identified,
)
from exptests._numerics.batches import sum_by_cluster
from exptests._parameter_checks import DEFAULT_ALPHA
from exptests._pvalues.joint_test import Standing
from exptests._types import Array
from exptests._work.host import cached_property

# A summary may be asked for at a laxer level, so rows up to this adjusted p-value get a remedy too.
_MAX_PVALUE_WITH_REMEDY = 0.2
_NO_REMEDY = "none of the usual remedies can be fitted to these data, so try fewer terms or levels"

# A unit is worth a refit if its dfbeta is over this many standard errors, or if it has over this
# share of a covariate's sum of squares: the fit then bends to it, which hides its influence.
_MIN_INFLUENCE_TO_REFIT, _MIN_LEVERAGE_TO_REFIT = 0.5, 0.15
# Any finding weakens without its strongest rows. To be named, they must also move an estimate by
# over this many standard errors.
_MIN_SHIFT_TO_NAME = 2.0
# A named row's covariate is quoted if it is over this many of the other rows' standard deviations
# from their mean.
_MIN_DEVIATIONS_TO_QUOTE = 5.0

# A threshold, cure or mixture model names a cause, so it is suggested if it gains at least this
# share of what the best further distribution does.
_MIN_SHARE_OF_BEST_GAIN = 0.8

# From another fit and its terms to the rows that its table would have.
_Recheck = Callable[[FittedModel, list[Term]], list[CheckRow]]


class _DeletionFit(NamedTuple):
    """A fit without one or two units.

    ``subject`` names their ``n_rows`` rows, as the subject of a sentence.
    """

    subject: str
    n_rows: int
    call: FitCall
    inputs: Inputs
    model: FittedModel


class Explainer:
    """Writes the findings of one model. ``recheck`` computes the same checks on another fit."""

    def __init__(self, fit: LabelledFit, observed: ObservedChecks, recheck: _Recheck) -> None:
        self._fit, self._observed, self._recheck = fit, observed, recheck

    def explain(self, row: CheckRow, standing: Standing) -> str:
        """Return a row's finding: its fault and remedy, and then indented lines of code."""
        if standing.adjusted_pvalue > _MAX_PVALUE_WITH_REMEDY:
            return _fault_text(row, "")
        cause, rank = None, None
        if standing.adjusted_pvalue <= DEFAULT_ALPHA:
            cause = self._cause(row, standing)
            rank = standing.rank if cause is None else None
        remedy = self._remedies.choose(row, rank)
        words, code = (_NO_REMEDY, []) if remedy is None else (remedy.words, remedy.code)
        text = _fault_text(row, words)
        if cause is not None:
            text, code = f"{_cause_text(cause)} {text}", cause.call.code()
        return "\n    ".join([text, *code])

    @cached_property
    def _remedies(self) -> Remedies:
        return Remedies(self._fit.call, self._fit.model, self._observed)

    @cached_property
    def _deletions(self) -> list[tuple[_DeletionFit, list[CheckRow]]]:
        """Each fit without one or two influential units, and its checks."""
        checked = []
        for deletion in _deletion_fits(self._fit):
            with suppress(FitError):
                rows = self._recheck(deletion.model, deletion.inputs.design.terms())
                checked.append((deletion, rows))
        return checked

    def _cause(self, row: CheckRow, standing: Standing) -> _DeletionFit | None:
        """Return the first fit in which even the row's unadjusted p-value is not significant."""
        for deletion, rows in self._deletions:
            for other in rows:
                is_same = (other.check.category, other.term) == (row.check.category, row.term)
                if is_same and standing.pvalue_of(other.statistic) > DEFAULT_ALPHA:
                    return deletion
        return None


def _fault_text(row: CheckRow, remedy: str) -> str:
    """Return the sentences that give a fault, any remedy, and the fault's direction and size."""
    text = f"{row.fault.claim}: {remedy}." if remedy else f"{row.fault.claim}."
    if row.fault.detail:
        text += f" {row.fault.detail}"
    return text + row.departure.in_words()


def _cause_text(cause: _DeletionFit) -> str:
    verb, it, its = ("causes", "it", "its") if cause.n_rows == 1 else ("cause", "them", "their")
    return (
        f"{cause.subject} alone {verb} this finding, which is gone without {it}: correct {its} "
        f"values if they are wrong, or else refit without {it} to see what rests on {it}. If they "
        "are right:"
    )


# Influential units.


def _deletion_fits(fit: LabelledFit) -> Iterator[_DeletionFit]:
    """Yield the fit without each influential unit or pair, if that moves the estimates far."""
    model, record = fit.model, fit.model.record
    if isinstance(fit.call.outcome["times"], stats.CensoredData):
        return  # It has no rows to name.
    groups_are_units = record.groups is not None and not record.clustered
    unit_of_row = np.asarray(record.groups if groups_are_units else np.arange(record.n_rows))
    for units in _influential_units(model, unit_of_row):
        rows = np.flatnonzero(np.isin(unit_of_row, units))
        call = without_rows(fit.call, np.unique(fit.positions(rows)))
        if (refit := try_call(call, model)) is None:
            continue
        inputs, refitted = refit
        if _largest_shift(model, refitted) > _MIN_SHIFT_TO_NAME:
            yield _DeletionFit(*_name_rows(fit, rows), call, inputs, refitted)


def _influential_units(model: FittedModel, unit_of_row: Array) -> list[tuple[int, ...]]:
    """Return the units to delete in turn, by leverage and influence: singles, and then pairs."""
    # A row that counts over two units is not an isolated value.
    is_eligible = np.bincount(unit_of_row, model.record.units_per_row > 2) == 0

    def top_two(measure: Array, threshold: float) -> list[int]:
        measure = np.where(is_eligible, measure, 0.0)
        return [int(unit) for unit in np.argsort(-measure)[:2] if measure[unit] > threshold]

    by_leverage = top_two(_leverage(model, unit_of_row), _MIN_LEVERAGE_TO_REFIT)
    by_influence = top_two(_influence(model, unit_of_row), _MIN_INFLUENCE_TO_REFIT)
    singles = [by_leverage[:1], by_influence[:1]]
    pairs = [by_leverage, by_influence, by_leverage[:1] + by_influence[:1]]
    return list(dict.fromkeys(tuple(sorted(set(units))) for units in singles + pairs if units))


def _influence(model: FittedModel, unit_of_row: Array) -> Array:
    """Return each unit's largest dfbeta, in standard errors, shape (n_units,)."""
    errors = np.sqrt(np.diag(model.estimate.delta(model.named_parameters)[1]))
    dfbeta = sum_by_cluster(unit_of_row, np.nan_to_num(model.influence()))
    return np.asarray(np.max(np.abs(dfbeta) / np.where(errors > 0, errors, np.inf), axis=1))


def _leverage(model: FittedModel, unit_of_row: Array) -> Array:
    """Return each unit's largest share of a covariate's sum of squares, shape (n_units,).

    Covariates with only two values are left out.
    """
    values, weights = np.nan_to_num(model.matrix), model.record.units_per_row
    is_interior = (values > values.min(axis=0)) & (values < values.max(axis=0))
    values = values[:, is_interior.any(axis=0)]
    squares = (values - np.average(values, axis=0, weights=weights)) ** 2
    totals = np.sum(weights[:, None] * squares, axis=0)
    return np.asarray(np.max(sum_by_cluster(unit_of_row, squares / totals), axis=1, initial=0.0))


def _compared_parameters(model: FittedModel) -> tuple[Array, Array]:
    """Return the coefficients and the ancillary parameters, with their variances.

    The location is for covariates at 0, so it stands in only where there is no ancillary parameter.
    """
    values, covariance = model.estimate.delta(model.named_parameters)
    variances, is_compared = np.diag(covariance).copy(), np.ones(values.size, bool)
    distribution = model.distribution
    if distribution is not None and len(distribution.parameters) > 1:
        for i, (name, link) in enumerate(distribution.parameters.items(), start=model.columns.size):
            variances[i] *= link.inverse_slope(values[i]) ** 2
            values[i] = link.inverse(values[i])
            is_compared[i] = name != distribution.location
    return values[is_compared], variances[is_compared]


def _largest_shift(before: FittedModel, after: FittedModel) -> float:
    """Return the largest change in an estimate, in the smaller of its two standard errors."""
    old, old_variances = _compared_parameters(before)
    new, new_variances = _compared_parameters(after)
    if old.size != new.size:
        return 0.0
    return float(np.max(np.abs(new - old) / np.sqrt(np.minimum(old_variances, new_variances))))


def _name_rows(fit: LabelledFit, rows: Array) -> tuple[str, int]:
    """Name the rows by the user's labels, with any outlying covariate, and count those labels."""
    matrix, columns = fit.model.matrix, fit.model.columns
    others = np.delete(matrix, rows, axis=0)
    deviations = np.abs(matrix[rows] - np.nanmean(others, axis=0)) / np.nanstd(others, axis=0)
    name_of_label = {}
    for row, label, by_column in zip(rows, fit.problem.label_rows(rows), deviations, strict=True):
        name_of_label[label] = str(label)
        if by_column.size and by_column.max() > _MIN_DEVIATIONS_TO_QUOTE:
            column = by_column.argmax()
            name_of_label[label] += f" ({columns[column]} = {matrix[row, column]:g})"
    names = list(name_of_label.values())
    noun = "Row" if len(names) == 1 else "Rows"
    return f"{noun} {' and '.join(names) if len(names) == 2 else comma_separated(names)}", len(
        names
    )


# When no common distribution fits.


def suggest_further_distribution(call: FitCall, best: FittedModel) -> str:
    """Return a sentence on the further distribution that gains most over the ``best`` common one.

    Each is fitted, but not tested. They are ranked by BIC, under which a mixture does not win by
    imitating a simpler model.
    """
    fits = {}
    for name in FURTHER_DISTRIBUTIONS:
        with suppress(FitError), warnings_suppressed():
            _, fit = replace(call, model=name).fit()
            if why_not_identified(fit) is None:
                fits[name] = fit
    baseline, *log_likelihoods = comparable_log_likelihoods([best, *fits.values()])
    gains = {name: value - baseline for name, value in zip(fits, log_likelihoods, strict=True)}
    penalty = np.log(best.record.n_failures) / 2
    net_gains = {
        name: gains[name] - penalty * (fit.estimate.theta.size - best.estimate.theta.size)
        for name, fit in fits.items()
    }
    ranked = sorted((name for name in fits if net_gains[name] > 0), key=net_gains.__getitem__)[::-1]
    if not ranked:
        return (
            "No plateau, late start or knee stands out, so look in the plots for heaped times or "
            "for outlying units."
        )
    chosen, pattern = ranked[0], "a smooth curve of another shape"
    for name in ranked:
        extra = DISTRIBUTIONS[name].extra
        if extra is not None and net_gains[name] >= _MIN_SHARE_OF_BEST_GAIN * net_gains[ranked[0]]:
            chosen, pattern = name, extra.symptom
            break
    return (
        f"The data suggest {pattern}: model={chosen!r} raises the log-likelihood by "
        f"{gains[chosen]:,.1f}."
    )
