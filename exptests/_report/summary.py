"""What all results share: their base classes, their common fields, and their summaries.

A result describes itself as a `Report`, which is laid out as text or as HTML. The other functions
format the parts of a report: numbers with their intervals, the table of estimates, and sentences on
the shape of the hazard. `model_summary` is the report of a model that is fitted and not checked.
"""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, fields
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from exptests._data.causes import Cause
from exptests._data.hazard_estimates import HazardShape
from exptests._design.covariate_guards import min_failures_for_fit
from exptests._intervals.parameters import TIME_RATIO, Estimates
from exptests._intervals.predictor import Predictor
from exptests._messages import note_texts, warning_texts
from exptests._parameter_checks import check_number
from exptests._pvalues.problem import Problem
from exptests._pvalues.runner import Outcome
from exptests._recording.readings import times_in_words
from exptests._resampling.null_distributions import NullDistribution
from exptests._types import Array
from exptests._work.host import entry_point

# A bare "P-value" beside a table of coefficients is read as a test of the treatment.
PVALUE_OF_FIT = "P-value of fit"
# In characters: the width of a summary, and of the labels of its rows.
_WIDTH, _LABEL_WIDTH = 78, 17
# A covariate with a narrower range has its ratio shown for a step of less than one unit.
_MIN_RANGE_FOR_UNIT_STEP = 0.05
_WRAP_OPTIONS: dict[str, Any] = {"width": _WIDTH, "break_on_hyphens": False}
_TABLE_OPTIONS = {"index": False, "float_format": "{:.4g}".format}


class Text(str):
    """A string that shows as itself at the prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True)
class Report:
    """The content of a summary: a title, labelled rows, tables, and then paragraphs.

    Any lines of a paragraph after its first are code, which is never wrapped.
    """

    title: str
    rows: list[tuple[str, str]]
    paragraphs: list[str]
    tables: tuple[pd.DataFrame, ...] = ()

    def text(self) -> str:
        lines = [self.title.center(_WIDTH).rstrip(), "=" * _WIDTH]
        for label, value in self.rows:
            lines += textwrap.wrap(
                value,
                initial_indent=label.ljust(_LABEL_WIDTH),
                subsequent_indent=" " * _LABEL_WIDTH,
                **_WRAP_OPTIONS,
            )
        for table in self.tables:
            rows = table.to_string(**_TABLE_OPTIONS).splitlines()
            lines += ["-" * _WIDTH, *map(str.rstrip, rows)]
        lines += ["-" * _WIDTH, *map(_paragraph_as_text, self.paragraphs)]
        return Text("\n".join(lines))

    def html(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(value)}</td></tr>"
            for label, value in self.rows
        )
        tables = "".join(table.to_html(escape=True, **_TABLE_OPTIONS) for table in self.tables)
        paragraphs = "".join(map(_paragraph_as_html, self.paragraphs))
        title = f"<p><b>{escape(self.title)}</b></p>"
        return f"<div>{title}<table>{rows}</table>{tables}{paragraphs}</div>"


def _paragraph_as_text(paragraph: str) -> str:
    prose, newline, code = paragraph.partition("\n")
    return textwrap.fill(prose, **_WRAP_OPTIONS) + newline + code


def _paragraph_as_html(paragraph: str) -> str:
    prose, _, code = paragraph.partition("\n")
    html = f"<p>{escape(prose)}</p>"
    if code:
        html += f"<pre>{escape(textwrap.dedent(code))}</pre>"
    return html


class Result:
    """The base of every result. A subclass is a frozen dataclass, and makes its own `Report`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @entry_point
    def summary(self, alpha: float = 0.05) -> str:
        """Return a report to print, with its conclusion at level ``alpha``."""
        return self._report(alpha).text()

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain Python values, ready for JSON, without the null draws."""
        names = (field.name for field in fields(self) if not field.name.startswith("_"))
        return {name: _as_builtin(getattr(self, name)) for name in names}

    @entry_point
    def _repr_html_(self) -> str:
        return self._report(0.05).html()

    def _report(self, alpha: float) -> Report:
        raise NotImplementedError


class PValueResult(Result):
    """The base of a result that has a statistic, its null distribution and a p-value."""

    statistic: float
    pvalue: float
    n_obs: int
    _null: NullDistribution

    @property
    def null_distribution(self) -> Array | None:
        if self._null.draws is None:
            return None
        view = self._null.draws.view()
        view.flags.writeable = False
        return view

    def reject(self, alpha: float = 0.05) -> bool:
        """Say whether ``pvalue <= alpha``."""
        return self.pvalue <= check_number("alpha", alpha, below=1)

    def __repr__(self) -> str:
        name = type(self).__name__
        return f"{name}(statistic={self.statistic:.4g}, pvalue={self.pvalue:.4g}, n={self.n_obs})"


def _as_builtin(value: object) -> object:
    """Turn a mapping into a dict, and an array or a tuple into a list."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.ndarray | tuple):
        return np.asarray(value).tolist()
    return value


