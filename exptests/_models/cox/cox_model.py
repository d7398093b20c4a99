"""Fit the Cox model to the data by its partial likelihood, or say why it cannot be fitted.

A fitted Cox model, with a baseline hazard in each stratum.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from exptests._data.rounding_step import EXACT, ROUNDED
from exptests._data.sample import Sample
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes
from exptests._models.cox.baseline import Baseline, MarginalBaseline, PartialBaseline
from exptests._models.cox.marginal_likelihood import MarginalCox, MarginalFits, PartlyObserved
from exptests._models.cox.martingales import CoxMartingales, MarginalMartingales
from exptests._models.cox.resamples import CoxFits, CoxRefits, SampledCohort, can_be_sampled
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.cox.tied_times import (
    ExitReading,
    heavy_ties,
    other_readings,
    refuse_ties_in_small_strata,
    refuse_unknown_exits,
    rule_biases_coefficients,
    tie_messages,
    ties_bias_breslow,
)
from exptests._models.fitted_model import ExpectedFailures, FittedModel, TimeTransform
from exptests._models.maximum_likelihood import (
    Estimate,
    FewClusters,
    find_maximum,
    invert_information,
)
from exptests._models.model_data import StandardisedCovariates
from exptests._models.score_test import OBSERVED_SHARE, Martingales
from exptests._numerics.batches import by_cluster
from exptests._numerics.linear_algebra import WeightedSums, whitener
from exptests._numerics.optimisation import maximise
from exptests._recording.readings import AUTO
from exptests._resampling import policy
from exptests._types import Array


def fit_cox(
    units: Sample,
    weights: Array | None,
    covariates: StandardisedCovariates,
    strata: Array,
    efron: bool,
) -> tuple[CoxRefits, Estimate, Array]:
    """Return the fit with its resamples, its estimate, and each stratum's mean covariates."""
    if (columns := covariates.columns).size == 0:
        raise FitError(
            "model='cox' needs covariates: without them it has no coefficient to estimate, and "
            "nothing to test. Use a parametric model."
        )
    # Each baseline absorbs its stratum's mean, and risks of one size cancel less.
    sums = np.column_stack([np.bincount(strata, column) for column in covariates.x.T])
    centres = sums / np.bincount(strata).clip(1)[:, None]
    design = WeightedSums(covariates.x - centres[strata])
    if (flat := design.x.std(axis=0) < 1e-8).any():
        raise FitError(
            f"Column {columns[flat.argmax()]!r} is constant within every stratum, "
            "so its effect cannot be estimated: drop it."
        )
    sets = RiskSets.observed(RiskSetIndex(units, strata, efron), weights)
    objective, start = sets.objective(design), np.zeros((1, columns.size))

    def information(beta: Array) -> Array:
        return np.asarray(objective(beta, np.zeros(1, np.intp))[2][0])

    if sets.risk_index.has_entry:
        estimable = np.diag(whitener(information(start), np.ones(columns.size))) > 0
        if not estimable.all():
            raise FitError(
                f"Column {columns[estimable.argmin()]!r} does not differ between the "
                "rows at risk at any failure, or only as the columns before it do, so its effect "
                "cannot be estimated: drop it. The baseline holds all that depends on time alone."
            )
    solve = partial(maximise, objective, start, True)
    beta, unbounded = find_maximum(solve, "Cox", columns, covariates.x, slice(None))
    estimate = Estimate(beta, invert_information(information(beta[None])), unbounded)
    return CoxRefits(sets, design, strata, beta), estimate, centres


_BY_MARGINAL = (
    "So many failures are tied that Efron's rule would bias the estimates, which therefore come "
    "from the exact marginal likelihood. To match other software, pass ties='efron'."
)
_NO_TEST_OF_PROPORTIONALITY = (
    "This test does not check proportional hazards: for that, use ModelCheck. Cox residuals "
    "depend on the times only through their ranks, so it says nothing of the baseline "
    "hazard's shape either."
)


