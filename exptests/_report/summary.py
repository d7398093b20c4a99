"""The words and the layout of a result's summary.

What every result can do, and every one with a p-value.

The summary of a model that has been fitted, and not checked.
"""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, fields
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from exptests._data.hazard_estimates import HazardShape
from exptests._intervals.parameters import TIME_RATIO, Estimates
from exptests._intervals.predictor import Predictor
from exptests._messages import as_notes, note_texts, warning_texts
from exptests._parameter_checks import check_number
from exptests._pvalues.problem import Problem
from exptests._pvalues.runner import Outcome
from exptests._recording.readings import times_in_words
from exptests._resampling.null_distributions import NullDistribution
from exptests._types import Array
from exptests._work.host import entry_point

# A bare "P-value" beside a table of coefficients is read as a test of the treatment.
PVALUE_OF_FIT = "P-value of fit"
_WIDTH = 78
_LABEL_WIDTH = 17
_NARROW = 0.05
_WRAP: dict[str, Any] = {"width": _WIDTH, "break_on_hyphens": False}
_TABLE_STYLE = {"index": False, "float_format": "{:.4g}".format}


class Text(str):
    """A string that shows as itself at the prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def _wrapped(paragraph: str) -> str:
    text, newline, code = paragraph.partition("\n")
    return textwrap.fill(text, **_WRAP) + newline + code


def _in_html(paragraph: str) -> str:
    text, _, code = paragraph.partition("\n")
    return f"<p>{escape(text)}</p>" + f"<pre>{escape(textwrap.dedent(code))}</pre>" * bool(code)


@dataclass(frozen=True)
class Report:
    """A summary. Any lines of a paragraph after its first are code, which is never wrapped."""

    title: str
    rows: list[tuple[str, str]]
    paragraphs: list[str]
    tables: tuple[Any, ...] = ()

    def text(self) -> str:
        lines = [self.title.center(_WIDTH).rstrip(), "=" * _WIDTH]
        for label, value in self.rows:
            first, rest = label.ljust(_LABEL_WIDTH), " " * _LABEL_WIDTH
            lines += textwrap.wrap(value, initial_indent=first, subsequent_indent=rest, **_WRAP)
        for table in self.tables:
            rows = table.to_string(**_TABLE_STYLE).splitlines()
            lines += ["-" * _WIDTH, *map(str.rstrip, rows)]
        lines += ["-" * _WIDTH, *map(_wrapped, self.paragraphs)]
        return Text("\n".join(lines))

    def html(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(value)}</td></tr>"
            for label, value in self.rows
        )
        tables = "".join(table.to_html(escape=True, **_TABLE_STYLE) for table in self.tables)
        paragraphs = "".join(map(_in_html, self.paragraphs))
        title = f"<p><b>{escape(self.title)}</b></p>"
        return f"<div>{title}<table>{rows}</table>{tables}{paragraphs}</div>"


def observations(n: int, n_events: int) -> str:
    return f"n = {n:,}, with {n_events:,} events and {n - n_events:,} censored"


def remarks(notes: tuple[str, ...], warnings: tuple[str, ...]) -> list[str]:
    return [*(f"Note: {note}" for note in notes), *(f"Warning: {text}" for text in warnings)]


def pvalue(value: float, interval: tuple[float, float]) -> str:
    if interval[0] == interval[1]:
        return f"{value:.4g} (no Monte Carlo error)"
    return f"{value:.4g} (95% Monte Carlo interval {interval[0]:.3g} to {interval[1]:.3g})"


def in_digits(value: float, lower: float, upper: float) -> list[str]:
    """Format an estimate and its bounds with enough digits to tell them apart."""
    wanted = 2.5 + np.log10(np.abs(value) / (upper - lower))
    digits = int(np.clip(np.nan_to_num(wanted), 3, 8))
    return [
        f"{number:,.0f}" if 10**digits <= abs(number) + 0.5 < 1e9 else f"{number:.{digits}g}"
        for number in (value, lower, upper)
    ]


def to_quote(estimate_and_bounds: Array | list[float], unit: str, level: float = 0.95) -> str:
    value, lower, upper = in_digits(*estimate_and_bounds)
    return f"{value}{unit} ({100 * level:g}% CI {lower} to {upper})"


def _with_interval(value: float, lower: float, upper: float) -> str:
    if np.isnan(lower) and not np.isnan(value):
        return in_digits(value, lower, upper)[0]
    return "" if np.isnan(value) else "{} ({} to {})".format(*in_digits(value, lower, upper))


def meaning(estimates: Estimates) -> list[tuple[str, str]]:
    rows = [] if estimates.unit is None else [("Unit of time", f"{estimates.unit}s")]
    rows += [] if estimates.meaning is None else [("Parameters", estimates.meaning)]
    for ratio in estimates.log_ratios:
        factor = f"the factor on {'life' if ratio == TIME_RATIO else 'the hazard'}"
        text = f"exp({estimates.formulas[ratio]}), {factor} for one more unit of the covariate"
        rows.append((ratio.capitalize(), text))
    return rows


def lives(
    predictor: Predictor | None, level: float = 0.95
) -> tuple[list[tuple[str, str]], tuple[str, ...]]:
    """Return the rows of the B10 and the median life, and the notes on them."""
    if predictor is None or (answers := predictor.usual_lives(level)) is None:
        return [], ()
    unit = f" {predictor.model.record.unit}s" if predictor.model.record.unit else ""
    pairs = zip(("B10 life", "Median life"), answers.values, strict=True)
    rows = [(name, to_quote(values, unit, level)) for name, values in pairs]
    return rows, tuple(f"(B10 or median life) {message.text}" for message in answers.messages)


def _ratio(logs: Array, span: float) -> str:
    """Format a ratio, for a smaller step if one unit of the covariate is far beyond its range."""
    step = 1.0 if span >= _NARROW else 10 ** np.floor(np.log10(span))
    ratios = np.exp(step * logs)
    if np.isinf(ratios[0]) and np.isfinite(logs[0]):
        return "too large to show"
    return _with_interval(*ratios) + f" per {step:g}" * bool(step != 1)


def shown(estimates: Estimates, with_lives: bool = True) -> pd.DataFrame:
    """Return the table of estimates to print, with or without a process's MTBF."""
    table = estimates.table
    if not with_lives and not estimates.spans:
        table = table[table.parameter != "mtbf"]
    rows = list(
        zip(table.parameter, *table[["estimate", "lower", "upper"]].to_numpy().T, strict=True)
    )
    rows += [
        (estimates.reciprocals[name], 1 / value, 1 / upper, 1 / lower)
        for name, value, lower, upper in rows[len(estimates.spans) :]
        if name in estimates.reciprocals
    ]
    interval = f"({100 * estimates.level:g}% CI)"
    columns = {
        "parameter": [name for name, *_ in rows],
        f"estimate {interval}": [_with_interval(*values) for _, *values in rows],
    }
    for name, logs in estimates.log_ratios.items():
        ratios = list(map(_ratio, logs, estimates.spans))
        columns[f"{name} {interval}"] = ratios + [""] * (len(rows) - len(ratios))
    return pd.DataFrame(columns)


