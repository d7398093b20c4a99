"""What every result can do, and every one with a p-value."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from exptests._calibration.null_distributions import NullDistribution
from exptests._calibration.problem import Problem
from exptests._calibration.pvalue_outcome import Outcome
from exptests._messages import as_notes, note_texts, warning_texts
from exptests._parameters import check_number
from exptests._prediction.predictor import Predictor
from exptests._recording.reading_in_words import times_in_words
from exptests._results import report
from exptests._types import Array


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

    def summary(self, alpha: float = 0.05) -> str:
        """Return a report to print, with its conclusion at level ``alpha``."""
        return self._report(alpha).text()

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain Python values, ready for JSON, without the null draws."""
        return {f.name: _plain(getattr(self, f.name)) for f in fields(self) if f.name[0] != "_"}

    def _repr_html_(self) -> str:
        return self._report(0.05).html()

    def _report(self, alpha: float) -> report.Report:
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
