"""The classical diagnostics of a fitted model: its residuals, and the test of R's ``cox.zph``."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from exptests._checks.model.null_distribution import robust_chi_square
from exptests._data.censoring import at_risk
from exptests._data.sample import CountedSample
from exptests._design.matrix import Term
from exptests._models.fitted_model import FittedModel, TimeTransform
from exptests._models.model_data import joined_rows
from exptests._models.score_test import TRENDS, Scorer
from exptests._parameter_checks import check_choice
from exptests._types import Array

_KINDS = "martingale", "deviance", "schoenfeld", "scaled-schoenfeld", "cox-snell", "dfbeta"
_TIME_TRANSFORMS = "km", "rank", "identity", "log"


@dataclass(frozen=True, eq=False)
class RowResiduals:
    """The residuals of a model, for the user's own rows.

    ``rows`` picks the user's rows from the fit's record, and ``index`` labels them.
    """

    model: FittedModel
    terms: list[Term]
    rows: Array
    index: pd.Index

    def table(self, kind: str) -> pd.Series | pd.DataFrame:
        """Return the residuals, as `ModelCheck.residuals` describes them."""
        check_choice("kind", kind, _KINDS)
        model = self.model
        if kind == "dfbeta":
            self._require_covariates("kind='dfbeta'")
            changes = model.influence()[self.rows, : model.columns.size]
            return pd.DataFrame(changes, self.index, model.columns)
        if kind in ("schoenfeld", "scaled-schoenfeld"):
            self._require_schoenfeld_residuals(f"kind={kind!r}")
            return self._schoenfeld(scaled=kind == "scaled-schoenfeld")
        values = model.cox_snell_residuals if kind == "cox-snell" else model.martingale_residuals()
        if kind == "deviance":
            events = model.record.events
            deviances = -2 * (values + special.xlogy(events, events - values))
            values = np.sign(values) * np.sqrt(deviances.clip(0))
        return pd.Series(values[self.rows], self.index, name=kind)

    def _schoenfeld(self, scaled: bool) -> pd.DataFrame:
        """Return each failure's residuals r, or if ``scaled``, coef + n_failures × covariance r."""
        model, record = self.model, self.model.record
        values = model.schoenfeld_residuals()
        if scaled:
            coef, covariance = model.estimate.delta(model.coefficients, robust=False)
            values = model.roles.by_period(values @ (record.n_failures * covariance) + coef)
        is_failure = record.events[self.rows]
        return pd.DataFrame(values[self.rows[is_failure]], self.index[is_failure], model.columns)

    def proportional_hazards(self, transform: str) -> pd.DataFrame:
        """Return the score tests of a linear trend in each term's effect, and in all of them.

        The trend is in a ``transform`` of time, as in Grambsch and Therneau (1994).
        """
        check_choice("transform", transform, _TIME_TRANSFORMS)
        self._require_schoenfeld_residuals("proportional_hazards()")
        model, record, g = self.model, self.model.record, self._time_transform(transform)
        # The test is the same for any origin and unit of g, and standardising keeps its digits.
        at_failures = g(
            record.times[record.events & (record.units_per_row > 0) & (record.times > 0)]
        )
        centre, spread = at_failures.mean(), at_failures.std() or 1.0
        scorer = Scorer(model.classical_martingales(lambda t: (g(t) - centre) / spread))

        def chi_square_and_df(columns: list[int]) -> tuple[float, int]:
            f = model.x[:, columns][:, None]
            scores = scorer.scores(f, TRENDS[:1])
            if model.clusters is None:
                return float(np.sum(scores.components**2)), int(scores.kept.sum())
            return robust_chi_square(scorer, f, TRENDS[:1], scores, model.clusters)

        tests = [chi_square_and_df(term.columns) for term in self.terms]
        tests.append(chi_square_and_df(np.flatnonzero(model.roles.of_location).tolist()))
        names = pd.Index([*(term.name for term in self.terms), "GLOBAL"], name="term")
        table = pd.DataFrame(tests, names, ["chisq", "df"])
        table["pvalue"] = special.chdtrc(table.df.clip(1), table.chisq).clip(sys.float_info.min)
        return table

    def _time_transform(self, name: str) -> TimeTransform:
        """Return the function of time with this name.

        ``"rank"`` is the mid-rank among all units' times, and ``"km"`` is one less the Kaplan-Meier
        estimate just before the time. Both are interpolated between the recorded times.
        """
        record = self.model.record
        if record.groups is not None and record.entry is not None:
            # Where a unit's row just goes on in the next, its end is not one of the unit's times.
            keys = self.model.strata, record.groups, *self.model.matrix.T
            record = joined_rows(record, [key for key in keys if key is not None])[0]
        times, time_of_row = np.unique(record.times, return_inverse=True)
        n_units = np.bincount(time_of_row, record.units_per_row)
        n_failures = np.bincount(time_of_row, record.units_per_row * record.events)
        if name == "log":
            if times[0] == 0 and n_failures[0] > 0 and self.model.distribution is None:
                raise ValueError(
                    "transform='log' cannot take a failure at time zero: use 'km' or 'rank'."
                )
            return np.log
        if name == "rank":
            values = np.cumsum(n_units) - (n_units - 1) / 2
        elif name == "km":
            counts = record.units_per_row.astype(np.float64)
            n_at_risk = at_risk(
                CountedSample(record.times, None, record.entry, counts=counts), times
            )
            hazards = n_failures / np.maximum(n_at_risk, n_failures.clip(1))
            values = 1 - np.append(1.0, np.cumprod(1 - hazards)[:-1])
        else:
            values = times
        return lambda ages: np.interp(ages, times, values)

    def _require_covariates(self, request: str) -> None:
        if not self.model.labels:
            raise ValueError(f"{request} needs covariates, and the model has none.")

    def _require_schoenfeld_residuals(self, request: str) -> None:
        """Refuse the user's ``request`` if the model has no Schoenfeld residuals."""
        self._require_covariates(request)
        if not self.model.proportional_hazards:
            raise ValueError(
                f"{request} is for proportional hazards, which the {self.model.name} model "
                "does not assume: read the 'common-shape' rows of result_.table."
            )
        if self.model.record.upper is not None:
            raise ValueError(
                f"{request} needs the order of the failures, which intervals leave unknown: read "
                "the 'proportional-hazards' rows of result_.table."
            )
