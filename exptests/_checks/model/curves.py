"""The curves that a model check's plots draw, with their simultaneous bands.

There are two sorts. A cumulative sum of martingale residuals is a score whose f or g is an
indicator (Lin, Wei and Ying, 1993). A smooth effect, over time or over a covariate, is fitted by
one Newton step from the model.

`Curves` describes each as a `CurveRequest`, which can be evaluated on the data or on any resample,
and then turns requests into a `Curve` each. The bands come from refitted resamples, or with
clusters or sampling weights from multipliers. `ClusteredLifetimes` gives the probability and hazard
plots their bands in that second way.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from exptests._checks.model.added_terms import (
    DISTRIBUTION,
    FORM,
    INTERACTION,
    LINK,
    AddedTerm,
    term_products,
    term_values,
)
from exptests._checks.model.null_distribution import scorers_in_chunks
from exptests._design.matrix import Term, by_variables
from exptests._intervals.bands import (
    BinnedHazard,
    CumulativeHazard,
    Lifetimes,
    affordable_draws,
    bin_shares,
    envelope,
)
from exptests._models.fitted_model import TYPICAL_UNIT, FittedModel
from exptests._models.parametric.martingales import ParametricMartingales
from exptests._models.score_test import LEVEL, TRENDS, Scorer, Scorers
from exptests._numerics.batches import gaps
from exptests._pvalues.problem import Problem
from exptests._report.plots.style import time_label
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array
from exptests._work.host import cached_property
from exptests._work.seeds import BANDS

_MAX_POINTS = 500
# An effect over time is left out over this share of the failures at each end, where it is wild.
_TRIMMED_SHARE_OF_FAILURES = 0.04
# An effect over a covariate is left out over this share of the units at each end.
_TRIMMED_SHARE_OF_UNITS = 0.01
# A spline is on a log scale if the lower half of the units lie within this share of the range.
_MAX_MEDIAN_FOR_LOG_SCALE = 0.2
# Multipliers cannot estimate the spread of a handful of failures. So the band of a cumulative
# hazard leaves out at least this number and this share of the failures at each end.
_MIN_FAILURES_OUTSIDE_BAND, _MIN_SHARE_OUTSIDE_BAND = 15, 0.04

_RESIDUAL_SUM_LABEL = "Observed − expected failures"


@dataclass(frozen=True, eq=False)
class CurveAxes:
    """Where a curve is drawn, and what it is called. ``model`` is its value under the model."""

    x: Array
    title: str
    xlabel: str
    ylabel: str
    model: float | Array = 0.0
    steps: bool = True
    may_be_logarithmic: bool = True


class CurveRequest(NamedTuple):
    """A curve that is yet to be computed.

    Attributes
    ----------
    departure : the function from a batch's scorer to its curves less the model's value, shape
        (n_samples, n_points).
    rescaled : whether that scorer must be on rescaled time.
    n_coefficients : the number that a smooth curve has. A sum of residuals counts as one.
    """

    axes: CurveAxes
    departure: Callable[[Scorer], Array]
    rescaled: bool
    n_coefficients: int = 1


@dataclass(frozen=True, eq=False)
class Curve:
    """The data's curve, and the band that would hold it under the model, at the points of ``axes``.

    An ``approximate`` band holds its level only in large samples.
    """

    axes: CurveAxes
    observed: Array
    lower: Array
    upper: Array
    approximate: bool


@dataclass(frozen=True, eq=False)
class Curves:
    """The curves of one model check. ``checks`` is in the order of the result's table."""

    problem: Problem
    model: FittedModel
    terms: list[Term]
    checks: list[AddedTerm]

    @cached_property
    def _scorers(self) -> Scorers:
        return self.model.scorers(fine=True)

    def scorer(self, rescaled: bool) -> Scorer:
        """Return the data's scorer on one time scale, with enough steps for a plot."""
        return self._scorers[rescaled]

    @property
    def _needs_rescaled_time(self) -> bool:
        """Whether the model rules out calendar time, on which curves are otherwise drawn."""
        return not self.model.proportional_hazards

    # Bands.

    def with_bands(self, requests: list[CurveRequest], level: float) -> list[Curve]:
        """Compute the curves, each with a simultaneous band, from one set of null draws."""
        model, is_clustered = self.model, self.model.clusters is not None
        observed = [request.departure(self.scorer(request.rescaled)) for request in requests]
        source: Source[Array]
        if is_clustered:
            source = _MultiplierCurves(model, requests, np.hstack(observed))
        else:
            source = _RefittedCurves(model, requests)
        simulation = Simulation(np.asarray, source, None, self.problem.seed.child(BANDS))
        # More multipliers would reach into tails that they imitate poorly, and cover less.
        n_draws = affordable_draws(source, level, is_clustered or self.problem.costly_refits)
        draws = simulation.draw(n_draws, n_jobs=1, progress="auto")
        ends = np.cumsum([departure.size for departure in observed])
        draws_by_curve = np.split(draws, ends[:-1], axis=1)

        curves = []
        for request, departure, null in zip(requests, observed, draws_by_curve, strict=True):
            if is_clustered:
                null = null * self._few_clusters_factor(level, request.n_coefficients)
            axes = request.axes
            lower, upper = axes.model + np.array(envelope(departure, null, 0.0, level))
            curves.append(Curve(axes, axes.model + departure[0], lower, upper, is_clustered))
        return curves

    def _few_clusters_factor(self, level: float, n_coefficients: int) -> float:
        """Return the factor that widens the multipliers' curves to allow for few clusters.

        It is the correction of a robust standard error, times the root of Hotelling's quantile over
        the chi-square's. A curve with more coefficients than clusters has next to no limits.
        """
        correction, df = self.model.few_clusters.overall
        residual_df = max(df - n_coefficients + 1, 0.5)
        f_quantile = special.fdtri(n_coefficients, residual_df, level)
        hotelling = n_coefficients * df / residual_df * f_quantile
        chi_square = special.chdtri(n_coefficients, 1 - level)
        return float(min(correction * np.sqrt(hotelling / chi_square), 1e3))

    # The figure of the findings.

    def panels(self, max_panels: int, n_rejected: int) -> list[tuple[int, CurveRequest | None]]:
        """Choose the plots of the strongest checks, each with its row of the table.

        None stands for the probability plot. It leads, but for the plots of any rows that come
        before the distribution's and are among the ``n_rejected``.
        """
        categories = [check.category for check in self.checks]
        panels: list[tuple[int, CurveRequest | None]] = []
        for row, check in enumerate(self.checks):
            is_first = categories.index(check.category) == row
            requests = self._requests_for(check, is_first, is_rejected=row < n_rejected)
            panels += [(row, request) for request in requests]
            if len(panels) >= max_panels:
                break
        if DISTRIBUTION in categories:
            distribution_row = categories.index(DISTRIBUTION)
            n_before = sum(row < min(distribution_row, n_rejected) for row, _ in panels)
            panels.insert(min(n_before, max_panels - 1), (distribution_row, None))
        return panels[:max_panels]

    def _requests_for(
        self, check: AddedTerm, is_first: bool, is_rejected: bool
    ) -> list[CurveRequest]:
        """Return a check's curves. Only the first of its category gets residuals over time."""
        if check.category == DISTRIBUTION:
            return [self.residuals_over_time(None)] if is_first else []
        if check.category == LINK:
            return [self.residuals_by_predictor()]
        if check.category == FORM:
            return [self.effect_by_covariate(check.name)]
        if check.category == INTERACTION:
            return [self.residuals_by_covariate(check.name)]
        # A Weibull model's change of shape may not show in calendar time at all.
        rescaled = check.tests_shape and is_rejected
        requests = [self.effect_over_time(check.name, rescaled)]
        if is_first:
            requests.append(self.residuals_over_time(check.name, rescaled))
        return requests

    # Smooth effects.

    def effect_over_time(self, name: object, rescaled: bool = False) -> CurveRequest:
        """Request a covariate's coefficient as a smooth function of time."""
        model, column = self.model, self._column(name)
        rescaled = rescaled or self._needs_rescaled_time
        _, times, time_basis = self._time_points(_TRIMMED_SHARE_OF_FAILURES, rescaled)
        n_coefficients, roles = 1 + len(TRENDS), model.roles
        # Turns the standardised coefficients into this covariate's effect in each time's period.
        copies = roles.sums_of_steps[:, column] / model.spread
        to_effect = roles.acting[roles.period_at(times)] * copies

        def departure(scorer: Scorer) -> Array:
            scores = scorer.scores(scorer.fits.x[:, column, None, None], TRENDS)
            trend_coef, coef_change = scorer.one_step_estimate(scores)
            levels = coef_change[:, 0] @ to_effect.T * time_basis[:, LEVEL]
            trends = trend_coef[:, 0] @ time_basis[:, TRENDS].T / model.spread[column]
            return np.asarray(levels + trends)

        title = f"Effect of {self.model.label_for_life(column)} over time"
        ylabel, fitted = "Log hazard ratio, less the model's", np.zeros(times.size)
        if model.proportional_hazards:
            ylabel, fitted = "Log hazard ratio", to_effect @ (model.coef * model.spread)
        axes = CurveAxes(times, title, self._time_label(rescaled), ylabel, fitted, steps=False)
        return CurveRequest(axes, departure, rescaled, n_coefficients)

    def effect_by_covariate(self, name: object) -> CurveRequest:
        """Request a numeric covariate's effect, with a natural spline added to the model's."""
        model, (term, values) = self.model, self._numeric_term(name)
        same_variable = by_variables(self.terms).get(term.variables, [])
        columns = [column for other in same_variable for column in other.columns]
        distinct, first_row, rank = np.unique(values, return_index=True, return_inverse=True)
        shares = np.bincount(rank, model.counts) / model.counts.sum()
        trimmed = _TRIMMED_SHARE_OF_UNITS
        low, high = np.searchsorted(np.cumsum(shares), [trimmed, 1 - trimmed])
        shown = _thinned(np.arange(low, high + 1) if high - low > 1 else np.arange(distinct.size))
        spline = _spline_basis(distinct, shares, len(columns) + 2)
        spline = spline - spline.T @ shares
        in_model = model.x[first_row][:, columns][shown]

        def departure(scorer: Scorer) -> Array:
            scores = scorer.scores(spline[rank[scorer.fits.rows], None], [LEVEL])
            spline_coef, coef_change = scorer.one_step_estimate(scores)
            added = spline_coef[:, 0] @ spline[shown].T
            return np.asarray(added + coef_change[:, 0, columns] @ in_model.T)

        xlabel = term.name if term.width == 1 else ", ".join(sorted(term.variables))
        is_hazard_ratio = model.proportional_hazards
        axes = CurveAxes(
            x=distinct[shown],
            title=f"Effect of {xlabel}",
            xlabel=xlabel,
            ylabel="Log hazard ratio" if is_hazard_ratio else "Effect on the linear predictor",
            model=in_model @ (model.coef * model.spread)[columns],
            steps=False,
            # A logarithmic axis would bend a straight effect, and hide the shape to be judged.
            may_be_logarithmic=False,
        )
        return CurveRequest(axes, departure, self._needs_rescaled_time, spline.shape[1])

    # Cumulative sums of residuals.

    def residuals_over_time(self, name: object, rescaled: bool = False) -> CurveRequest:
        """Request a covariate's score process, or for None the observed less expected failures."""
        model, is_cox = self.model, self.model.distribution is None
        rescaled = rescaled or self._needs_rescaled_time
        shown, times, _ = self._time_points(0.0, rescaled)
        if name is not None:
            column = self._column(name)
            f = model.x[:, column, None] * model.spread[column]
            title, ylabel = (
                f"Residuals of {self.model.label_for_life(column)} over time",
                "Sum of residuals",
            )
        elif is_cox:
            raise ValueError(
                "covariate is needed for the Cox model, whose baseline fits the number of failures "
                f"at every time: name one, such as {self.model.label_for_life(0)!r}."
            )
        else:
            f = np.ones((len(model.x), 1))
            title, ylabel = "Residuals over time", _RESIDUAL_SUM_LABEL

        def score_process(scorer: Scorer) -> Array:
            return scorer.fits.process(f[scorer.fits.rows])[:, shown, 0]

        axes = CurveAxes(times, title, self._time_label(rescaled), ylabel, steps=is_cox)
        return CurveRequest(axes, score_process, rescaled)

    def residuals_by_covariate(self, name: object) -> CurveRequest:
        """Request the sum of residuals in the order of a column, a term, or a product "a:b"."""
        model, title = self.model, f"Residuals by {name}"
        if str(name) in self._columns:
            return self._residuals_by(model.values[:, self._column(name)], title, str(name))
        for term in self.terms:
            if term.name == name:
                if (values := term_values(term, model)) is None:
                    raise ValueError(
                        f"covariate={name!r} has no order to sum the residuals in: name a number."
                    )
                return self._residuals_by(values, title, ", ".join(sorted(term.variables)))
        tested_pairs = [check.terms for check in self.checks if check.category == INTERACTION]
        for pair in (*itertools.permutations(self.terms, 2), *tested_pairs):
            if AddedTerm(INTERACTION, pair).name == name:
                return self._residuals_by_product(pair, title)
        raise self._unknown_covariate(name)

    def residuals_by_predictor(self) -> CurveRequest:
        """Request the sum of residuals in the order of the linear predictor."""
        if not self.terms:
            raise ValueError("check has no covariates, and so no linear predictor to plot against.")
        model = self.model
        coef = model.reported_coef if model.roles.is_plain else model.coef * model.roles.of_location
        values = model.values @ coef
        return self._residuals_by(values, "Residuals by the linear predictor", "Linear predictor")

    def _residuals_by(self, values: Array, title: str, xlabel: str) -> CurveRequest:
        """Request the sum of the martingale residuals of the rows up to each of these values."""
        points = _thinned(np.unique(values))

        def sums(scorer: Scorer) -> Array:
            of_rows = values[scorer.fits.rows]
            order = np.argsort(of_rows, kind="stable")
            totals = np.pad(np.cumsum(scorer.fits.residuals()[:, order], axis=1), [(0, 0), (1, 0)])
            return totals[:, np.searchsorted(of_rows[order], points, side="right")]

        axes = CurveAxes(points, title, xlabel, _RESIDUAL_SUM_LABEL)
        return CurveRequest(axes, sums, self._needs_rescaled_time)

    def _residuals_by_product(self, pair: tuple[Term, ...], title: str) -> CurveRequest:
        """Request the sum of residuals by whichever product of two terms' columns fits worst."""

        def column_labels(term: Term) -> list[str]:
            if term.indicators is not None:
                return [f"one stratum of {term.name}"] * term.width
            return list(map(self.model.label_for_life, term.columns))

        products = term_products(pair, self.model.x)
        labels = [" × ".join(names) for names in itertools.product(*map(column_labels, pair))]
        worst = self._largest_score(products, [LEVEL])
        return self._residuals_by(products[:, worst], title, f"{labels[worst]}, standardised")

    # From the user's names to columns and axes.

    @cached_property
    def _columns(self) -> dict[str, int]:
        """The columns that act on the location, by label."""
        columns = np.flatnonzero(self.model.roles.of_location).tolist()
        return {self.model.label_for_life(column): column for column in columns}

    def _column(self, name: object) -> int:
        """Return the column with this label, or that of this term whose effect varies most."""
        if (column := self._columns.get(str(name))) is not None:
            return column
        for term in self.terms:
            if term.name == name:
                return term.columns[self._largest_score(self.model.x[:, term.columns], TRENDS)]
        raise self._unknown_covariate(name)

    def _numeric_term(self, name: object) -> tuple[Term, Array]:
        """Return the term of this name, or the first in the column of this name; and its values."""
        named = [term for term in self.terms if term.name == name]
        named += by_variables(self.terms).get(frozenset([str(name)]), [])
        if not named:
            raise self._unknown_covariate(name)
        values = term_values(named[0], self.model)
        if values is None or np.unique(values).size < 3:
            raise ValueError(
                f"covariate={name!r} has no curve to draw: name a number with three or more values."
            )
        return named[0], values

    def _unknown_covariate(self, name: object) -> ValueError:
        names = dict.fromkeys([*(term.name for term in self.terms), *self._columns])
        remedy = f"use one of {list(names)[:20]}" if names else "it has no covariates"
        return ValueError(f"covariate={name!r} is not in the model: {remedy}.")

    def _largest_score(self, f: Array, time_basis: list[int]) -> int:
        """Return the column of f with the largest chi-square against these functions of time."""
        scores = self.scorer(self._needs_rescaled_time).scores(f[..., None], time_basis)
        return int(np.argmax(np.sum(scores.components[0] ** 2, axis=-1)))

    def _time_points(self, trimmed: float, rescaled: bool) -> tuple[Array, Array, Array]:
        """Return the positions of the times to draw, those times, and the time basis there.

        A ``trimmed`` share of the failures is left out at each end.
        """
        times, share_failed, time_basis = self.scorer(rescaled).fits.time_points()
        first, last = np.searchsorted(share_failed, [trimmed, 1 - trimmed - 1e-9])
        shown = _thinned(np.arange(first, last + 1))
        return shown, times[shown], time_basis[shown]

    def _time_label(self, rescaled: bool) -> str:
        label = time_label(self.model.record)
        return f"{label}, rescaled to {TYPICAL_UNIT}" if rescaled and self.terms else label


