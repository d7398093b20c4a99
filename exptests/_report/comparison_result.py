"""The result of a comparison of models: which of them is best, and the summary that says why."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from exptests._distributions.registry import DISTRIBUTIONS
from exptests._messages import note_texts
from exptests._parameter_checks import DEFAULT_ALPHA, check_number
from exptests._pvalues.local_checks import LOCAL_CHECKS
from exptests._recording.readings import AS_EXACT
from exptests._report import summary
from exptests._report.model_result import ExtensionTest, ModelCheckResult, estimates_of, is_adequate
from exptests._report.summary import Result, json_records
from exptests._work.host import entry_point

# The words with which the note in a row of the table starts, before a colon and the reason.
NOT_NEEDED, NOT_IDENTIFIED, LEFT_OUT = "not needed", "not identified", "left out"
# The usual difference in AIC under which two models are about as good.
_MAX_AIC_GAP_OF_EQUALS = 2


def display_name(label: str, model_name: str) -> str:
    """Return what to call a model: the user's own label, or else the name of its distribution.

    A model that the user did not label has a key of `DISTRIBUTIONS` as its label.
    """
    return model_name if label in DISTRIBUTIONS else label


def best_model(
    table: pd.DataFrame, results: Mapping[str, ModelCheckResult], alpha: float
) -> str | None:
    """Return the label of the first model in the table that is identified and adequate, if any."""
    notes = table.note if "note" in table else [""] * len(table)
    for label, note in zip(table.model, notes, strict=True):
        is_candidate = label in results and not note.startswith(NOT_IDENTIFIED)
        if is_candidate and is_adequate(results[label], alpha):
            return str(label)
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
    # The test of each extended model against its plain distribution, by its label in the table.
    _extras: Mapping[str, ExtensionTest] = field(repr=False)
    _covariates: tuple[str, ...] = field(repr=False)
    # The models that were fitted, by their labels in the table.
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
        return super().to_dict() | {"table": json_records(self._table)}

    def __repr__(self) -> str:
        kept = self.not_rejected()
        return f"ModelComparisonResult(best={self.best!r}, not_rejected={kept}, n={self.n_obs})"

    def _report(self, alpha: float) -> summary.Report:
        check_number("alpha", alpha, below=1)
        best = best_model(self._table, self._results, alpha)
        shown = best or self._table.model[0]
        result = self._results[shown]
        estimates, predictor = estimates_of(result), vars(result)["_predictor"]
        life_rows, life_notes = summary.life_rows_and_notes(predictor if best else None)
        heading = "Best fit" if best else "Shown"
        rows = [
            ("Observations", summary.counts_in_words(self.n_obs, self.n_events)),
            ("Times", self.recording),
            ("Covariates", ", ".join(self._covariates) or "none"),
            (heading, f"{self._name(shown)}; the second table has its parameters"),
            *summary.definition_rows(estimates),
            *life_rows,
            ("P-value method", f"{result.method}, for that model; each has its own"),
        ]
        notes = self.notes + note_texts(estimates.messages) + life_notes
        paragraphs = self._conclusion(best, alpha) + summary.message_paragraphs(
            notes, self.warnings
        )
        tables = self._printed_table(), summary.printed_estimates(estimates)
        return summary.Report("ModelComparison", rows, paragraphs, tables)

    def _printed_table(self) -> pd.DataFrame:
        table = self.table.drop(columns="extra_pvalue", errors="ignore")
        if "note" in table:
            table["note"] = table.note.str.partition(":")[0]
        for name in ("log_likelihood", "aic", "bic"):
            table[name] = table[name].map("{:,.2f}".format, na_action="ignore")
        return table

    def _name(self, label: str) -> str:
        return display_name(label, self._results[label].model)

    @property
    def _unidentified(self) -> set[str]:
        """The names of the models that the data do not identify."""
        if "note" not in self._table:
            return set()
        notes = zip(self._table.model, self._table.note, strict=True)
        return {self._name(label) for label, note in notes if note.startswith(NOT_IDENTIFIED)}

    def _conclusion(self, best: str | None, alpha: float) -> list[str]:
        """Return the paragraphs on the ranking, on the models' own tests, and on what to do."""
        fitted = self._table.dropna(subset="aic")
        names, passes = fitted.model.map(self._name), fitted.pvalue > alpha
        kept, rejected = list(names[passes]), list(names[~passes])
        verdict = f"Not rejected at the {100 * alpha:g}% level: {_join_with_and(kept or ['none'])}."
        if rejected:
            verdict += f" Rejected: {_join_with_and(rejected)}."
        advice = self._advice(best, kept, alpha)
        if self._covariates:
            advice += " Only the distribution is tested: ModelCheck tests how the covariates act."
        paragraphs = [
            self._ranking(fitted, best),
            *self._on_extensions(alpha),
            verdict,
            *self._local_findings(alpha),
            advice,
        ]
        if not best and not kept and self._next_step is not None:
            paragraphs.append(self._next_step)
        return paragraphs

    def _ranking(self, fitted: pd.DataFrame, best: str | None) -> str:
        """Say which of the ``fitted`` models ranks first by AIC, and which are about as good."""
        first = fitted.model[0]
        if self._name(first) in self._unidentified:
            text = (
                "None of these models is identified by the data, so none ranks first. Compare them "
                "with simpler ones, by models='all'."
            )
        else:
            opening = "Fits best" if best == first else "Ranks first"
            text = f"{opening}: {self._name(first)}, by AIC."
        is_rival = (fitted.index > 0) & (fitted.get("note", "") == "")
        is_close = fitted.aic - fitted.aic[0] < _MAX_AIC_GAP_OF_EQUALS
        if equals := [self._name(label) for label in fitted.model[is_rival & is_close]]:
            listed = _join_with_and(equals)
            text += f" About as good, within {_MAX_AIC_GAP_OF_EQUALS} of it: {listed}."
        return text

    def _on_extensions(self, alpha: float) -> list[str]:
        """Say whether the first model needs what it adds, and why any with a lower AIC gave way."""
        table, of_first = self._table, self._extras.get(self._table.model[0])
        paragraphs = [] if of_first is None else [of_first.conclusion(alpha)]
        for row in table[table.aic < table.aic[0]].itertuples():
            reason = f"it is {NOT_IDENTIFIED}"
            if row.note.startswith(NOT_NEEDED):
                extra = self._extras[row.model]
                reason = f"the data do not show that {extra.noun} is needed ({extra.evidence})"
            paragraphs.append(f"The {self._name(row.model)} model has a lower AIC, but {reason}.")
        return paragraphs

    def _local_findings(self, alpha: float) -> list[str]:
        """Quote what rejects the first model, if that lies in a few failures."""
        first = self._table.model[0]
        result = self._results[first]
        return [
            f"({self._name(first)}) {finding}"
            for finding, pvalue in zip(result.findings, result.table.adjusted_pvalue, strict=True)
            if finding.check in LOCAL_CHECKS and pvalue <= min(alpha, DEFAULT_ALPHA)
        ]

    def _advice(self, best: str | None, kept: list[str], alpha: float) -> str:
        """Say which model to rely on. ``kept`` names those that are not rejected, in order."""
        if best is not None and self._results[best].reject(alpha):
            return (
                f"The {self._name(best)} model is rejected only for a departure under 5%. So "
                "large a sample shows even small faults, and it may serve all the same."
            )
        if not kept:
            advice = "So none of them is the best, or should be quoted."
            if self._next_step is None:
                advice += (
                    " Look in the plots for heaped times or outlying units, or try "
                    "model='spline-3', which bends the most."
                )
            return advice
        if kept[0] in self._unidentified:
            return (
                f"No model that is identified passes its test. The {kept[0]} model describes the "
                "ages observed, but do not quote its parameters, or extrapolate with it."
            )
        first = self._name(self._table.model[0])
        if first not in kept:
            return f"The {first} model is rejected. Of the others, {kept[0]} is the best."
        if len(kept) > 1:
            return (
                "The tests do not rule out any of those that are not rejected. They can differ "
                "widely beyond the ages observed, so try each before you extrapolate."
            )
        return "That does not confirm it: the sample may be too small to show a departure."


def _join_with_and(names: list[str]) -> str:
    """Join names as in "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
