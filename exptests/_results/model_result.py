"""The result of a model check."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._calibration.null_distributions import NullDistribution
from exptests._fitting.estimates import Estimates
from exptests._messages import note_texts
from exptests._prediction.predictor import UsualLives
from exptests._recording.reading_in_words import AS_EXACT
from exptests._results import report
from exptests._results.base_result import Verdict, records
from exptests._results.extra_result import ExtraResult
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK

_MOST_ROWS, MOST_OTHERS = 15, 3
# A departure is called small only in a sample that rules out a large one.
_SMALL, _SURELY_UNDER = 0.05, 0.1


class Subject(NamedTuple):
    """What a summary says of the kind of check.

    Attributes
    ----------
    blind_spot : what a model that is not rejected may still have wrong, as the end of a sentence.
    observations : the data in words, if they are not lifetimes.
    answers : labelled numbers to quote, which rest on the model.
    sizes : labelled measures of the model's error, which come before the p-value.
    """

    estimator: str = "ModelCheck"
    blind_spot: str = ", and no check sees a covariate that is left out"
    observations: str | None = None
    answers: tuple[tuple[str, str], ...] = ()
    sizes: tuple[tuple[str, str], ...] = ()


_OF_LIFETIMES = Subject()


def checks_table(
    rows: list[tuple[str, str, float, float]], columns: dict[str, Array], precedence: Array
) -> tuple[Array, pd.DataFrame]:
    """Return the order of the checks from the strongest evidence, and the table in that order.

    A row has the check, its term, its statistic and its departure. Among equal adjusted p-values,
    the lowest ``precedence`` comes first.
    """
    order = np.lexsort((precedence, columns["adjusted_pvalue"]))
    table = pd.DataFrame([rows[i][:3] for i in order], columns=["check", "term", "statistic"])
    pvalues = {name: columns[name][order] for name in ("pvalue", "adjusted_pvalue")}
    return order, table.assign(**pvalues, departure=[rows[i][3] for i in order])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelCheckResult(Verdict):
    """The frozen outcome of a `ModelCheck`, `PredictionCheck` or `ProcessCheck`: its ``result_``.

    Attributes
    ----------
    model : str
    pvalue : float
        For "something is wrong with this model". It is the smallest adjusted one.
    statistic : float
        The largest -log(p / share) over the checks, each of which has a share of the level.
    table : DataFrame
        One check a row, the strongest evidence first, with columns ``check``, ``term``,
        ``statistic``, ``pvalue``, ``adjusted_pvalue`` and ``departure``. Judge a row by its
        adjusted p-value. ``departure`` is the fault's size: the typical relative error of the
        model's hazard, so that 0.3 is about 30%.
    findings : tuple of str
        One for each row of ``table``. If its adjusted p-value is at most 0.05, it gives the fault,
        its direction, its size and the remedy. Any further lines are code, in which ``df`` is
        your table. Otherwise it says that there is no evidence of that fault.
    estimates : DataFrame
        A row for each coefficient, and for each parameter: ``parameter``, ``estimate``,
        ``standard_error``, and the 95% Wald interval, ``lower`` to ``upper``. A threshold or a
        cured share has a likelihood-ratio interval instead. ``ratio``, with ``ratio_lower`` and
        ``ratio_upper``, is the hazard ratio, or if hazards are not proportional the ratio of
        lifetimes. For a `ProcessCheck` the rows are ``rate``, or ``shape`` and ``scale``, and then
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
    findings: tuple[str, ...]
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
    _estimates: Estimates = field(repr=False)
    _subject: Subject = field(default=_OF_LIFETIMES, repr=False)
    _lives: UsualLives | None = field(default=None, repr=False)
    _extra: ExtraResult | None = field(default=None, repr=False)
    _strata: tuple[str, ...] = field(default=(), repr=False)
    # Each row's finding as it reads if that row is significant, for a summary at another level.
    _faults: tuple[str, ...] = field(repr=False)
    # An upper confidence bound for each row's departure.
    _largest_departures: tuple[float, ...] = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def estimates(self) -> pd.DataFrame:
        return self._estimates.table.copy()

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain Python values, ready for JSON, without the null draws."""
        with PANDAS_LOCK:
            tables = {"table": records(self._table), "estimates": records(self.estimates)}
        return super().to_dict() | tables

    def _conclusion(self, alpha: float) -> list[str]:
        level, table = f"at the {100 * alpha:g}% level", self._table
        if not self.reject(alpha):
            return [
                f"The {self.model} model is not rejected {level}. That does not confirm it: the "
                f"sample may be too small to show a fault{self._subject.blind_spot}."
            ]
        paragraphs = [f"The {self.model} model is rejected {level}. {self._faults[0]}"]
        n_found = int((table.adjusted_pvalue <= alpha).sum())
        small = table.departure[:n_found].max() < _SMALL
        if small and max(self._largest_departures[:n_found]) < _SURELY_UNDER:
            paragraphs.append(
                f"Every departure found is under {_SMALL:.0%}. So large a sample shows even small "
                "faults, and the model may serve all the same."
            )
        if others := self._faults[1:n_found]:
            rest = len(others) - MOST_OTHERS
            paragraphs.append(
                "Fix that first and check again, since one fault can show in other checks. These "
                f"may follow from it{f', as may {rest} more' if rest > 0 else ''}:"
            )
            paragraphs += [f"- {finding.splitlines()[0]}" for finding in others[:MOST_OTHERS]]
        return paragraphs

    def _report(self, alpha: float) -> report.Report:
        subject, assumed = self._subject, report.IF_RIGHT * self.reject(alpha)
        observed = subject.observations or report.observations(self.n_obs, self.n_events)
        rows = [*subject.sizes, ("Observations", observed), ("Times", self.recording)]
        rows += [("Strata", ", ".join(self._strata))] if self._strata else []
        rows += [("P-value", report.pvalue(self.pvalue, self.pvalue_interval))]
        lives, on_lives = report.lives(self._lives, self.reject(alpha))
        rows += [("Method", self.method), *report.meaning(self._estimates), *lives]
        rows += [(label, answer + assumed) for label, answer in subject.answers]
        with PANDAS_LOCK:
            shown = self._table.head(_MOST_ROWS).round({"departure": 3})
            tables = report.shown(self._estimates), shown
            paragraphs = self._conclusion(alpha)
        paragraphs += [] if self._extra is None else [self._extra.conclusion(alpha)]
        if (hidden := len(self._table) - _MOST_ROWS) > 0:
            paragraphs.append(f"The result's table has {hidden:,} more checks, all weaker.")
        paragraphs += [f"Not checked: {text}" for text in self.not_checked]
        paragraphs += report.remarks(
            self.notes + note_texts(self._estimates.messages) + on_lives, self.warnings
        )
        title = f"{subject.estimator} of the {self.model} model"
        return report.Report(title, rows, paragraphs, tables)
