"""The residuals of each row, and the classical table of proportional hazards."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from exptests._checks import check_choice
from exptests._data.sample import Counted
from exptests._data.total_time import at_risk
from exptests._design.terms import Term
from exptests._diagnosis.clusters import robust_chi_square
from exptests._diagnosis.influence import by_cox_row, influence_on_estimates
from exptests._diagnosis.likelihoods import Likelihood, Transform
from exptests._fitting.fit_model import ModelFit
from exptests._fitting.maximum import Parametric
from exptests._fitting.units import joined_rows
from exptests._numerics.products import product
from exptests._scores.score_test import Scorer
from exptests._types import Array

KINDS = "martingale", "deviance", "schoenfeld", "scaled-schoenfeld", "cox-snell", "dfbeta"
TRANSFORMS = "km", "rank", "identity", "log"


@dataclass(frozen=True, eq=False)
class RowResiduals:
    """``rows`` picks the user's rows from the fit's record, and ``index`` labels them."""

    fit: ModelFit
    likelihood: Likelihood
    terms: list[Term]
    rows: Array
    index: pd.Index

    def table(self, kind: str) -> pd.Series | pd.DataFrame:
        check_choice("kind", kind, KINDS)
        record, estimate = self.fit.problem.record, self.fit.estimate
        labels = self.fit.regression.covariates.columns
        if kind == "dfbeta":
            self._need_covariates("kind='dfbeta'")
            return pd.DataFrame(self._dfbeta()[self.rows], self.index, labels)
        if kind.endswith("schoenfeld"):
            self._need_ordered_failures(f"kind={kind!r}")
            values, p = self._schoenfeld(), estimate.coef.size
            if kind != "schoenfeld":
                covariance = record.n_failures * estimate.inverse_information[:p, :p]
                values = product(values, covariance) + estimate.coef
            shown = record.events[self.rows]
            return pd.DataFrame(values[self.rows[shown]], self.index[shown], labels)
        values = self.fit.residuals if kind == "cox-snell" else self._martingale()
        if kind == "deviance":
            events = record.events
            with np.errstate(all="ignore"):
                deviances = -2 * (values + special.xlogy(events, events - values))
            values = np.sign(values) * np.sqrt(deviances.clip(0))
        return pd.Series(values[self.rows], self.index, name=kind)

    def _need_covariates(self, what: str) -> None:
        if not self.likelihood.labels:
            raise ValueError(f"{what} needs covariates, and the model has none.")

    def _need_ordered_failures(self, what: str) -> None:
        self._need_covariates(what)
        if not self.likelihood.proportional:
            raise ValueError(
                f"{what} is for proportional hazards, which the {self.fit.regression.name} model "
                "does not assume: read the 'common-shape' rows of result_.table."
            )
        if self.fit.problem.record.upper is not None:
            raise ValueError(
                f"{what} needs the order of the failures, which intervals leave unknown: read the "
                "'proportional-hazards' rows of result_.table."
            )

    def _dfbeta(self) -> Array:
        """For the coefficients as users know them, which for the gamma involve the shape."""
        fit, p = self.fit, self.fit.estimate.coef.size
        with np.errstate(all="ignore"):
            values = influence_on_estimates(fit)
        if isinstance(fit.regression, Parametric):
            slopes = fit.regression.baseline.usual(fit.estimate.parameters)[1]
            return product(values, slopes[:p].T)
        return values

    def _martingale(self) -> Array:
        fit, record = self.fit, self.fit.problem.record
        if fit.estimate.shape is None:
            return by_cox_row(fit, lambda fits, weights: fits.residuals()[0] / weights)
        entered = fit.regression.cumulative_hazard(self.fit.matrix, record.start)
        return np.asarray(record.events - (fit.residuals - entered).clip(0))

    def _schoenfeld(self) -> Array:
        """A failure's covariates, less their mean over the units at risk, weighted by risk."""
        record = self.fit.problem.record
        if self.fit.estimate.shape is None:
            return by_cox_row(self.fit, lambda fits, _: fits.schoenfeld())
        used = record.weights > 0
        centred = self.fit.matrix - self.fit.matrix[used].mean(axis=0)
        x = np.nan_to_num(centred)
        predictor = product(x, self.fit.estimate.coef[:, None])[:, 0]
        risks = record.weights * np.exp((predictor - predictor[used].max()).clip(max=0))
        risks *= 1.0 if record.sampling is None else record.sampling
        # A unit that failed as it entered, as rounding allows, was at risk then.
        entry = np.minimum(record.start, np.nextafter(record.times, -np.inf))
        total, *sums = (
            at_risk(Counted(record.times, None, entry, counts=risks * column), record.times)
            for column in (1.0, *x.T)
        )
        with np.errstate(all="ignore"):
            return np.asarray(centred - np.transpose(sums / total))

    def _transform(self, name: str) -> Transform:
        record = self.fit.problem.record
        if record.groups is not None and record.entry is not None and not record.is_grouped:
            # The end of a row that only goes on in the next is no time of its unit's.
            keys = self.fit.strata, record.groups, *self.fit.matrix.T
            record = joined_rows(record, [key for key in keys if key is not None])[0]
        times, where = np.unique(record.times, return_inverse=True)
        units, failures = (np.bincount(where, record.weights * v) for v in (1, record.events))
        values = times
        if name == "log":
            if failures[0] and not times[0] and self.fit.estimate.shape is None:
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
        return lambda moments: np.interp(moments, times, values)

    def proportional_hazards(self, transform: str) -> pd.DataFrame:
        check_choice("transform", transform, TRANSFORMS)
        self._need_ordered_failures("proportional_hazards()")
        record, function = self.fit.problem.record, self._transform(transform)
        # The test is the same for any origin and unit, and these keep its digits.
        seen = function(record.times[record.events & (record.weights > 0) & (record.times > 0)])
        centre, spread = seen.mean(), seen.std() or 1.0
        x, clusters, rows = self.likelihood.x, self.likelihood.clusters, []
        with np.errstate(all="ignore"):
            scorer = Scorer(self.likelihood.timed_by(lambda t: (function(t) - centre) / spread))
            for columns in (*(term.columns for term in self.terms), slice(None)):
                scores = scorer.scores(f := x[:, columns][:, None], [1])
                if clusters is None:
                    rows.append((float(np.sum(scores.components**2)), int(scores.kept.sum())))
                else:
                    rows.append(robust_chi_square(scorer, f, [1], scores, clusters))
        names = pd.Index([*(term.name for term in self.terms), "GLOBAL"], name="term")
        table = pd.DataFrame(rows, names, ["chisq", "df"])
        table["pvalue"] = special.chdtrc(table.df.clip(1), table.chisq).clip(sys.float_info.min)
        return table
