"""The residuals of each row, and the classical table of proportional hazards."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from exptests._checks.model.null_distribution import robust_chi_square
from exptests._data.censoring import at_risk
from exptests._data.sample import Counted
from exptests._design.matrix import Term
from exptests._models.fitted_model import FittedModel, TimeTransform
from exptests._models.model_data import joined_rows
from exptests._models.score_test import TRENDS, Scorer
from exptests._parameter_checks import check_choice
from exptests._types import Array

KINDS = "martingale", "deviance", "schoenfeld", "scaled-schoenfeld", "cox-snell", "dfbeta"
TRANSFORMS = "km", "rank", "identity", "log"


@dataclass(frozen=True, eq=False)
class RowResiduals:
    """The residuals of a model check, for the user's own rows.

    ``rows`` picks the user's rows from the fit's record, and ``index`` labels them.
    """

    model: FittedModel
    terms: list[Term]
    rows: Array
    index: pd.Index

    def table(self, kind: str) -> pd.Series | pd.DataFrame:
        check_choice("kind", kind, KINDS)
        model, record, labels = self.model, self.model.record, self.model.columns
        if kind == "dfbeta":
            self._need_covariates("kind='dfbeta'")
            return pd.DataFrame(model.influence()[self.rows, : labels.size], self.index, labels)
        if kind.endswith("schoenfeld"):
            self._need_ordered_failures(f"kind={kind!r}")
            values = model.schoenfeld_residuals()
            if kind != "schoenfeld":
                coef, covariance = model.estimate.delta(model.coefficients, robust=False)
                values = values @ (record.n_failures * covariance) + coef
            shown = record.events[self.rows]
            return pd.DataFrame(values[self.rows[shown]], self.index[shown], labels)
        values = model.cox_snell_residuals if kind == "cox-snell" else model.martingale_residuals()
        if kind == "deviance":
            events = record.events
            deviances = -2 * (values + special.xlogy(events, events - values))
            values = np.sign(values) * np.sqrt(deviances.clip(0))
        return pd.Series(values[self.rows], self.index, name=kind)

    def _need_covariates(self, what: str) -> None:
        if not self.model.labels:
            raise ValueError(f"{what} needs covariates, and the model has none.")

    def _need_ordered_failures(self, what: str) -> None:
        self._need_covariates(what)
        if not self.model.proportional_hazards:
            raise ValueError(
                f"{what} is for proportional hazards, which the {self.model.name} model "
                "does not assume: read the 'common-shape' rows of result_.table."
            )
        if self.model.record.upper is not None:
            raise ValueError(
                f"{what} needs the order of the failures, which intervals leave unknown: read the "
                "'proportional-hazards' rows of result_.table."
            )

    def _transform(self, name: str) -> TimeTransform:
        record = self.model.record
        if record.groups is not None and record.entry is not None:
            # The end of a row that only goes on in the next is no time of its unit's.
            keys = self.model.strata, record.groups, *self.model.matrix.T
            record = joined_rows(record, [key for key in keys if key is not None])[0]
        times, where = np.unique(record.times, return_inverse=True)
        units, failures = (np.bincount(where, record.weights * v) for v in (1, record.events))
        values = times
        if name == "log":
            if failures[0] and not times[0] and self.model.distribution is None:
                raise ValueError(
                    "transform='log' cannot take a failure at time zero: use 'km' or 'rank'."
                )
            return np.log
        if name == "rank":
            values = np.cumsum(units) - (units - 1) / 2
        elif name == "km":
            everyone = Counted(record.times, None, record.entry, counts=record.weights * 1.0)
            hazards = failures / np.maximum(at_risk(everyone, times), failures.clip(1))
            values = 1 - np.append(1.0, np.cumprod(1 - hazards)[:-1])
        return lambda ages: np.interp(ages, times, values)

    def proportional_hazards(self, transform: str) -> pd.DataFrame:
        check_choice("transform", transform, TRANSFORMS)
        self._need_ordered_failures("proportional_hazards()")
        record, function = self.model.record, self._transform(transform)
        # The test is the same for any origin and unit, and these keep its digits.
        seen = function(record.times[record.events & (record.weights > 0) & (record.times > 0)])
        centre, spread = seen.mean(), seen.std() or 1.0
        x, clusters, rows = self.model.x, self.model.clusters, []
        scorer = Scorer(self.model.classical_martingales(lambda t: (function(t) - centre) / spread))
        for columns in (*(term.columns for term in self.terms), list(range(x.shape[1]))):
            scores = scorer.scores(f := x[:, columns][:, None], TRENDS[:1])
            if clusters is None:
                rows.append((float(np.sum(scores.components**2)), int(scores.kept.sum())))
            else:
                rows.append(robust_chi_square(scorer, f, TRENDS[:1], scores, clusters))
        names = pd.Index([*(term.name for term in self.terms), "GLOBAL"], name="term")
        table = pd.DataFrame(rows, names, ["chisq", "df"])
        table["pvalue"] = special.chdtrc(table.df.clip(1), table.chisq).clip(sys.float_info.min)
        return table