def critical_values(null: NullDistribution) -> str:
    def at(alpha: float) -> str:
        critical = null.critical_value(alpha)
        if isinstance(critical, tuple):
            return f"{alpha:.0%}: {critical[0]:.4g} and {critical[1]:.4g}"
        return f"{alpha:.0%}: {critical:.4g}"

    return ", ".join(map(at, (0.1, 0.05, 0.01)))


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
    words = (_RESIDUAL_SHAPES if of_residuals else _LIFETIME_SHAPES)[shape.name]
    return f"{words} {shape.describe_silence(of_residuals)}." if shape.stopped else words


def conclusion(subject: str, rejected: bool, alpha: float, how: str) -> str:
    if rejected:
        return f"{subject} is rejected at the {100 * alpha:g}% level. {how}"
    return (
        f"{subject} is not rejected at the {100 * alpha:g}% level. That does not confirm it: "
        "the sample may be too small to show a departure."
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.ndarray | tuple):
        return np.asarray(value).tolist()
    return value


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows for JSON, with None in place of NaN and infinity."""
    return [
        {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}
        for row in table.to_dict("records")
    ]


class Result:
    """The base of frozen dataclasses."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @entry_point
    def summary(self, alpha: float = 0.05) -> str:
        """Return a report to print, with its conclusion at level ``alpha``."""
        return self._report(alpha).text()

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain Python values, ready for JSON, without the null draws."""
        return {f.name: _plain(getattr(self, f.name)) for f in fields(self) if f.name[0] != "_"}

    @entry_point
    def _repr_html_(self) -> str:
        return self._report(0.05).html()

    def _report(self, alpha: float) -> Report:
        raise NotImplementedError


class Verdict(Result):
    """A result with these fields."""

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


def outcome_fields(outcome: Outcome, *method: str) -> dict[str, Any]:
    """Return the fields that come from a run. ``method`` adds to the outcome's."""
    messages = outcome.messages
    if outcome.n_redrawn:
        messages += as_notes(f"{outcome.n_redrawn:,} undefined resamples were redrawn.")
    return {
        "statistic": outcome.value,
        "pvalue": (pvalue := outcome.pvalue),
        "pvalue_interval": outcome.null.interval(outcome.value, pvalue),
        "method": "; ".join(filter(None, [outcome.method, *method, outcome.recording])),
        "n_redrawn": outcome.n_redrawn,
        "notes": note_texts(messages),
        "warnings": warning_texts(messages),
        "_null": outcome.null,
    }