def _thinned(values: Array) -> Array:
    """Return evenly spaced elements, with the first and the last, that are few enough to draw."""
    positions = np.linspace(0, values.size - 1, min(values.size, _MAX_POINTS))
    return np.asarray(values[np.rint(positions).astype(np.intp)])


def _spline_basis(distinct: Array, shares: Array, df: int) -> Array:
    """Return a natural cubic spline's basis at these sorted values, shape (n_values, n_columns).

    ``shares`` has each value's share of the units, and the knots are at the units' quantiles. The
    spline is on a log scale if the values crowd at their low end.
    """
    x, cumulative_share = distinct - distinct[0], np.cumsum(shares)
    quartile, median = np.searchsorted(cumulative_share, [0.25, 0.5])
    if x[median] < _MAX_MEDIAN_FOR_LOG_SCALE * x[-1]:
        x = np.log(x + x[max(quartile, 1)])
    knots = np.unique(x[np.searchsorted(cumulative_share, np.linspace(0.025, 0.975, df + 1))])
    if knots.size < min(x.size, df):
        # Ties have merged the knots, so they go by the distinct values instead.
        knots = np.quantile(x, np.linspace(0, 1, min(x.size, df + 1)))
    spline = CubicSpline(knots, np.eye(knots.size)[:, 1:], bc_type="natural")
    # Past the outer knots it goes on in a straight line.
    inside = x.clip(knots[0], knots[-1])
    return np.asarray(spline(inside) + (x - inside)[:, None] * spline(inside, 1))


