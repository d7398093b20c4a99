"""The fitted parametric model.

`ParametricModel` has the estimates, hazards and residuals. Its two subclasses, for exact and for
grouped times, differ in how they are resampled and how their failures enter the scores.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from exptests._data.censoring import at_risk
from exptests._data.sample import CountedSample, Sample, follow_up
from exptests._distributions.base import Hazard, LifetimeDistribution
from exptests._models.fitted_model import (
    ExpectedFailures,
    FitBatch,
    FittedModel,
    Refits,
    TimeTransform,
    lifetime_bounds,
    spread_evenly,
)
from exptests._models.maximum_likelihood import FewClustersCorrection
from exptests._models.model_data import has_rare_failures
from exptests._models.parametric.fixed_parameters import has_known_form
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.parametric.likelihood import (
    ParametricLikelihood,
    chain_to_theta,
    parameter_designs,
    with_intercept,
)
from exptests._models.parametric.martingales import (
    N_STEPS,
    ParametricMartingales,
    ResidualPaths,
    ReweightedMartingales,
    ScoredCovariates,
)
from exptests._models.parametric.resamples import (
    ExactFits,
    ExactRefits,
    RareResamples,
    ResamplesFromFit,
)
from exptests._models.score_test import Martingales, Scorer
from exptests._numerics.batches import farthest_points
from exptests._numerics.linear_algebra import whitener
from exptests._recording.grouped_data import (
    GroupedBatch,
    GroupedFits,
    GroupedTable,
    group_rows,
    merge_identical_rows,
    truncated_quantiles,
)
from exptests._recording.rounding import Timestamps
from exptests._recording.table_reading import read_unrounded_table
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property
from exptests._work.seeds import REFERENCE, Seed

# The steps of the time basis for a plot, and for the classical test of proportional hazards.
_N_FINE_STEPS, _N_CLASSICAL_STEPS = 4 * N_STEPS, 8 * N_STEPS
# The number of simulated failures that stand for those which a grouped fit expects.
_N_SIMULATED_FAILURES = 20_000
# An exact failure among them is given an interval of this width, as a share of its residual.
_MIN_RELATIVE_WIDTH = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricModel(FittedModel):
    """A fitted parametric model. Any search of its ``likelihood`` starts at the estimate."""

    likelihood: ParametricLikelihood

    @property
    def distribution(self) -> LifetimeDistribution:
        return self.likelihood.distribution

    @property
    def fixed(self) -> Mapping[str, float]:
        return self.likelihood.fixed

    @property
    def fits_only_location(self) -> bool:
        """Whether the location is fitted, and no other parameter or coefficient."""
        is_rest_known = has_known_form(self.distribution, self.labels, self.fixed)
        return is_rest_known and self.distribution.location not in self.fixed

    @cached_property
    def has_free_intercept(self) -> bool:
        """Whether the intercept can move alone. It cannot if a scale is fixed."""
        not_fixed = self.estimate.not_fixed
        return not_fixed is None or bool(np.isclose(not_fixed[0, 0], 1))

    def coefficients(self, theta: Array) -> Array:
        return self.likelihood.coefficients(theta)

    def named_parameters(self, theta: Array) -> Array:
        named, n_columns = self.likelihood.to_named(theta), self.columns.size
        named[..., :n_columns] = self.roles.by_period(named[..., :n_columns])
        return named

    @cached_property
    def few_clusters(self) -> FewClustersCorrection:
        assert self.clusters is not None
        x, acts_on = self.likelihood.covariates.x, self.likelihood.acts_on
        design = with_intercept(x)
        if acts_on is None:
            return FewClustersCorrection(design, self.row_information, self.clusters)
        # Each parameter is taken as a regression of its own, on the same rows and clusters.
        n_working = len(self.distribution.parameters)
        moved, factors = parameter_designs(design, acts_on, n_working)
        stacked = np.vstack([factors * (moved == i) for i in range(n_working)])
        expected, clusters = (np.tile(v, n_working) for v in (self.row_information, self.clusters))
        return FewClustersCorrection(stacked, expected, clusters)

    def hazard_of(self, covariates: Array) -> Hazard:
        x = self.likelihood.covariates.standardise(covariates)
        return self.likelihood.hazard(self.estimate.theta[None], x).first_sample()

    def cumulative_hazard(self, covariates: Array, times: Array) -> Array:
        return self.hazard_of(covariates).cumulative(times)

    def martingale_residuals(self) -> Array:
        entered = self.cumulative_hazard(self.matrix, self.record.start)
        return np.asarray(self.record.events - (self.cox_snell_residuals - entered).clip(0))

    def schoenfeld_residuals(self) -> Array:
        residuals, period = np.empty(self.matrix.shape), self.roles.period_at(self.record.times)
        for number, acting in enumerate(self.roles.acting):
            residuals[period == number] = self._less_mean_at_risk(self.matrix * acting)[
                period == number
            ]
        return residuals

    def _less_mean_at_risk(self, covariates: Array) -> Array:
        """Return each row's covariates less their mean over the risk set at its time."""
        record, used = self.record, self.record.units_per_row > 0
        centred = covariates - covariates[used].mean(axis=0)
        x = np.nan_to_num(centred)
        predictor = x @ self.coef
        risks = record.units_per_row * np.exp((predictor - predictor[used].max()).clip(max=0))
        if record.sampling_weights is not None:
            risks *= record.sampling_weights
        # A unit that failed as it entered, as rounding allows, was at risk then.
        entry = np.minimum(record.start, np.nextafter(record.times, -np.inf))
        total, *sums = (
            at_risk(CountedSample(record.times, None, entry, counts=risks * column), record.times)
            for column in (1.0, *x.T)
        )
        return np.asarray(centred - np.transpose(sums / total))

    def score_residuals(self) -> Array:
        record, x = self.record, self.likelihood.covariates.standardise(self.matrix)
        weights = (
            np.ones(record.n_rows) if record.sampling_weights is None else record.sampling_weights
        )
        lower, upper = lifetime_bounds(record)
        table = GroupedTable(np.arange(record.n_rows), record.start, lower, upper, weights)
        return self.likelihood.row_scores(self.estimate.theta, table, x)

    @property
    @abstractmethod
    def tabulated(self) -> GroupedFit:
        """The same fit, with its data as a table in which like units share a row.

        It is for simple samples, and need not have any sampling weights.
        """

    @cached_property
    def gain_over_simpler(self) -> float:
        """The rise in log-likelihood over the simpler distribution that this one extends."""
        search = self.tabulated.at_estimate.search(self.tabulated.fitted.batch)
        highest = search.objective(self.estimate.theta[None], np.zeros(1, np.intp))[0][0]
        _, _, (of_simpler,) = search.simpler_fit
        return float(highest - of_simpler)

    def _scores_at(self, rows: Array, residuals: Array, event: float) -> Array:
        """Return the free parameters' scores, for these rows of the design and these residuals.

        They are those of the log density if ``event`` is 1, and of the log survival if it is 0.
        """
        hazard = self.likelihood.hazard(self.estimate.theta[None])
        working = hazard.first_sample().for_patterns(rows).working
        u = self.distribution.inverse_cumulative_hazard(residuals, *working)
        derivatives = self.distribution.loglik_derivatives(u, np.full(u.size, event), *working)
        design = with_intercept(self.likelihood.covariates.x[rows])
        by_working = np.column_stack(derivatives.scores(event))
        scores = chain_to_theta(by_working, design, self.likelihood.acts_on)
        return np.asarray(scores @ self.estimate.free_directions)

    @property
    @abstractmethod
    def _observed(self) -> ResidualPaths:
        """The data at the estimate, as a batch of one."""

    def martingales(
        self, fits: FitBatch | None, samples: slice, fine: bool, rescaled: bool
    ) -> ParametricMartingales:
        paths = self._observed if fits is None else fits
        assert isinstance(paths, ResidualPaths)
        n_steps = _N_FINE_STEPS if fine else N_STEPS
        return ParametricMartingales(paths.part(samples), self._covariates, rescaled, n_steps)

    @cached_property
    def _covariates(self) -> ScoredCovariates:
        """The design as the martingales take it, with its rows grouped by their parameters."""
        fixed: tuple[int, ...] = ()
        if (not_fixed := self.estimate.not_fixed) is not None:
            # An ancillary parameter is fitted if it can move while those before it stay.
            first = 1 + self.columns.size
            pivots = np.diag(whitener(not_fixed[first:, first:], np.ones(len(not_fixed) - first)))
            fixed = tuple(1 + np.flatnonzero(pivots == 0))
        if (acts_on := self.likelihood.acts_on) is None:
            return ScoredCovariates(self.x, fixed=fixed)
        working = self.hazard_of(self.values).working
        # A predictor that multiplies the hazard or rescales time leaves the scores' forms alike.
        if self.proportional_hazards or self.accelerated_time:
            working = working[1:]
        points = np.column_stack(np.broadcast_arrays(*working, self.counts)[:-1])
        groups = farthest_points(points, policy.MAX_GROUPS_IN_SCORES, min_distance=1e-9)[1]
        return ScoredCovariates(self.x, acts_on, groups, fixed)

    def classical_martingales(self, transform: TimeTransform) -> Martingales:
        return ParametricMartingales(
            self._observed,
            self._covariates,
            rescaled=False,
            n_steps=_N_CLASSICAL_STEPS,
            transform=transform,
            observed_share=0.0,
        )

    @cached_property
    def _influences(self) -> dict[bool, tuple[ParametricMartingales, Array]]:
        """A cache of the data's martingales and each row's influence, for each scale of time."""
        return {}

    def reweighted_martingales(self, factors: Array, rescaled: bool) -> Martingales:
        if rescaled not in self._influences:
            fits = self.martingales(None, slice(None), fine=True, rescaled=rescaled)
            self._influences[rescaled] = fits, Scorer(fits, fits.fitted).influences()
        return ReweightedMartingales(*self._influences[rescaled], factors)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactTimesModel(ParametricModel):
    """A parametric model of exact times.

    ``data`` has the lifetime of each row of the design, and ``fits`` is a batch of one.
    """

    data: Sample
    fits: ExactFits

    @cached_property
    def source(self) -> ExactRefits | RareResamples:
        if self.record.is_simple_sample and has_rare_failures(self.data.n_obs, self.data.n_events):
            return RareResamples(self.tabulated, f"refits of the {self.name} model")
        return ExactRefits(self.likelihood, self.data)

    @cached_property
    def _observed(self) -> ResidualPaths:
        return ResidualPaths.of_exact(self.fits)

    @cached_property
    def _patterns(self) -> tuple[Array, Array]:
        """One design row with each distinct set of covariates, and each row's set."""
        return group_rows(self.counts, *self.values.T)

    @cached_property
    def tabulated(self) -> GroupedFit:
        first, pattern = self._patterns
        table = merge_identical_rows(
            replace(GroupedTable.of_sample(self.data, self.counts), pattern=pattern)
        )
        likelihood = self.likelihood.select(first)
        fitted = GroupedFits(
            GroupedBatch.of_table(table), likelihood.hazard(likelihood.start[None])
        )
        return GroupedFit(
            likelihood, self.estimate, read_unrounded_table(table), table, fitted, 1.0
        )

    def read_refits(self, refits: Refits) -> ResidualPaths:
        if isinstance(refits, ExactFits):
            return ResidualPaths.of_exact(refits)
        assert isinstance(refits, GroupedFits)
        assert isinstance(self.source, RareResamples)
        return ResidualPaths.of_grouped(refits, self._patterns[0][self.source.patterns])

    def expected_failures(self) -> ExpectedFailures:
        expected = follow_up(self.sample)
        units, shares = spread_evenly(expected)
        residuals = self.sample.times[units] - shares * expected[units]
        # A failure's score is the gradient of its log hazard: log density less log survival.
        density, survival = (self._scores_at(units, residuals, event) for event in (1.0, 0.0))
        return ExpectedFailures(residuals, density - survival)


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedTimesModel(ParametricModel):
    """A parametric model of rounded or inspected times, or of a table with many like survivors."""

    grouped: GroupedFit

    @cached_property
    def source(self) -> ResamplesFromFit:
        return ResamplesFromFit(self.grouped, f"refits of the {self.name} model")

    @cached_property
    def _observed(self) -> ResidualPaths:
        return ResidualPaths.of_grouped(self.grouped.fitted)

    @property
    def tabulated(self) -> GroupedFit:
        return self.grouped

    def read_refits(self, refits: Refits) -> ResidualPaths:
        assert isinstance(refits, GroupedFits)
        return ResidualPaths.of_grouped(refits, self.source.patterns)

    def expected_failures(self) -> ExpectedFailures | None:
        fit = self.grouped
        if isinstance(fit.scheme, Timestamps):  # Successive gaps are rounded together.
            return None
        # Only draws tell how the scheme records failures. With a fixed seed, the limit depends on
        # the data alone.
        rng = Seed(0).generator(REFERENCE)
        n_failures = min(self.sample.n_events, _N_SIMULATED_FAILURES // 10)
        n_resamples = _N_SIMULATED_FAILURES // n_failures
        cells = ResamplesFromFit(fit, "", n_failures).failures(n_resamples, rng)
        hazard = fit.hazard.for_patterns(cells.pattern)
        upper = hazard.cumulative(cells.upper)
        lower = np.minimum(hazard.cumulative(cells.lower), upper * (1 - _MIN_RELATIVE_WIDTH))
        # The mean gradient of the log hazard is that of the cumulative hazard, over the width.
        start, end = (self._scores_at(cells.pattern, ends, 0.0) for ends in (lower, upper))
        scores = (np.where(lower[:, None] > 0, start, 0.0) - end) / (upper - lower)[:, None]
        if not np.isfinite(scores).all():
            return None
        residuals = truncated_quantiles(lower, upper, rng.random(upper.size))
        return ExpectedFailures(residuals, scores, intervals=(lower, upper))
