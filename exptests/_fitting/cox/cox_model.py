"""A fitted Cox model, with Breslow's baseline in each stratum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from exptests._fitting.cox.cox_martingales import CoxMartingales
from exptests._fitting.cox.cox_readings import ExitReading, other_readings
from exptests._fitting.cox.cox_refits import CoxFits, CoxRefits
from exptests._fitting.cox.marginal import MarginalCox, MarginalFits
from exptests._fitting.cox.marginal_martingales import MarginalMartingales
from exptests._fitting.cox.risk_set_index import RiskSetIndex
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.cox.sampled_cohort import SampledCohort, can_be_sampled
from exptests._fitting.cox.tie_cautions import heavy_ties, refuse_unknown_exits, tie_messages
from exptests._fitting.expected_failures import ExpectedFailures
from exptests._fitting.fitted_model import FittedModel, TimeTransform
from exptests._fitting.standardised import StandardisedCovariates
from exptests._messages import Messages, as_notes
from exptests._numerics.rows import dot
from exptests._scores.score_test import Martingales
from exptests._types import Array

_NO_TEST_OF_PROPORTIONALITY = (
    "This test does not check proportional hazards: for that, use ModelCheck. Cox residuals "
    "depend on the times only through their ranks, so it says nothing of the baseline "
    "hazard's shape either."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxModel(FittedModel):
    """The estimate follows Efron's or Breslow's rule for ties; the checks, the marginal likelihood.

    Attributes
    ----------
    covariates : the design, before each stratum's mean is taken off.
    centres : those means, shape (n_strata, n_covariates).
    partial_fit : the fit by the partial likelihood, and its resamples.
    reading, marginal_start : another meaning of the recorded times, and where its fit starts.
    """

    strata: Array
    covariates: StandardisedCovariates
    centres: Array
    partial_fit: CoxRefits
    reading: ExitReading | None = None
    marginal_start: Array | None = None

    @property
    def risk_sets(self) -> RiskSets:
        return self.partial_fit.observed.sets

    @property
    def has_ties(self) -> bool:
        return bool(self.risk_sets.risk_index.n_tied.max() > 1)

    def coefficients(self, theta: Array) -> Array:
        return np.asarray(theta / self.covariates.spread)

    def centred(self, covariates: Array, strata: Array) -> Array:
        """Return the standardised covariates of any rows, less the mean of their stratum."""
        # A stratum with no units has no baseline either.
        centres = self.centres.take(strata, axis=0, mode="clip")
        return np.asarray(self.covariates.standardise(covariates) - centres)

    def _predictor(self, covariates: Array, strata: Array) -> Array:
        """Return x·coef of any rows, on the scale of their stratum's baseline."""
        return dot(self.centred(covariates, strata), self.estimate.theta)

    def cumulative_hazard(
        self, covariates: Array, times: Array, strata: Array | None = None
    ) -> Array:
        strata = np.zeros(len(times), np.intp) if strata is None else strata
        risk_index, baseline = self.risk_sets.risk_index, self.partial_fit.baseline
        # A search is several times quicker for times that are in order.
        order, end = np.argsort(times), np.empty(len(times))
        end[order] = baseline[risk_index.failures_by(times[order], strata[order])]
        risks = np.exp(self._predictor(covariates, strata))
        return np.asarray((end - baseline[risk_index.origin_of(strata)]) * risks)

    @cached_property
    def cox_snell_residuals(self) -> Array:
        return self.cumulative_hazard(self.matrix, self.record.times, self.strata)

    def _by_record_row(self, read: Callable[[CoxMartingales], Array]) -> Array:
        """Read the martingales of the record's own rows, which the fit may have joined.

        The result is for one unit of each row. A row with no units gets NaN.
        """
        units, rows = self.record.repeated(self.record.weights)
        x, strata = self.matrix[rows], self.strata[rows]
        risk_index = RiskSetIndex(units.at_face_value(), strata, self.risk_sets.efron)
        fits = CoxFits(
            RiskSets.observed(risk_index, units.sampling), self._predictor(x, strata)[:, None]
        )
        values = read(CoxMartingales(fits, x - x.mean(axis=0)))
        result = np.full((self.record.n_rows, *values.shape[1:]), np.nan)
        result[rows] = values
        return result

    def martingale_residuals(self) -> Array:
        weights = 1.0 if self.record.sampling is None else self.record.sampling
        return self._by_record_row(lambda fits: fits.residuals()[0]) / weights

    def schoenfeld_residuals(self) -> Array:
        return self._by_record_row(CoxMartingales.schoenfeld)

    def score_residuals(self) -> Array:
        scores = self._by_record_row(lambda fits: fits.row_scores(fits.x, 0))
        return np.asarray(scores / self.covariates.spread)

    @cached_property
    def _marginal_fit(self) -> MarginalCox | None:
        partly = None if self.reading is None else self.reading.partly
        return MarginalCox(self.partial_fit, partly, self.marginal_start) if self.has_ties else None

    @property
    def _scored_fit(self) -> CoxRefits | MarginalCox:
        """The fit at which the scores are taken."""
        return self._marginal_fit or self.partial_fit

    @cached_property
    def source(self) -> CoxRefits | MarginalCox | SampledCohort:
        cohort = self.partial_fit
        return SampledCohort(cohort) if can_be_sampled(cohort) else self._scored_fit

    def expected_failures(self) -> ExpectedFailures | None:
        return self.partial_fit.expected_failures()

    def residual_test_messages(self, exits_are_exact: bool) -> Messages:
        found = as_notes(_NO_TEST_OF_PROPORTIONALITY) + heavy_ties(self.risk_sets.risk_index)
        if (marginal := self._marginal_fit) is None:
            return found
        if not exits_are_exact:
            refuse_unknown_exits(marginal, self.record, self.rows)
        return found + self.score_messages()

    @property
    def coef(self) -> Array:
        return self.coefficients(self._scored_fit.beta)

    def other_readings(self) -> Iterator[Self]:
        if (marginal := self._marginal_fit) is not None:
            for reading in other_readings(marginal.observed, self.record, self.rows):
                yield replace(self, reading=reading, marginal_start=marginal.beta)

    def score_messages(self) -> Messages:
        if (marginal := self._marginal_fit) is None:
            return ()
        own, covariance = self.estimate.delta(self.coefficients)
        biased = np.abs(self.coef - own) > np.sqrt(np.diag(covariance))
        biased &= not self.estimate.unbounded
        better = dict(zip(self.columns[biased], self.coef[biased], strict=True))
        return tie_messages(marginal, self.risk_sets.efron, better, self.reading)

    def martingales(
        self, fits: CoxFits | None, samples: slice, fine: bool, rescaled: bool
    ) -> Martingales:
        fits = (self._scored_fit.observed if fits is None else fits).part(samples)
        if isinstance(fits, MarginalFits):
            return MarginalMartingales(fits, self.x)
        return CoxMartingales(fits, self.x)

    def classical_martingales(self, transform: TimeTransform) -> Martingales:
        trend = transform(self.risk_sets.risk_index.times)
        time_basis = np.column_stack([np.ones(trend.size), trend])
        return CoxMartingales(self.partial_fit.observed, self.x, time_basis, seen=0.0)

    def reweighted_martingales(self, factors: Array, rescaled: bool) -> Martingales:
        return self.martingales(self._scored_fit.reweighted(factors), slice(None), True, rescaled)
