"""The text of a model check's findings.

`Explainer` joins a fault's description to its remedy. It also says if the finding rests on one or
two influential units, or on the highest stress of a life test, which it learns by fitting the model
without them. When every common distribution is rejected, `suggest_further_distribution` says which
other the data favour.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import stats

from exptests._checks.model.added_terms import INTERACTION, MAX_EXPERIMENT_LEVELS
from exptests._checks.model.choice_of_remedy import RemedyChooser
from exptests._checks.model.fit_call import FitCall, LabelledFit
from exptests._checks.model.observed_checks import CheckRow, ObservedChecks, same_check
from exptests._checks.model.remedies import Remedy
from exptests._data.columns import read_frame
from exptests._design.formulas import FormulaError
from exptests._design.inputs import Inputs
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
from exptests._pvalues.joint_test import Finding, Standing
from exptests._statistics.procedure import Procedure
from exptests._types import Array
from exptests._work.host import cached_property

# A summary may be asked for at a laxer level, so rows up to this adjusted p-value get a remedy too.
_MAX_PVALUE_WITH_REMEDY = 0.2
_NO_REMEDY = (
    "no usual change to the model both shrinks this fault and is worth its coefficients, so judge "
    "by its size whether the model will serve"
)
_NOT_TRIED = "mend the findings before this one, and check again"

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

# Makes the unfitted model that a call fits.
MakeModel = Callable[[FitCall], object]


class _Suspects(NamedTuple):
    """Rows on which a finding may rest: the fit without them, and the sentence that says so."""

    model: FittedModel
    sentence: str


class Explainer:
    """Writes the findings of one fit, whose checks are ``observed``."""

    def __init__(
        self,
        fit: LabelledFit,
        observed: ObservedChecks,
        test: Procedure,
        make_model: MakeModel,
    ) -> None:
        self._fit, self._test, self._make_model = fit, test, make_model
        self._chooser = RemedyChooser(fit, observed, test)

    def explain(self, row: CheckRow, standing: Standing) -> str:
        """Return a row's finding: its fault and remedy, and then indented lines of code."""
        if standing.adjusted_pvalue > _MAX_PVALUE_WITH_REMEDY:
            return _fault_text(row, "")
        if standing.adjusted_pvalue > DEFAULT_ALPHA:
            remedy = self._chooser.untried(row)
            return _with_code(_fault_text(row, remedy.words if remedy else ""), remedy)
        if not self._chooser.has_time_for(standing.rank):
            return _fault_text(row, _NOT_TRIED)
        remedy = self._chooser.choose(row, is_first=standing.rank == 0)
        text = _fault_text(row, remedy.words if remedy else _NO_REMEDY)
        if sentence := self._cause(self._influential_units, row, standing):
            text = f"{sentence} {text}"
        elif sentence := self._cause(self._highest_stress(row), row, standing):
            text = f"{text} {sentence}"
        model = remedy and self._make_model(remedy.call)
        return Finding(_with_code(text, remedy), remedy=model)

    def _cause(
        self, suspects: Iterable[_Suspects], row: CheckRow, standing: Standing
    ) -> str | None:
        """Name the first suspects without which even the unadjusted p-value is not significant."""
        fit = self._fit
        for model, sentence in suspects:
            terms, strata = self._inputs.columns.terms(), fit.call.strata_names
            again = same_check(row, model, terms, strata, fit.seed, self._test)
            if again is None or standing.pvalue_of(again.statistic) > DEFAULT_ALPHA:
                return sentence
        return None

    @cached_property
    def _inputs(self) -> Inputs:
        return self._fit.call.read()

    def _fit_without(self, positions: Array) -> FittedModel | None:
        """Fit the model without these rows of the user's table, unless that loses an estimate."""
        kept = np.delete(np.arange(self._inputs.record.n_rows), positions)
        with suppress(FitError, FormulaError), warnings_suppressed():
            model = self._fit.call.fit_rows(self._inputs, kept)
            if len(model.estimate.unbounded) <= len(self._fit.model.estimate.unbounded):
                return model
        return None

    @cached_property
    def _influential_units(self) -> list[_Suspects]:
        """Each influential unit or pair whose deletion moves the estimates far."""
        fit, record, suspects = self._fit, self._fit.model.record, []
        if isinstance(fit.call.outcome["times"], stats.CensoredData):
            return []  # It has no rows to name.
        groups_are_units = record.groups is not None and not record.clustered
        unit_of_row = np.asarray(record.groups if groups_are_units else np.arange(record.n_rows))
        for units in _influential_units(fit.model, unit_of_row):
            rows = np.flatnonzero(np.isin(unit_of_row, units))
            model = self._fit_without(fit.positions(rows))
            if model is not None and _largest_shift(fit.model, model) > _MIN_SHIFT_TO_NAME:
                suspects.append(_Suspects(model, _cause_text(*_name_rows(fit, rows))))
        return suspects

    def _highest_stress(self, row: CheckRow) -> Iterator[_Suspects]:
        """Yield the level at which life is shortest, if the row is of a stress with few levels."""
        fit, terms = self._fit, row.check.terms
        if row.check.category == INTERACTION or not terms or not fit.model.accelerated_time:
            return
        (term,), frame = terms, read_frame(fit.call.X)
        stress = frame.get(min(term.variables)) if len(term.variables) == 1 else None
        if stress is None or stress.dtype.kind not in "iuf":
            return
        if not 2 < stress.nunique() <= MAX_EXPERIMENT_LEVELS:
            return
        effects = fit.model.matrix[fit.rows][:, term.columns] @ fit.model.coef[term.columns]
        level = stress.iloc[np.nanargmax(effects)]
        if (model := self._fit_without(np.flatnonzero(stress == level))) is not None:
            yield _Suspects(
                model,
                f"The finding is gone without {stress.name} = {level:g}, where life is shortest. "
                "If that is the highest stress of a life test, another mechanism of failure may be "
                "at work there: examine those failures before you extrapolate.",
            )