def json_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows for JSON, with None in place of NaN and infinity."""
    return [
        {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}
        for row in table.to_dict("records")
    ]


def outcome_fields(outcome: Outcome, *method_details: str) -> dict[str, Any]:
    """Return the fields of a result that come from running its test."""
    pvalue, method = outcome.pvalue, [outcome.method, *method_details, outcome.recording]
    return {
        "statistic": outcome.value,
        "pvalue": pvalue,
        "pvalue_interval": outcome.null.interval(outcome.value, pvalue),
        "method": "; ".join(filter(None, method)),
        "n_redrawn": outcome.n_redrawn,
        "notes": note_texts(outcome.messages),
        "warnings": warning_texts(outcome.messages),
        "_null": outcome.null,
    }


def problem_fields(problem: Problem, predictor: Predictor | None = None) -> dict[str, Any]:
    """Return the fields of a result that describe the lifetimes, and any model of them."""
    model = problem.model
    return {
        "recording": _recording_in_words(problem),
        "n_obs": problem.record.n_distinct_units,
        "n_events": problem.record.n_failures,
        "model": None if model is None else model.name,
        "_predictor": None if model is None else predictor or Predictor(model, problem.seed),
    }


def _recording_in_words(problem: Problem) -> str:
    """Say how the times were read: as exact, as rounded, or for a Cox model as ranks."""
    if problem.model is not None and problem.model.distribution is None:
        words = "taken as recorded, since the Cox model reads only their order and their ties"
        if len(problem.model.readings) > 1:
            words += (
                "; but units may have come or gone between two of them, and the intervals allow "
                "for that unless you pass censored_times='exact' or 'rounded'"
            )
        return words
    return times_in_words([reading.record for reading in problem.readings])


def model_summary(
    predictor: Predictor, strata: list[str], aic: float, level: float, cause: Cause | None
) -> str:
    """Return the summary of a model that has been fitted, and not checked."""
    model, estimates = predictor.model, predictor.estimates(level)
    life_rows, life_notes = life_rows_and_notes(predictor, level)
    rows = [
        ("Observations", counts_in_words(model.record.n_distinct_units, model.record.n_failures)),
        ("Times", _recording_in_words(Problem.of_model(model, predictor.seed))),
    ]
    if strata:
        rows.append(("Strata", ", ".join(strata)))
    likelihood = "Log-likelihood" if model.distribution else "Partial log-lik."
    rows.append((likelihood, f"{model.log_likelihood:,.2f}, with an AIC of {aic:,.2f}"))
    rows += definition_rows(estimates) + life_rows
    table = printed_estimates(estimates)
    if pvalues := ["" if np.isnan(pvalue) else f"{pvalue:.2g}" for pvalue in predictor.pvalues]:
        table["pvalue"] = pvalues + [""] * (len(table) - len(pvalues))
    notes = note_texts(model.messages + estimates.messages) + life_notes
    check = "To test that, call ModelCheck.from_fitted(model)."
    if model.record.n_failures < min_failures_for_fit(0):
        check = "So few failures cannot test that."
    paragraphs = [
        f"The intervals and p-values hold if the model is right. {check}",
        *message_paragraphs(notes, warning_texts(model.messages)),
    ]
    title = f"The {model.name} model"
    if cause is not None:
        title += f" of cause {cause.code!r}, acting alone"
    return Report(title, rows, paragraphs, (table,)).text()


def counts_in_words(n: int, n_events: int) -> str:
    return f"n = {n:,}, with {n_events:,} events and {n - n_events:,} censored"


def message_paragraphs(notes: tuple[str, ...], warnings: tuple[str, ...]) -> list[str]:
    return [*(f"Note: {note}" for note in notes), *(f"Warning: {text}" for text in warnings)]


def format_pvalue(value: float, interval: tuple[float, float]) -> str:
    """Format a p-value with the interval for its Monte Carlo error."""
    if interval[0] == interval[1]:
        return f"{value:.4g} (no Monte Carlo error)"
    return f"{value:.4g} (95% Monte Carlo interval {interval[0]:.3g} to {interval[1]:.3g})"


def format_estimate(
    estimate_and_bounds: Array | list[float], unit: str, level: float = 0.95
) -> str:
    """Format an estimate for a row of a summary, as in "69.9 days (95% CI 52.8 to 85.2)"."""
    value, lower, upper = _format_distinctly(*estimate_and_bounds)
    return f"{value}{unit} ({100 * level:g}% CI {lower} to {upper})"


def _format_cell(value: float, lower: float, upper: float) -> str:
    """Format an estimate for a table, as in "69.9 (52.8 to 85.2)", without whatever is NaN."""
    if np.isnan(value):
        return ""
    if lower == upper:
        return f"{value:.6g} (fixed)"
    texts = _format_distinctly(value, lower, upper)
    return texts[0] if np.isnan(lower) else "{} ({} to {})".format(*texts)


def _format_distinctly(value: float, lower: float, upper: float) -> list[str]:
    """Format an estimate and its bounds with enough digits to tell them apart, from 3 to 8."""
    needed = 2.5 + np.log10(np.abs(value) / (upper - lower))
    digits = int(np.clip(np.nan_to_num(needed), 3, 8))
    return [
        f"{number:,.0f}" if 10**digits <= abs(number) + 0.5 < 1e9 else f"{number:.{digits}g}"
        for number in (value, lower, upper)
    ]


def _format_ratio(log_ratios: Array, covariate_range: float) -> str:
    """Format a ratio and its bounds, for a smaller step if one unit is far beyond the range."""
    step = 1.0
    if covariate_range < _MIN_RANGE_FOR_UNIT_STEP:
        step = 10 ** np.floor(np.log10(covariate_range))
    ratios = np.exp(step * log_ratios)
    if np.isinf(ratios[0]) and np.isfinite(log_ratios[0]):
        return "too large to show"
    text = _format_cell(*ratios)
    return text if step == 1 or not text else f"{text} per {step:g}"


def definition_rows(estimates: Estimates) -> list[tuple[str, str]]:
    """Return the rows that define the unit of time, the parameters and the ratios."""
    rows = []
    if estimates.unit is not None:
        rows.append(("Unit of time", f"{estimates.unit}s"))
    if estimates.meaning is not None:
        rows.append(("Parameters", estimates.meaning))
    for ratio in estimates.log_ratios:
        factor = f"the factor on {'life' if ratio == TIME_RATIO else 'the hazard'}"
        text = f"exp({estimates.formulas[ratio]}), {factor} for one more unit of the covariate"
        # Only an ancillary parameter's coefficients have no ratio.
        if np.isnan(estimates.log_ratios[ratio][:, 0]).any():
            text += ". If that also moves another parameter, it is the factor on the scale alone"
        rows.append((ratio.capitalize(), text))
    return rows


def life_rows_and_notes(
    predictor: Predictor | None, level: float = 0.95
) -> tuple[list[tuple[str, str]], tuple[str, ...]]:
    """Return the rows of the B10 and the median life, and the notes on them, if there are any."""
    lives = None if predictor is None else predictor.b10_and_median(level)
    if predictor is None or lives is None:
        return [], ()
    unit = f" {predictor.model.record.unit}s" if predictor.model.record.unit else ""
    b10, median = (format_estimate(values, unit, level) for values in lives.values)
    notes = tuple(f"(B10 or median life) {message.text}" for message in lives.messages)
    return [("B10 life", b10), ("Median life", median)], notes


def printed_estimates(estimates: Estimates, with_mtbf: bool = True) -> pd.DataFrame:
    """Return the table of estimates as a summary prints it, with or without a process's MTBF."""
    table, n_covariates = estimates.table, len(estimates.covariate_ranges)
    if not with_mtbf and not n_covariates:
        table = table[table.parameter != "mtbf"]
    numbers = table[["estimate", "lower", "upper"]].to_numpy()
    rows = list(zip(table.parameter, *numbers.T, strict=True))
    rows += [
        (estimates.reciprocals[name], 1 / value, 1 / upper, 1 / lower)
        for name, value, lower, upper in rows[n_covariates:]
        if name in estimates.reciprocals
    ]
    interval = f"({100 * estimates.level:g}% CI)"
    columns = {
        "parameter": [name for name, *_ in rows],
        f"estimate {interval}": [_format_cell(*values) for _, *values in rows],
    }
    for name, log_ratios in estimates.log_ratios.items():
        ratios = list(map(_format_ratio, log_ratios, estimates.covariate_ranges))
        columns[f"{name} {interval}"] = ratios + [""] * (len(rows) - len(ratios))
    return pd.DataFrame(columns)


