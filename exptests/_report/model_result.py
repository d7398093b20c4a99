"""The result of a check of a model, of predictions or of a process, with its summary.

`check_fields` turns the joint test of the checks into the result's table and findings.
`SummaryParts` has the words in which the three kinds of check differ, and `ExtensionTest` the test
of whether an extended distribution is needed.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from exptests._intervals.parameters import Estimates
from exptests._intervals.predictor import Predictor
from exptests._messages import Messages, as_warnings, note_texts, of_cause
from exptests._parameter_checks import DEFAULT_ALPHA, check_number
from exptests._pvalues.joint_test import Finding, JointOutcome
from exptests._recording.readings import AS_EXACT
from exptests._report import summary
from exptests._report.summary import PValueResult, json_records, outcome_fields
from exptests._resampling.null_distributions import NullDistribution
from exptests._work.host import entry_point

# The level at which a comparison is ranked, and its advice is chosen.
RANKING_LEVEL = 0.05
# A summary prints at most this many checks, and quotes this many findings after the strongest.
_MAX_PRINTED_CHECKS, _MAX_FURTHER_FINDINGS = 15, 3
# A departure is called small if its estimate is under the first of these, and its upper bound is
# under the second: that is, only in a sample that rules out a large one.
_MAX_SMALL_DEPARTURE, _MAX_BOUND_OF_SMALL_DEPARTURE = 0.05, 0.1


class ExtensionTest(NamedTuple):
    """The likelihood-ratio test of a model against the plain distribution that it extends.

    It says whether a threshold, a cured share or a second population is needed. With neither
    p-value, the extension is neither needed nor needless.

    Attributes
    ----------
    noun : what the model adds, as a sentence names it.
    plain, plain_name : the plain distribution, as ``model=`` names it and as a sentence does.
    pvalue : the p-value of the test, or None if it cannot be done.
    plain_pvalue : the p-value of the plain distribution's own check, if a comparison has one. It
        stands in where the test cannot be done.
    """

    noun: str
    plain: str
    plain_name: str
    pvalue: float | None
    plain_pvalue: float | None = None

    def is_needed(self, alpha: float) -> bool:
        return self.pvalue is not None and self.pvalue <= alpha

    def is_needless(self, alpha: float) -> bool:
        pvalue = self.plain_pvalue if self.pvalue is None else self.pvalue
        return pvalue is not None and pvalue > alpha

    @property
    def evidence(self) -> str:
        """The p-value that decides, as a clause."""
        if self.pvalue is None:
            return f"the plain {self.plain_name} model's own check has p = {self.plain_pvalue:.2g}"
        return f"against the plain {self.plain_name} model, p = {self.pvalue:.2g}"

    def conclusion(self, alpha: float) -> str:
        if self.is_needless(alpha):
            return (
                f"The data do not show that {self.noun} is needed ({self.evidence}). Prefer the "
                f"simpler model={self.plain!r}."
            )
        if self.is_needed(alpha):
            return (
                f"With {self.noun} the fit is better than chance would make it ({self.evidence})."
            )
        return (
            f"Whether {self.noun} is needed is not tested. That takes independent units that "
            f"count alike, and a fit of the plain {self.plain_name} model. Prefer that model, "
            "unless its own check rejects it."
        )


class SummaryParts(NamedTuple):
    """The parts of a summary that depend on what was checked: a model, predictions or a process.

    Attributes
    ----------
    estimator : the name of the public class, for the title.
    blind_spot : what a model that is not rejected may still have wrong, as the end of a sentence.
    observations : the data in words, if they are not lifetimes.
    estimate_rows : labelled estimates that rest on the model, and are shown only if it is adequate.
    error_rows : labelled measures of the model's error, which come before the p-value.
    """

    estimator: str = "ModelCheck"
    blind_spot: str = ", and no check sees a covariate that is left out"
    observations: str | None = None
    estimate_rows: tuple[tuple[str, str], ...] = ()
    error_rows: tuple[tuple[str, str], ...] = ()


_LIFETIME_WORDING = SummaryParts()
# What a summary says of the estimates: its labelled rows, its table, and its notes.
_ReportOfEstimates = tuple[list[tuple[str, str]], pd.DataFrame, tuple[str, ...]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelCheckResult(PValueResult):
    """The frozen outcome of a `ModelCheck`, `PredictionCheck` or `ProcessCheck`: its ``result_``.

    Attributes
    ----------
    model : str
    pvalue : float
        For "something is wrong with this model", and no test of any effect. It is the smallest
        adjusted one.
    statistic : float
        The largest -log(p / share) over the checks, each of which has a share of the level.
    table : DataFrame
        One check a row, the strongest evidence first, with columns ``check``, ``term``,
        ``statistic``, ``pvalue``, ``adjusted_pvalue`` and ``departure``. Judge a row by its
        adjusted p-value. ``departure`` is the fault's size: the typical relative error of the
        model's hazard, so that 0.3 is about 30%. A check of `CompetingCauses` has the column
        ``cause`` too, here and in ``estimates``.
    findings : tuple of Finding
        A string for each row of ``table``, with that row's ``check`` and ``term``. If its adjusted
        p-value is at most 0.05, it gives the fault, its direction, its size and any ``remedy``,
        whose code follows on a further line; ``df`` there is your table. Otherwise it says that
        there is no evidence of that fault.
    estimates : DataFrame
        As `LifetimeModel`'s ``estimates_``, without the p-values, and computed when first read.
        For a `ProcessCheck` the rows are ``rate``, or ``shape`` and ``scale``, and then
        ``mtbf``; their intervals hold in small samples. For a `PredictionCheck` they are
        ``typical error``, ``observed/expected`` and, if the risks differ, ``calibration slope``.
    not_checked : tuple of str
        What was not tried, and why.
    extra_pvalue : float or None
        For a threshold, cure or mixture model, the p-value of the plain distribution against it,
        by a resampled likelihood ratio. Unless it is small, prefer the plain one. It is None for
        other models, and with clusters or sampling weights.
    pvalue_interval, null_distribution, n_obs, n_events, method, recording
        As in `GoFResult`.
    n_redrawn, notes, warnings
        As in `GoFResult`.

    Examples
    --------
    >>> from exptests import ModelCheck, datasets
    >>> result = ModelCheck(random_state=0).fit(datasets.load_ph_lognormal(), "time").result_
    >>> list(result.table.columns)
    ['check', 'term', 'statistic', 'pvalue', 'adjusted_pvalue', 'departure']
    """

    model: str
    statistic: float
    pvalue: float
    pvalue_interval: tuple[float, float]
    findings: tuple[Finding, ...]
    not_checked: tuple[str, ...]
    extra_pvalue: float | None = None
    n_obs: int
    n_events: int
    method: str
    recording: str = AS_EXACT
    n_redrawn: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _null: NullDistribution = field(repr=False)
    _table: pd.DataFrame = field(repr=False)
    # The estimates of a model of lifetimes come from its predictor, when first asked for.
    _predictor: Predictor | None = field(default=None, repr=False)
    _estimates: Estimates | None = field(default=None, repr=False)
    _subject: SummaryParts = field(default=_LIFETIME_WORDING, repr=False)
    _extra: ExtensionTest | None = field(default=None, repr=False)
    _strata: tuple[str, ...] = field(default=(), repr=False)
    # The first rows' findings as they read if significant, for a summary at another level.
    _faults: tuple[str, ...] = field(repr=False)
    # The adjusted p-value of the most significant fault that is not surely small, or else 1.
    _large_fault_pvalue: float = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    @entry_point
    def estimates(self) -> pd.DataFrame:
        return estimates_of(self).table.copy()

    @entry_point
    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain Python values, ready for JSON, without the null draws."""
        tables = {"table": json_records(self._table), "estimates": json_records(self.estimates)}
        return super().to_dict() | tables

    def _report(self, alpha: float) -> summary.Report:
        check_number("alpha", alpha, below=1)
        subject, adequate = self._subject, is_adequate(self, alpha)
        estimate_rows, printed_estimates, estimate_notes = self._report_of_estimates(adequate)

        observations = subject.observations or summary.counts_in_words(self.n_obs, self.n_events)
        rows = [*subject.error_rows, ("Observations", observations), ("Times", self.recording)]
        if self._strata:
            rows.append(("Strata", ", ".join(self._strata)))
        rows.append(
            (summary.PVALUE_OF_FIT, summary.format_pvalue(self.pvalue, self.pvalue_interval))
        )
        rows += [("Method", self.method), *estimate_rows]
        if adequate:
            rows += subject.estimate_rows

        checks = self._table.head(_MAX_PRINTED_CHECKS).round({"departure": 3})
        tables = printed_estimates, checks

        paragraphs = self._conclusion(alpha)
        if self._extra is not None:
            paragraphs.append(self._extra.conclusion(alpha))
        if n_hidden := len(self._table) - len(checks):
            paragraphs.append(f"The result's table has {n_hidden:,} more checks, all weaker.")
        paragraphs += [f"Not checked: {text}" for text in self.not_checked]
        notes = self.notes + estimate_notes
        paragraphs += summary.message_paragraphs(notes, self.warnings)
        title = f"{subject.estimator} of the {self.model} model"
        return summary.Report(title, rows, paragraphs, tables)

    def _report_of_estimates(self, adequate: bool) -> _ReportOfEstimates:
        estimates = estimates_of(self)
        life_rows, life_notes = summary.life_rows_and_notes(self._predictor if adequate else None)
        return (
            summary.definition_rows(estimates) + life_rows,
            summary.printed_estimates(estimates, with_mtbf=adequate),
            note_texts(estimates.messages) + life_notes,
        )

    def _conclusion(self, alpha: float) -> list[str]:
        """Return the paragraphs of the verdict, with the strongest findings after a rejection."""
        level = f"at the {100 * alpha:g}% level"
        if not self.reject(alpha):
            return [
                f"The {self.model} model is not rejected {level}. That does not confirm it: the "
                f"sample may be too small to show a fault{self._subject.blind_spot}."
            ]
        paragraphs = [f"The {self.model} model is rejected {level}. {self._faults[0]}"]
        if is_adequate(self, alpha):
            paragraphs.append(
                f"Every departure found is under {_MAX_SMALL_DEPARTURE:.0%}. So large a sample "
                "shows even small faults, and the model may serve all the same."
            )
        n_significant = int((self._table.adjusted_pvalue <= alpha).sum())
        if quoted := self._faults[1:n_significant][:_MAX_FURTHER_FINDINGS]:
            n_unquoted = n_significant - 1 - _MAX_FURTHER_FINDINGS
            unquoted = f", as may {n_unquoted} more" if n_unquoted > 0 else ""
            paragraphs.append(
                "Fix that first and check again, since one fault can show in other checks. These "
                f"may follow from it{unquoted}:"
            )
            paragraphs += [f"- {finding.splitlines()[0]}" for finding in quoted]
        return paragraphs


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CausesCheckResult(ModelCheckResult):
    """The result of a check of competing causes, whose estimates are those of each in turn."""

    _predictors: Mapping[Hashable, Predictor] = field(repr=False)

    @property
    @entry_point
    def estimates(self) -> pd.DataFrame:
        return _by_cause({code: of.estimates().table for code, of in self._predictors.items()})

    def _report_of_estimates(self, adequate: bool) -> _ReportOfEstimates:
        rows, tables = [], {}
        messages: Messages = ()
        for code, predictor in self._predictors.items():
            model, estimates = predictor.model, predictor.estimates()
            rows.append(
                ("Cause", f"{code}: the {model.name} model of {model.record.n_failures:,} failures")
            )
            rows += summary.definition_rows(estimates)
            tables[code] = summary.printed_estimates(estimates)
            messages += of_cause(code, estimates.messages)
        return list(dict.fromkeys(rows)), _by_cause(tables).fillna(""), note_texts(messages)