# The null draws of the curves.


def _evaluate(requests: list[CurveRequest], chunks: Iterable[Scorers]) -> Array:
    """Return a row for each sample in the chunks, with all of its curves end to end."""
    return np.vstack(
        [
            np.hstack([request.departure(scorers[request.rescaled]) for request in requests])
            for scorers in chunks
        ]
    )


class _RefittedCurves(Source[Array]):
    """A source of curves, from resamples of the fitted model that are each refitted."""

    def __init__(self, model: FittedModel, requests: list[CurveRequest]) -> None:
        self._model, self._requests = model, requests
        self.width = model.source.width

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        fits = self._model.read_refits(self._model.source.refits(size, rng))
        chunks = scorers_in_chunks(self._model, fits, size, n_columns=0, fine=True)
        return _evaluate(self._requests, chunks)


class _MultiplierCurves(Source[Array]):
    """A source of curves, from random weights on the clusters.

    Each cluster's weight moves up or down by half, which moves the ``observed`` curves by half of
    their error. A draw is twice that move.
    """

    def __init__(self, model: FittedModel, requests: list[CurveRequest], observed: Array) -> None:
        self._model, self._requests, self._observed = model, requests, observed
        self.width = len(model.x)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        clusters = self._model.clusters
        assert clusters is not None
        multipliers = 0.5 + rng.integers(2, size=(size, clusters.max() + 1))
        reweighted = (
            Scorers(partial(self._model.reweighted_martingales, by_cluster[clusters]))
            for by_cluster in multipliers
        )
        return np.asarray(2 * (_evaluate(self._requests, reweighted) - self._observed))