def _with_code(text: str, remedy: Remedy | None) -> str:
    return "\n    ".join([text, *(remedy.call.code() if remedy else ())])


def _fault_text(row: CheckRow, remedy: str) -> str:
    """Return the sentences that give a fault, any remedy, and the fault's direction and size."""
    text = f"{row.fault.claim}: {remedy}." if remedy else f"{row.fault.claim}."
    if row.fault.detail:
        text += f" {row.fault.detail}"
    return text + row.departure.in_words()


def _cause_text(subject: str, n_rows: int) -> str:
    verb, it, its = ("causes", "it", "its") if n_rows == 1 else ("cause", "them", "their")
    return (
        f"{subject} alone {verb} this finding, which is gone without {it}: check {its} values, and "
        "correct any that are wrong. If they are right:"
    )


# Influential units.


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
            is_compared[i] = name not in (distribution.location, *model.fixed)
    return values[is_compared], variances[is_compared]


def _largest_shift(before: FittedModel, after: FittedModel) -> float:
    """Return the largest change in an estimate, in the smaller of its two standard errors."""
    old, old_variances = _compared_parameters(before)
    new, new_variances = _compared_parameters(after)
    if old.size != new.size:
        return 0.0
    return float(
        np.max(np.abs(new - old) / np.sqrt(np.minimum(old_variances, new_variances)), initial=0)
    )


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
            _, fit = call.with_model(name).fit()
            if why_not_identified(fit) is None:
                fits[name] = fit
    baseline, *log_likelihoods = comparable_log_likelihoods([best, *fits.values()])
    gains = {name: value - baseline for name, value in zip(fits, log_likelihoods, strict=True)}
    penalty = np.log(best.record.n_failures) / 2
    net_gains = {
        name: gains[name] - penalty * (fit.estimate.n_fitted - best.estimate.n_fitted)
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