def recording_in_words(problem: Problem) -> str:
    if problem.model is not None and problem.model.distribution is None:
        words = "taken as recorded, since the Cox model reads only their order and their ties"
        if len(problem.model.readings) > 1:
            words += (
                "; but units may have come or gone between two of them, and the intervals allow "
                "for that unless you pass censored_times='exact' or 'rounded'"
            )
        return words
    return times_in_words([own.record for own in problem.readings])


def problem_fields(problem: Problem, predictor: Predictor | None = None) -> dict[str, Any]:
    """Return the fields that every result on lifetimes has."""
    model = problem.model
    return {
        "recording": recording_in_words(problem),
        "n_obs": problem.record.n_observed,
        "n_events": problem.record.n_failures,
        "model": None if model is None else model.name,
        "_predictor": None if model is None else predictor or Predictor(model, problem.seed),
    }


_UNCHECKED = (
    "The intervals and p-values hold if the model is right. To test that, call "
    "ModelCheck.from_fitted(model)."
)


def model_summary(predictor: Predictor, strata: list[str], aic: float, level: float) -> str:
    model, estimates = predictor.model, predictor.estimates(level)
    life_rows, on_lives = lives(predictor, level)
    likelihood = "Log-likelihood" if model.distribution else "Partial log-lik."
    rows = [
        ("Observations", observations(model.record.n_observed, model.record.n_failures)),
        ("Times", recording_in_words(Problem.of_model(model, predictor.seed))),
        *([("Strata", ", ".join(strata))] if strata else []),
        (likelihood, f"{model.log_likelihood:,.2f}, with an AIC of {aic:,.2f}"),
        *meaning(estimates),
        *life_rows,
    ]
    pvalues = [f"{pvalue:.2g}" for pvalue in predictor.pvalues]
    table = shown(estimates)
    if pvalues:
        table["pvalue"] = pvalues + [""] * (len(table) - len(pvalues))
    notes = note_texts(model.messages + estimates.messages) + on_lives
    paragraphs = [_UNCHECKED, *remarks(notes, warning_texts(model.messages))]
    return Report(f"The {model.name} model", rows, paragraphs, (table,)).text()
