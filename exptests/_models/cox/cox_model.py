"""The fitted Cox model, with a baseline hazard in each stratum.

`fit_cox` maximises the partial likelihood, or says why it has no maximum. `CoxModel` holds that
fit, and turns to the marginal likelihood where ties call for it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from exptests._data.follow_up import Pieces
from exptests._data.rounding_step import EXACT, ROUNDED
from exptests._data.sample import Sample, failed
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes
from exptests._models.cox.baseline import Baseline, BreslowEstimator, MarginalBaseline
from exptests._models.cox.marginal_likelihood import MarginalCox, MarginalFits
from exptests._models.cox.martingales import CoxMartingales, MarginalMartingales
from exptests._models.cox.resamples import CoxFits, CoxRefits, SampledCohort, can_sample_survivors
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.cox.tied_times import (
    ExitReading,
    lost_power_messages,
    other_readings,
    refuse_ties_in_small_strata,
    refuse_unknown_exits,
    rule_biases_coefficients,
    tie_messages,
    ties_bias_breslow,
)
from exptests._models.fitted_model import (
    ExpectedFailures,
    FitBatch,
    FittedModel,
    Refits,
    TimeTransform,
)
from exptests._models.maximum_likelihood import (
    Estimate,
    FewClustersCorrection,
    find_maximum,
    invert_information,
)
from exptests._models.model_data import StandardisedCovariates
from exptests._models.score_test import LEVEL, OBSERVED_SHARE, Martingales
from exptests._numerics.batches import sum_by_cluster
from exptests._numerics.linear_algebra import WeightedCrossProducts, whitener
from exptests._numerics.optimisation import maximise
from exptests._recording.readings import AUTO
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property

_MARGINAL_ESTIMATES_NOTE = (
    "So many failures are tied that Efron's rule would bias the estimates, which therefore come "
    "from the exact marginal likelihood. To match other software, pass ties='efron'."
)
_RESIDUAL_TEST_NOTE = (
    "This test does not check proportional hazards: for that, use ModelCheck. Cox residuals "
    "depend on the times only through their ranks, so it says nothing of the baseline "
    "hazard's shape either."
)


def fit_cox(
    units: Sample,
    weights: Array | None,
    covariates: StandardisedCovariates,
    strata: Array,
    efron: bool,
) -> tuple[CoxRefits, Estimate, Array]:
    """Return the fit by the partial likelihood, its estimate, and the strata's mean covariates."""
    if (columns := covariates.columns).size == 0:
        raise FitError(
            "model='cox' needs covariates: without them it has no coefficient to estimate, and "
            "nothing to test. Use a parametric model."
        )
    # Each baseline absorbs its stratum's mean, and sums of risks of one size lose fewer digits.
    sums = np.column_stack([np.bincount(strata, column) for column in covariates.x.T])
    stratum_means = sums / np.bincount(strata).clip(1)[:, None]
    design = WeightedCrossProducts(covariates.x - stratum_means[strata])
    if (constant := design.x.std(axis=0) < 1e-8).any():
        raise FitError(
            f"Column {columns[constant.argmax()]!r} is constant within every stratum, "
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
    return CoxRefits(sets, design, strata, beta), estimate, stratum_means


def _martingales_of(
    fits: CoxFits, x: Array, time_basis: Array | None = None, observed_share: float = OBSERVED_SHARE
) -> CoxMartingales | MarginalMartingales:
    if isinstance(fits, MarginalFits):
        return MarginalMartingales(fits, x, time_basis, observed_share)
    return CoxMartingales(fits, x, time_basis, observed_share)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxModel(FittedModel):
    """A fitted Cox model.

    The reported estimate maximises the partial likelihood, or the marginal likelihood if ties would
    bias that. The checks use the marginal likelihood whenever there are ties.

    Attributes
    ----------
    covariates : the standardised design, before each stratum's mean is subtracted.
    stratum_means : those means, shape (n_strata, n_covariates).
    partial_fit : the fit by the partial likelihood.
    ties, censored_times : the rule that the user asked for, and what a survivor's time means.
    reported_marginal_fit : the fit by the marginal likelihood, if its estimate is the one reported.
    reading : how the checks read the times of censoring and entry, if not as recorded.
    known_marginal_fit : a marginal fit that is already made. It is used again if its reading is
        that of the checks, and is otherwise where their fit starts.
    """

    strata: Array
    covariates: StandardisedCovariates
    stratum_means: Array
    partial_fit: CoxRefits
    ties: str
    censored_times: str
    reported_marginal_fit: MarginalCox | None = None
    reading: ExitReading | None = None
    known_marginal_fit: MarginalCox | None = None

    @property
    def _risk_sets(self) -> RiskSets:
        return self.partial_fit.observed.sets

    @property
    def _centred_x(self) -> Array:
        """The standardised design, less the mean of each row's stratum."""
        return self.partial_fit.design.x

    @property
    def has_ties(self) -> bool:
        return bool(self._risk_sets.risk_index.n_tied.max() > 1)

    # The reported estimate.

    @property
    def is_marginal(self) -> bool:
        return self.reported_marginal_fit is not None

    @property
    def fits(self) -> CoxFits:
        """The data at the reported estimate, as a batch of one."""
        return (self.reported_marginal_fit or self.partial_fit).observed

    def coefficients(self, theta: Array) -> Array:
        return np.asarray(theta / self.covariates.spread)

    def objective(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, its gradient and its information, for each row of theta."""
        if self.reported_marginal_fit is not None:
            return self.reported_marginal_fit.objective(theta)
        copies = self._risk_sets.part(np.zeros(len(theta), np.intp))
        return copies.objective(self.partial_fit.design)(theta, np.arange(len(theta)))

    def unit_scores(self) -> Array:
        """Return the score of each row of the design, shape (n_design_rows, n_covariates)."""
        fits, x = self.fits, self._centred_x
        if isinstance(fits, MarginalFits):
            return MarginalMartingales(fits, x).row_scores(x, LEVEL)
        sets = fits.sets
        return sets.unit_scores(sets.risks(fits.predictor), x, np.ones(len(sets.failing)))

    def with_sandwich(self) -> Self:
        """Add the robust covariance, if there are clusters or sampling weights."""
        if self.clusters is None:
            return self
        estimate = self.estimate.with_sandwich(self.unit_scores(), self.clusters)
        return replace(self, estimate=estimate)

    @cached_property
    def few_clusters(self) -> FewClustersCorrection:
        return self.few_clusters_of(None)

    def few_clusters_of(self, stratum: int | None) -> FewClustersCorrection:
        """Return the correction whose intercept is the baseline of this stratum, or of them all.

        Subtracting a stratum's mean covariates stands in for giving it an intercept.
        """
        assert self.clusters is not None
        x, strata, expected = self._centred_x, self.partial_fit.strata, self.row_information
        totals = sum_by_cluster(strata, expected).clip(1e-300)
        means = sum_by_cluster(strata, expected[:, None] * x) / totals[:, None]
        intercept = np.ones(len(x))
        if stratum is not None:
            intercept, means[stratum] = 1.0 * (strata == stratum), 0.0
        return FewClustersCorrection(
            np.column_stack([intercept, x - means[strata]]), expected, self.clusters
        )

    # Ties.

    @cached_property
    def _marginal_fit(self) -> MarginalCox | None:
        """The marginal fit under the checks' reading of the times, or None without ties."""
        if not self.has_ties:
            return None
        partly = None if self.reading is None else self.reading.partly
        if (known := self.known_marginal_fit) is None:
            return MarginalCox(self.partial_fit, partly)
        if known.observed.partly is partly:
            return known
        return MarginalCox(self.partial_fit, partly, known.beta)

    def without_bias_from_ties(self) -> Self:
        """Return the model at its marginal estimate, if Efron's is too far from that."""
        if (marginal := self._marginal_fit) is None:
            return self
        refuse_ties_in_small_strata(marginal)
        if self.censored_times == ROUNDED and (rounded := self._under_other_readings()):
            unbiased = rounded[-1]
        elif rule_biases_coefficients(marginal, self.estimate):
            unbiased = self._at_marginal(marginal)
        else:
            return replace(self, known_marginal_fit=marginal)
        return replace(unbiased, messages=self.messages + as_notes(_MARGINAL_ESTIMATES_NOTE))

    def _at_marginal(self, marginal: MarginalCox) -> Self:
        """Return the model that reports this marginal fit as its estimate."""
        (value,), _, (information,) = marginal.objective(marginal.beta[None])
        estimate = Estimate(marginal.beta, invert_information(information), self.estimate.unbounded)
        return replace(
            self,
            estimate=estimate,
            log_likelihood=float(value),
            reported_marginal_fit=marginal,
            known_marginal_fit=marginal,
        )

    def _under_other_readings(self) -> list[Self]:
        """Fit each reading of the times of censoring and entry that would move the baseline."""
        if self.ties != AUTO or self.censored_times == EXACT or self._marginal_fit is None:
            return []
        # The bound of a group with no failure rests on its own exposure, however small that is.
        min_shift = 0.0 if self.estimate.unbounded else policy.MAX_BIAS_FROM_TIES
        return [
            self._at_marginal(MarginalCox(self.partial_fit, reading.partly, self.estimate.theta))
            for reading in other_readings(self._marginal_fit.observed, self, min_shift)
        ]

    @cached_property
    def readings(self) -> list[Self]:
        """The fit to the times as recorded, and to any other readings that the user left open."""
        others = self._under_other_readings() if self.censored_times == AUTO else []
        return [self, *(other.with_sandwich() for other in others)]

    # Hazards and residuals.

    @cached_property
    def _breslow(self) -> BreslowEstimator:
        units = self._risk_sets.risk_index.sample
        return BreslowEstimator(
            units.times,
            failed(units),
            risk_score=np.exp(self.fits.predictor[:, 0]),
            x=self._centred_x,
            entry=units.entry,
            strata=self.partial_fit.strata,
            weights=self._risk_sets.weights,
        )

    @cached_property
    def breslow_is_biased(self) -> bool:
        return self.has_ties and ties_bias_breslow(self._breslow, self._risk_sets.risk_index)

    @property
    def _has_marginal_baseline(self) -> bool:
        return self.is_marginal or (self.ties == AUTO and self.breslow_is_biased)

    @property
    def has_efron_baseline(self) -> bool:
        return self.pieces is not None and self._risk_sets.efron

    @cached_property
    def baseline(self) -> Baseline:
        """Breslow's estimate, unless ties bias it and the user has not chosen a rule for them."""
        if self._has_marginal_baseline:
            return MarginalBaseline(self.fits, self._centred_x, self._breslow)
        return self._breslow.under_efron_rule() if self.has_efron_baseline else self._breslow

    @cached_property
    def _cumulative_baseline(self) -> Array:
        """The running sum of the baseline's steps through all strata, shape (n_failures + 1,)."""
        if self._has_marginal_baseline or self.has_efron_baseline:
            return np.append(0.0, np.cumsum(self.baseline.steps))
        return self.partial_fit.baseline

    def centred(self, covariates: Array, strata: Array) -> Array:
        """Return the standardised covariates of any rows, less the mean of their stratum."""
        # A stratum with no units has no baseline either, so any mean will do for it.
        means = self.stratum_means.take(strata, axis=0, mode="clip")
        return np.asarray(self.covariates.standardise(covariates) - means)

    def _predictor(self, covariates: Array, strata: Array) -> Array:
        """Return x·coef of any rows, on the scale of their stratum's baseline."""
        return self.centred(covariates, strata) @ self.estimate.theta

    def cumulative_hazard(
        self, covariates: Array, times: Array, strata: Array | None = None
    ) -> Array:
        strata = np.zeros(len(times), np.intp) if strata is None else strata
        risk_index, baseline = self._risk_sets.risk_index, self._cumulative_baseline
        # A search is several times quicker for times that are in order.
        order, total = np.argsort(times), np.zeros(len(times))
        at_start = baseline[risk_index.origin_of(strata)]
        for acting, end in zip(self.roles.acting, [*self.roles.cuts, np.inf], strict=True):
            at_end = np.empty(len(times))
            at_end[order] = baseline[
                risk_index.next_failure(times[order].clip(max=end), strata[order])
            ]
            total += (at_end - at_start) * np.exp(self._predictor(covariates * acting, strata))
            at_start = at_end
        return total

    @cached_property
    def cox_snell_residuals(self) -> Array:
        return self.cumulative_hazard(self.matrix, self.record.times, self.strata)

    def _by_record_row(
        self, residuals: Callable[[CoxMartingales | MarginalMartingales], Array]
    ) -> Array:
        """Compute residuals for the record's own rows, which the fit may have joined or split.

        The result is for one unit of each row, over all its periods. A row with no units gets NaN.
        """
        units, rows = self.record.repeated(self.record.units_per_row)
        pieces = Pieces.of(units, self.roles.cuts)
        units, strata = pieces.as_record(units, self.roles.cuts), self.strata[rows][pieces.row]
        x = self.matrix[rows][pieces.row] * self.roles.acting[pieces.period]
        risk_index = RiskSetIndex(units.at_face_value(), strata, self.fits.sets.efron)
        sets = RiskSets.observed(risk_index, units.sampling_weights)
        fits = type(self.fits)(sets, self._predictor(x, strata)[:, None])
        values = residuals(_martingales_of(fits, x - x.mean(axis=0)))
        # A piece that goes on has no failure, and so no Schoenfeld residual.
        values[~pieces.is_last] = np.nan_to_num(values[~pieces.is_last])
        result = np.full((self.record.n_rows, *values.shape[1:]), np.nan)
        result[rows] = np.add.reduceat(values, np.flatnonzero(pieces.is_first))
        return result

    def martingale_residuals(self) -> Array:
        weights = 1.0 if self.record.sampling_weights is None else self.record.sampling_weights
        return self._by_record_row(lambda fits: fits.residuals()[0]) / weights

    def schoenfeld_residuals(self) -> Array:
        return self._by_record_row(lambda fits: fits.schoenfeld())

    def score_residuals(self) -> Array:
        scores = self._by_record_row(lambda fits: fits.row_scores(fits.x, LEVEL))
        return np.asarray(scores / self.covariates.spread)

    # What the checks need.

    @property
    def _checked_fit(self) -> CoxRefits | MarginalCox:
        """The fit at which the scores are taken."""
        return self._marginal_fit or self.partial_fit

    @property
    def coef(self) -> Array:
        return self.coefficients(self._checked_fit.beta)

    @cached_property
    def source(self) -> CoxRefits | MarginalCox | SampledCohort:
        if can_sample_survivors(self.partial_fit):
            return SampledCohort(self.partial_fit)
        return self._checked_fit

    def expected_failures(self) -> ExpectedFailures | None:
        return self.partial_fit.expected_failures()

    def residual_test_messages(self, exits_are_exact: bool) -> Messages:
        messages = as_notes(_RESIDUAL_TEST_NOTE) + lost_power_messages(self._risk_sets.risk_index)
        if (marginal := self._marginal_fit) is None:
            return messages
        if not exits_are_exact:
            refuse_unknown_exits(marginal, self)
        return messages + self.score_messages()

    def readings_for_checks(self) -> Iterator[Self]:
        if (marginal := self._marginal_fit) is not None:
            for reading in other_readings(marginal.observed, self, policy.MIN_SHIFT_OF_READING):
                yield replace(self, reading=reading, known_marginal_fit=marginal)

    def score_messages(self) -> Messages:
        if (marginal := self._marginal_fit) is None:
            return ()
        reported, covariance = self.estimate.delta(self.named_parameters)
        marginal_coef = self.named_parameters(marginal.beta)
        biased = np.abs(marginal_coef - reported) > np.sqrt(np.diag(covariance))
        biased &= not (self.estimate.unbounded or self.is_marginal)
        unbiased_coef = dict(zip(self.columns[biased], marginal_coef[biased], strict=True))
        return tie_messages(marginal, self._risk_sets.efron, unbiased_coef, self.reading)

    def read_refits(self, refits: Refits) -> CoxFits:
        assert isinstance(refits, CoxFits)
        return refits

    def martingales(
        self, fits: FitBatch | None, samples: slice, fine: bool, rescaled: bool
    ) -> Martingales:
        fits = self._checked_fit.observed if fits is None else fits
        assert isinstance(fits, CoxFits)
        return _martingales_of(fits.part(samples), self.x)

    def classical_martingales(self, transform: TimeTransform) -> Martingales:
        trend = transform(self._risk_sets.risk_index.times)
        time_basis = np.column_stack([np.ones(trend.size), trend])
        return _martingales_of(self.fits, self.x, time_basis, observed_share=0.0)

    def reweighted_martingales(self, factors: Array, rescaled: bool) -> Martingales:
        return self.martingales(self._checked_fit.reweighted(factors), slice(None), True, rescaled)