def _martingales_of(
    fits: CoxFits, x: Array, time_basis: Array | None = None, seen: float = OBSERVED_SHARE
) -> CoxMartingales | MarginalMartingales:
    if isinstance(fits, MarginalFits):
        return MarginalMartingales(fits, x, time_basis, seen)
    return CoxMartingales(fits, x, time_basis, seen)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxModel(FittedModel):
    """The estimate follows a rule for ties, or the marginal likelihood, which the checks always do.

    Attributes
    ----------
    covariates : the design, before each stratum's mean is taken off.
    centres : those means, shape (n_strata, n_covariates).
    partial_fit : the fit by the partial likelihood, and its resamples.
    ties, censored_times : the rule that the user asked for, and what a survivor's time means.
    by_marginal, partly : whether the estimate is that of the marginal likelihood, and any units
        that it takes to have come or gone inside an interval.
    reading, marginal_start : the meaning of the times for the checks, and where their fit starts.
    """

    strata: Array
    covariates: StandardisedCovariates
    centres: Array
    partial_fit: CoxRefits
    ties: str
    censored_times: str
    by_marginal: bool = False
    partly: PartlyObserved | None = None
    reading: ExitReading | None = None
    marginal_start: Array | None = None

    @property
    def risk_sets(self) -> RiskSets:
        return self.partial_fit.observed.sets

    @property
    def has_ties(self) -> bool:
        return bool(self.risk_sets.risk_index.n_tied.max() > 1)

    @cached_property
    def fits(self) -> CoxFits:
        """The data at the estimate, as a batch of one."""
        if not self.by_marginal:
            return self.partial_fit.observed
        predictor = self.partial_fit.design.x @ self.estimate.theta[:, None]
        return MarginalFits(replace(self.risk_sets, efron=False), predictor, self.partly)

    def objective(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, its gradient and its information, for each row of theta."""
        samples = np.zeros(len(theta), np.intp)
        sets = self.fits.sets.part(samples)
        if self._marginal_fit is not None and self.by_marginal:
            return self._marginal_fit.objective(sets)(theta, np.arange(len(theta)))
        return sets.objective(self.partial_fit.design)(theta, np.arange(len(theta)))

    def unit_scores(self) -> Array:
        """Return the score of each row of the design, shape (n_design_rows, n_covariates)."""
        (sets, predictor), x = (self.fits.sets, self.fits.predictor), self.partial_fit.design.x
        if isinstance(self.fits, MarginalFits):
            return MarginalMartingales(self.fits, x).row_scores(x, 0)
        return sets.unit_scores(sets.risks(predictor), x, np.ones(len(sets.failing)))

    @cached_property
    def breslow_is_biased(self) -> bool:
        return self.has_ties and ties_bias_breslow(self.fits, self.partial_fit.design.x)

    @cached_property
    def baseline(self) -> Baseline:
        """Breslow's estimate, unless ties bias it and the user has left the rule to us."""
        exact = self.by_marginal or (self.ties == AUTO and self.breslow_is_biased)
        kind = MarginalBaseline if exact else PartialBaseline
        return kind(self.fits, self.partial_fit.design.x)

    @cached_property
    def few_clusters(self) -> FewClusters:
        return self.few_clusters_of(None)

    def few_clusters_of(self, stratum: int | None) -> FewClusters:
        """Return the correction whose intercept is the baseline of this stratum, or of them all.

        Taking off a stratum's mean covariates stands in for its own intercept.
        """
        assert self.clusters is not None
        x, strata, expected = (
            self.partial_fit.design.x,
            self.partial_fit.strata,
            self.row_information,
        )
        totals = by_cluster(strata, expected).clip(1e-300)
        means = by_cluster(strata, expected[:, None] * x) / totals[:, None]
        intercept = np.ones(len(x))
        if stratum is not None:
            intercept, means[stratum] = 1.0 * (strata == stratum), 0.0
        return FewClusters(np.column_stack([intercept, x - means[strata]]), expected, self.clusters)

    def coefficients(self, theta: Array) -> Array:
        return np.asarray(theta / self.covariates.spread)

    def centred(self, covariates: Array, strata: Array) -> Array:
        """Return the standardised covariates of any rows, less the mean of their stratum."""
        # A stratum with no units has no baseline either.
        centres = self.centres.take(strata, axis=0, mode="clip")
        return np.asarray(self.covariates.standardise(covariates) - centres)

    def _predictor(self, covariates: Array, strata: Array) -> Array:
        """Return x·coef of any rows, on the scale of their stratum's baseline."""
        return self.centred(covariates, strata) @ self.estimate.theta

    @cached_property
    def _cumulative_baseline(self) -> Array:
        return np.append(0.0, np.cumsum(self.baseline.steps))

    def cumulative_hazard(
        self, covariates: Array, times: Array, strata: Array | None = None
    ) -> Array:
        strata = np.zeros(len(times), np.intp) if strata is None else strata
        risk_index, baseline = self.risk_sets.risk_index, self._cumulative_baseline
        # A search is several times quicker for times that are in order.
        order, end = np.argsort(times), np.empty(len(times))
        end[order] = baseline[risk_index.failures_by(times[order], strata[order])]
        risks = np.exp(self._predictor(covariates, strata))
        return np.asarray((end - baseline[risk_index.origin_of(strata)]) * risks)

    @cached_property
    def cox_snell_residuals(self) -> Array:
        return self.cumulative_hazard(self.matrix, self.record.times, self.strata)

    def _by_record_row(
        self, read: Callable[[CoxMartingales | MarginalMartingales], Array]
    ) -> Array:
        """Read the martingales of the record's own rows, which the fit may have joined.

        The result is for one unit of each row. A row with no units gets NaN.
        """
        units, rows = self.record.repeated(self.record.weights)
        x, strata = self.matrix[rows], self.strata[rows]
        risk_index = RiskSetIndex(units.at_face_value(), strata, self.fits.sets.efron)
        sets, predictor = RiskSets.observed(risk_index, units.sampling), self._predictor(x, strata)
        fits = type(self.fits)(sets, predictor[:, None])
        values = read(_martingales_of(fits, x - x.mean(axis=0)))
        result = np.full((self.record.n_rows, *values.shape[1:]), np.nan)
        result[rows] = values
        return result

    def martingale_residuals(self) -> Array:
        weights = 1.0 if self.record.sampling is None else self.record.sampling
        return self._by_record_row(lambda fits: fits.residuals()[0]) / weights

    def schoenfeld_residuals(self) -> Array:
        return self._by_record_row(lambda fits: fits.schoenfeld())

    def score_residuals(self) -> Array:
        scores = self._by_record_row(lambda fits: fits.row_scores(fits.x, 0))
        return np.asarray(scores / self.covariates.spread)

    @cached_property
    def _marginal_fit(self) -> MarginalCox | None:
        partly = None if self.reading is None else self.reading.partly
        return MarginalCox(self.partial_fit, partly, self.marginal_start) if self.has_ties else None

    def with_sandwich(self) -> Self:
        """Add the robust covariance, if there are clusters or sampling weights."""
        if self.clusters is None:
            return self
        return replace(
            self, estimate=self.estimate.with_sandwich(self.unit_scores(), self.clusters)
        )

    def _at_marginal(self, marginal: MarginalCox) -> Self:
        partly = marginal.observed.partly
        objective = marginal.objective(marginal.observed.sets, partly)
        (value,), _, (information,) = objective(marginal.beta[None], np.zeros(1, np.intp))
        return replace(
            self,
            estimate=Estimate(
                marginal.beta, invert_information(information), self.estimate.unbounded
            ),
            log_likelihood=float(value),
            by_marginal=True,
            partly=partly,
            marginal_start=marginal.beta,
        )

    def _fits_of_other_readings(self) -> list[Self]:
        """Fit each meaning of the survivors' and the entrants' times that would move the curve."""
        if self.ties != AUTO or self.censored_times == EXACT or self._marginal_fit is None:
            return []
        return [
            self._at_marginal(MarginalCox(self.partial_fit, reading.partly, self.estimate.theta))
            for reading in other_readings(self._marginal_fit.observed, self.record, self.rows)
            if reading.shift > policy.MAX_BIAS_FROM_TIES
        ]

    @cached_property
    def readings(self) -> list[Self]:
        """The fit to the times as recorded, and to any other meanings that are left open."""
        others = self._fits_of_other_readings() if self.censored_times == AUTO else []
        return [self, *(other.with_sandwich() for other in others)]

    def without_bias_from_ties(self) -> Self:
        """Return the fit by the marginal likelihood, if Efron's rule is too far from it."""
        if (marginal := self._marginal_fit) is None:
            return self
        refuse_ties_in_small_strata(marginal)
        if self.censored_times == ROUNDED and (rounded := self._fits_of_other_readings()):
            exact = rounded[-1]
        elif rule_biases_coefficients(marginal, self.estimate):
            exact = self._at_marginal(marginal)
        else:
            return self
        return replace(exact, messages=self.messages + as_notes(_BY_MARGINAL))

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

    def readings_for_checks(self) -> Iterator[Self]:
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
        fits = self._scored_fit.observed if fits is None else fits
        return _martingales_of(fits.part(samples), self.x)

    def classical_martingales(self, transform: TimeTransform) -> Martingales:
        trend = transform(self.risk_sets.risk_index.times)
        time_basis = np.column_stack([np.ones(trend.size), trend])
        return _martingales_of(self.fits, self.x, time_basis, seen=0.0)

    def reweighted_martingales(self, factors: Array, rescaled: bool) -> Martingales:
        return self.martingales(self._scored_fit.reweighted(factors), slice(None), True, rescaled)
