"""The result of a comparison of models."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from exptests._checks import check_number
from exptests._fitting.estimates import Estimates
from exptests._messages import note_texts
from exptests._prediction.predictor import UsualLives
from exptests._results import report
from exptests._results.base_result import Result, records
from exptests._warnings import PANDAS_LOCK

# In AIC: the usual bound for "about as good".
_CLOSE = 2


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelComparisonResult(Result):
    """The frozen outcome of a `ModelComparison`, found on it as ``result_``.

    Attributes
    ----------
    table : DataFrame
        One model a row, the smallest AIC first, with columns ``model``, ``log_likelihood``,
        ``aic``, ``bic`` and ``pvalue``. Each p-value is for that model alone, and is not adjusted.
    best : str
        The model with the smallest AIC. It may be rejected all the same.
    n_obs, n_events, notes, warnings
        As in `GoFResult`.

    Examples
    --------
    >>> from exptests import ModelComparison
    >>> comparison = ModelComparison(["exponential", "weibull"], random_state=0)
    >>> list(comparison.fit(None, [9, 10, 11, 12, 14, 15]).result_.table.model)
    ['weibull', 'exponential']
    """

    best: str
    n_obs: int
    n_events: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _table: pd.DataFrame = field(repr=False)
    _names: Mapping[str, str] = field(repr=False)
    _covariates: tuple[str, ...] = field(repr=False)
    _method: str = field(repr=False)
    _estimates: Estimates = field(repr=False)
    _lives: UsualLives | None = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    def not_rejected(self, alpha: float = 0.05) -> list[str]:
        """The models whose p-value is above ``alpha``, the best first."""
        return list(self._table.model[self._table.pvalue > check_number("alpha", alpha, below=1)])

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain Python values, ready for JSON."""
        with PANDAS_LOCK:
            return super().to_dict() | {"table": records(self._table)}

    def __repr__(self) -> str:
        kept = self.not_rejected()
        return f"ModelComparisonResult(best={self.best!r}, not_rejected={kept}, n={self.n_obs})"

    def _conclusion(self, alpha: float) -> list[str]:
        table, level = self._table.dropna(), f"at the {100 * alpha:g}% level"
        names, best = table.model.map(self._names), self._names[self.best]
        ranking = f"Fits best: {best}, by AIC."
        if close := list(names[table.aic - table.aic[0] < _CLOSE][1:]):
            ranking += f" About as good, within {_CLOSE} of it: {_listed(close)}."
        kept, rejected = (list(names[(table.pvalue > alpha) == side]) for side in (True, False))
        verdict = f"Not rejected {level}: {_listed(kept or ['none'])}."
        verdict += f" Rejected: {_listed(rejected)}." if rejected else ""
        if not kept:
            advice = (
                f"The {best} model is only the best of a poor set. Look at the plots for a bend, "
                "as from a mix of populations or of causes of failure."
            )
        elif best not in kept:
            advice = f"The best fit is rejected. Of the others, {kept[0]} ranks first."
        elif len(kept) > 1:
            advice = (
                "The tests do not rule out any of those that are not rejected. They can differ "
                "widely beyond the ages observed, so try each before you extrapolate."
            )
        else:
            advice = "That does not confirm it: the sample may be too small to show a departure."
        if self._covariates:
            advice += " Only the distribution is tested: ModelCheck tests how the covariates act."
        return [ranking, verdict, advice]

    def _report(self, alpha: float) -> report.Report:
        check_number("alpha", alpha, below=1)
        rows = [("Observations", report.observations(self.n_obs, self.n_events))]
        rows += [("Covariates", ", ".join(self._covariates) or "none")]
        rows += [("Best fit", f"{self._names[self.best]}, whose estimates follow the ranking")]
        lives, on_lives = report.lives(self._lives, self.best not in self.not_rejected(alpha))
        rows += [*report.meaning(self._estimates), *lives, ("Its method", self._method)]
        with PANDAS_LOCK:
            shown = self.table
            for name in ("log_likelihood", "aic", "bic"):
                shown[name] = shown[name].map("{:,.2f}".format, na_action="ignore")
            tables, paragraphs = (shown, report.shown(self._estimates)), self._conclusion(alpha)
        paragraphs += report.remarks(
            self.notes + note_texts(self._estimates.messages) + on_lives, self.warnings
        )
        return report.Report("ModelComparison", rows, paragraphs, tables)