_LIFETIME_SHAPES = {
    "rising": "On the whole the hazard is rising with age, as with wear.",
    "falling": "On the whole the hazard is falling with age, as with early failures or a mixture.",
    "bathtub": "The hazard has no steady trend: it falls and later rises, in a bathtub shape.",
    "hump": "The hazard has no steady trend: it rises and later falls, in a hump.",
    "irregular": "The hazard departs from a constant with no steady trend either way.",
    "early failures": "The data favour early failures: the hazard is high at first, then steadier.",
    "late start": "The data favour a late start: few units fail at first, as with a threshold.",
    "abrupt end": "The data favour an abrupt end: the hazard shoots up at the oldest ages seen.",
    "waves": "The data favour a hazard that moves in waves, as with two populations or a cycle.",
}
_RESIDUAL_SHAPES = {
    "rising": "Relative to the model's, the hazard is rising with age.",
    "falling": "Relative to the model's, the hazard is falling with age.",
    "bathtub": "Relative to the model's, the hazard falls and later rises, in a bathtub shape.",
    "hump": "Relative to the model's, the hazard rises and later falls, in a hump.",
    "irregular": "The hazard departs from the model's with no steady trend either way.",
    "early failures": "The data favour early failures, beyond those that the model expects.",
    "late start": "The data favour a late start: fewer units fail at first than the model expects.",
    "abrupt end": "The data favour an abrupt end: the last failures come sooner than expected.",
    "waves": "Relative to the model's, the hazard moves in waves, as with two populations.",
}


def shape_in_words(shape: HazardShape, of_residuals: bool) -> str:
    """Say how the hazard departs from a constant, or for residuals from the model's."""
    words = (_RESIDUAL_SHAPES if of_residuals else _LIFETIME_SHAPES)[shape.name]
    return f"{words} {shape.describe_open_gap(of_residuals)}." if shape.failures_stopped else words
