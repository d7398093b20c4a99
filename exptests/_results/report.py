"""The words and the layout of a result's summary."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from exptests._calibration.null_distributions import NullDistribution
from exptests._data.hazard_shape import HazardShape
from exptests._prediction.estimates import TIME_RATIO, Estimates
from exptests._prediction.predictor import Predictor
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK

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
        with PANDAS_LOCK:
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
        with PANDAS_LOCK:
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
    with np.errstate(all="ignore"):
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
    with np.errstate(over="ignore"):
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
    with np.errstate(divide="ignore"):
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