def _by_cause(tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["cause"]).reset_index("cause").reset_index(drop=True)


def check_fields(outcome: JointOutcome) -> dict[str, Any]:
    """Return the fields that come from running the checks: the verdict, the table, the findings."""
    rows, findings, faults, large_fault_pvalue = [], [], [], 1.0
    for position, standing in outcome.standings().items():
        check, adjusted = outcome.checks[position], standing.adjusted_pvalue
        pvalue, departure = min(standing.pvalue_of(check.statistic), adjusted), check.departure
        rows.append((check.name, check.term, check.statistic, pvalue, adjusted, departure.size))
        is_small = (
            departure.size < _MAX_SMALL_DEPARTURE
            and departure.upper < _MAX_BOUND_OF_SMALL_DEPARTURE
        )
        if not is_small:
            large_fault_pvalue = min(large_fault_pvalue, adjusted)
        is_significant = adjusted <= DEFAULT_ALPHA
        # A summary quotes the first few rows, at whatever level it is asked for.
        if is_significant or standing.rank <= _MAX_FURTHER_FINDINGS:
            faults.append(check.explain(standing))
        no_evidence = f"There is no evidence that {check.fault} (adjusted p = {adjusted:.3g})."
        text = faults[-1] if is_significant else no_evidence
        findings.append(
            Finding(text, check.name, check.term, getattr(text, "remedy", None), check.cause)
        )
    columns = ["check", "term", "statistic", "pvalue", "adjusted_pvalue", "departure"]
    table = pd.DataFrame(rows, columns=columns)
    if findings[0].cause is not None:
        table.insert(0, "cause", [finding.cause for finding in findings])
    return outcome_fields(outcome) | {
        "findings": tuple(findings),
        "_table": table,
        "_faults": tuple(map(str, faults)),
        "_large_fault_pvalue": large_fault_pvalue,
    }


def estimates_of(result: ModelCheckResult) -> Estimates:
    """Return the estimates that the result was given, or else compute those of its model."""
    estimates: Estimates = vars(result)["_estimates"] or vars(result)["_predictor"].estimates()
    return estimates


def is_adequate(result: ModelCheckResult, alpha: float) -> bool:
    """Say whether a model is not rejected, or only for faults that are surely small."""
    return bool(vars(result)["_large_fault_pvalue"] > alpha)


def rejection_warning(result: ModelCheckResult) -> Messages:
    """Return the warning that goes with a rejected model's predictions."""
    if not result.reject():
        return ()
    return as_warnings(
        f"The {result.model} model is rejected (p = {result.pvalue:.2g}), so its answers may be "
        "biased, and their bounds ignore that: see its summary for a remedy."
    )
