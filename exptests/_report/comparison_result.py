"""The result of a comparison of models."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from exptests._distributions.registry import DISTRIBUTIONS
from exptests._messages import note_texts
from exptests._parameter_checks import USUAL_LEVEL, check_number
from exptests._pvalues.local_checks import LOCAL_CHECKS
from exptests._recording.readings import AS_EXACT
from exptests._report import summary as report
from exptests._report.model_result import ExtraResult, ModelCheckResult, estimates_of, serves
from exptests._report.summary import Result, records
from exptests._work.host import entry_point

# In AIC: the usual bound for "about as good".
_CLOSE = 2
# How the note in a row starts.
NOT_NEEDED, NOT_IDENTIFIED, LEFT_OUT = "not needed", "not identified", "left out"
_NONE_IDENTIFIED = (
    "None of these models is identified by the data, so none ranks first. Compare them with "
    "simpler ones, by models='all'."
)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def best_of(
    table: pd.DataFrame, results: Mapping[str, ModelCheckResult], alpha: float
) -> str | None:
    """Return the first model of the table that is identified and serves, if any does."""
    notes = table.note if "note" in table else [""] * len(table)
    for name, note in zip(table.model, notes, strict=True):
        if name in results and not note.startswith(NOT_IDENTIFIED) and serves(results[name], alpha):
            return str(name)
    return None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelComparisonResult(Result):
    """The frozen outcome of a `ModelComparison`, found on it as ``result_``.

    Attributes
    ----------
    table : DataFrame
        One model a row, in the order of AIC, with columns ``model``, ``log_likelihood``, ``aic``,
        ``bic`` and ``pvalue``. Each p-value is for that model alone, and is not adjusted. With a
        threshold, cure or mixture model there is also ``extra_pvalue``, as in `ModelCheckResult`.
        With one of those, or with a model that is not ranked, ``note`` says which are
        "not needed", "not identified" or "left out", and why.
    best : str or None
        The first identified model in the table that is not rejected at the 5% level, or only for a
        departure that is under 5%. It is None if there is no such model.
    recording : str
        How the best model read the times, or else the first.
    n_obs, n_events, notes, warnings
        As in `GoFResult`.

    Examples
    --------
    >>> from exptests import ModelComparison
    >>> comparison = ModelComparison(["exponential", "weibull"], random_state=0)
    >>> list(comparison.fit(None, [9, 10, 11, 12, 14, 15]).result_.table.model)
    ['weibull', 'exponential']
    """

    best: str | None
    recording: str = AS_EXACT
    n_obs: int
    n_events: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _table: pd.DataFrame = field(repr=False)
    _extras: Mapping[str, ExtraResult] = field(repr=False)
    _covariates: tuple[str, ...] = field(repr=False)
    # The models that were fitted, by their names in the table.
    _results: Mapping[str, ModelCheckResult] = field(repr=False)
    # What to do if all are rejected, while there are distributions left to try.
    _next_step: str | None = field(default=None, repr=False)

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    def not_rejected(self, alpha: float = 0.05) -> list[str]:
        """The models whose p-value is above ``alpha``, in the order of the table."""
        return list(self._table.model[self._table.pvalue > check_number("alpha", alpha, below=1)])

    @entry_point
    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain Python values, ready for JSON."""
        return super().to_dict() | {"table": records(self._table)}

    def __repr__(self) -> str:
        kept = self.not_rejected()
        return f"ModelComparisonResult(best={self.best!r}, not_rejected={kept}, n={self.n_obs})"

    @property
    def _names(self) -> dict[str, str]:
        """What a sentence calls each model: its distribution, unless the user gave it a label."""
        return {
            label: result.model if label in DISTRIBUTIONS else label
            for label, result in self._results.items()
        }

    @property
    def _unidentified(self) -> set[str]:
        """The models that the data do not identify, as sentences name them."""
        if "note" not in self._table:
            return set()
        notes = zip(self._table.model, self._table.note, strict=True)
        return {self._names[model] for model, note in notes if note.startswith(NOT_IDENTIFIED)}

    def _conclusion(self, alpha: float) -> list[str]:
        table, level = self._table.dropna(subset="aic"), f"at the {100 * alpha:g}% level"
        names, unidentified = table.model.map(self._names), self._unidentified
        first, best = names[0], best_of(self._table, self._results, alpha)
        opening = "Fits best" if best == table.model[0] else "Ranks first"
        ranking = _NONE_IDENTIFIED if first in unidentified else f"{opening}: {first}, by AIC."
        rivals = (table.index > 0) & (table.get("note", "") == "")
        if close := list(names[rivals & (table.aic - table.aic[0] < _CLOSE)]):
            ranking += f" About as good, within {_CLOSE} of it: {_listed(close)}."
        kept, rejected = (list(names[(table.pvalue > alpha) == side]) for side in (True, False))
        verdict = f"Not rejected {level}: {_listed(kept or ['none'])}."
        verdict += f" Rejected: {_listed(rejected)}." if rejected else ""
        if best is not None and self._results[best].reject(alpha):
            advice = (
                f"The {self._names[best]} model is rejected only for a departure under 5%. So "
                "large a sample shows even small faults, and it may serve all the same."
            )
        elif not kept:
            advice = "So none of them is the best, or should be quoted."
            if self._next_step is None:
                advice += (
                    " Look in the plots for heaped times or outlying units, or try "
                    "model='spline-3', which bends the most."
                )
        elif kept[0] in unidentified:
            advice = (
                f"No model that is identified passes its test. The {kept[0]} model describes the "
                "ages observed, but do not quote its parameters, or extrapolate with it."
            )
        elif first not in kept:
            advice = f"The {first} model is rejected. Of the others, {kept[0]} is the best."
        elif len(kept) > 1:
            advice = (
                "The tests do not rule out any of those that are not rejected. They can differ "
                "widely beyond the ages observed, so try each before you extrapolate."
            )
        else:
            advice = "That does not confirm it: the sample may be too small to show a departure."
        if self._covariates:
            advice += " Only the distribution is tested: ModelCheck tests how the covariates act."
        step = [] if best or kept or self._next_step is None else [self._next_step]
        return [
            ranking,
            *self._on_extras(alpha),
            verdict,
            *self._local_faults(alpha),
            advice,
            *step,
        ]

    def _local_faults(self, alpha: float) -> list[str]:
        """Quote what rejects the first model, if that lies in a few failures."""
        result = self._results[self._table.model[0]]
        rows = zip(result.findings, result.table.adjusted_pvalue, strict=True)
        return [
            f"({self._names[self._table.model[0]]}) {finding}"
            for finding, pvalue in rows
            if finding.check in LOCAL_CHECKS and pvalue <= min(alpha, USUAL_LEVEL)
        ]

    def _on_extras(self, alpha: float) -> list[str]:
        """Say whether the first model needs what it adds, and why any with a lower AIC gave way."""
        table, own = self._table, self._extras.get(self._table.model[0])
        paragraphs = [] if own is None else [own.conclusion(alpha)]
        for row in table[table.aic < table.aic[0]].itertuples():
            why = f"it is {NOT_IDENTIFIED}"
            if row.note.startswith(NOT_NEEDED):
                extra = self._extras[row.model]
                why = f"the data do not show that {extra.noun} is needed ({extra.evidence})"
            paragraphs.append(f"The {self._names[row.model]} model has a lower AIC, but {why}.")
        return paragraphs

    def _report(self, alpha: float) -> report.Report:
        check_number("alpha", alpha, below=1)
        rows = [("Observations", report.observations(self.n_obs, self.n_events))]
        rows += [("Times", self.recording)]
        rows += [("Covariates", ", ".join(self._covariates) or "none")]
        best = best_of(self._table, self._results, alpha)
        result = self._results[best or self._table.model[0]]
        estimates, predictor = estimates_of(result), vars(result)["_predictor"]
        label = "Best fit" if best else "Shown"
        rows += [
            (
                label,
                f"{self._names[best or self._table.model[0]]}; the second table has its parameters",
            )
        ]
        lives, on_lives = report.lives(predictor if best else None)
        method = f"{result.method}, for that model; each has its own"
        rows += [*report.meaning(estimates), *lives, ("P-value method", method)]
        shown = self.table.drop(columns="extra_pvalue", errors="ignore")
        if "note" in shown:
            shown["note"] = shown.note.str.partition(":")[0]
        for name in ("log_likelihood", "aic", "bic"):
            shown[name] = shown[name].map("{:,.2f}".format, na_action="ignore")
        tables, paragraphs = (shown, report.shown(estimates)), self._conclusion(alpha)
        paragraphs += report.remarks(
            self.notes + note_texts(estimates.messages) + on_lives, self.warnings
        )
        return report.Report("ModelComparison", rows, paragraphs, tables)