# The hazard of clustered or weighted units.


class _HazardSteps(NamedTuple):
    """A parametric model's observed and expected failures, in steps of its cumulative hazard.

    ``ends`` has the model's cumulative hazard at the end of each step, which is the scale of age
    for these plots. Each array has the shape (n_samples, n_steps).
    """

    ends: Array
    observed: Array
    expected: Array

    @classmethod
    def of(cls, scorer: Scorer) -> "_HazardSteps":
        assert isinstance(scorer.fits, ParametricMartingales)
        return cls(*scorer.fits.steps())

    def cumulative_hazard(self) -> Array:
        """Return the data's cumulative hazard. Where no one is at risk, it follows the model."""
        is_at_risk = self.expected > 1e-9 * self.expected.max(axis=-1, keepdims=True)
        ratios = np.where(is_at_risk, self.observed / self.expected, 1.0)
        return np.asarray(np.cumsum(ratios * gaps(self.ends), axis=-1))


class ClusteredLifetimes(Lifetimes):
    """The hazard of clustered or weighted units, with bands from multipliers."""

    approximate = True

    def __init__(self, curves: Curves) -> None:
        self._curves, self.problem = curves, curves.problem
        self._rescaled = curves.model.checked_on_rescaled_time

    @cached_property
    def _steps(self) -> _HazardSteps:
        """The data's steps, as a batch of one sample."""
        return _HazardSteps.of(self._curves.scorer(self._rescaled))

    def _steps_reaching(self, shares: Array | list[float]) -> Array:
        """Return the first step by whose end each share of the expected failures is reached."""
        expected = self._steps.expected[0]
        return np.searchsorted(expected.cumsum() / expected.sum(), shares)

    def _with_band(
        self, hazard_ratios: Callable[[_HazardSteps], Array], level: float
    ) -> tuple[Array, Array, Array]:
        """Return the ratio of the data's hazard to the model's, and its lower and upper limits.

        The band is made on the root of that ratio, which has the steadiest spread.
        """

        def departure(scorer: Scorer) -> Array:
            return np.asarray(np.sqrt(hazard_ratios(_HazardSteps.of(scorer)).clip(0)) - 1)

        unlabelled = CurveAxes(np.empty(0), "", "", "", model=1.0)
        request = CurveRequest(unlabelled, departure, self._rescaled)
        (curve,) = self._curves.with_bands([request], level)
        return curve.observed**2, curve.lower.clip(0) ** 2, curve.upper**2

    def cumulative(self, level: float) -> CumulativeHazard:
        (ages,), (n_failures,), _ = self._steps
        (hazards,) = self._steps.cumulative_hazard()
        share_needed = _MIN_FAILURES_OUTSIDE_BAND / self.problem.record.n_failures
        trimmed = np.clip(share_needed, _MIN_SHARE_OUTSIDE_BAND, 0.3)
        first, last = self._steps_reaching([trimmed, 1 - trimmed])
        banded = slice(first, last + 1)

        def hazard_ratios(steps: _HazardSteps) -> Array:
            return np.asarray((steps.cumulative_hazard() / steps.ends)[:, banded])

        _, lower, upper = self._with_band(hazard_ratios, level)
        shown = (n_failures > 1e-9 * n_failures.max()) & (hazards > 0)
        points, x = (ages[shown], hazards[shown]), ages[banded]
        return CumulativeHazard(points, (x, x * upper), (x, x * lower), ages[shown][-1])

    def binned(self, level: float) -> BinnedHazard:
        shares = bin_shares(self.problem.record.n_failures // 3)
        last_steps = np.unique(self._steps_reaching(shares - 1e-9))

        def by_bin(by_step: Array) -> Array:
            return gaps(by_step.cumsum(axis=1)[:, last_steps])

        def hazard_ratios(steps: _HazardSteps) -> Array:
            return np.asarray(by_bin(steps.observed) / by_bin(steps.expected))

        edges = np.append(0.0, self._steps.ends[0, last_steps])
        return BinnedHazard(edges, *self._with_band(hazard_ratios, level))
