"""The curves that a model check draws, with bands from refits.

The sums of residuals are Lin, Wei and Ying's (1993): scores whose f or g is an indicator.

The lifetimes of clustered or weighted units, with bands from multipliers.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from exptests._checks.model import added_terms as kind
from exptests._checks.model.added_terms import AddedTerm, term_products, term_values
from exptests._checks.model.null_distribution import in_parts
from exptests._checks.model.plots import Curve, CurveAxes
from exptests._data.censoring import AS_DRAWN
from exptests._data.sample import Sample
from exptests._design.matrix import Term, by_variables
from exptests._intervals.bands import (
    Binned,
    Cumulative,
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
from exptests._work.seeds import BANDS

_MOST_POINTS = 500
# A fitted curve is left out over this share of the failures at each end, where it is wild.
_UNSURE = 0.04
# The curve in a covariate is left out over this share of the units at each end.
_SPARSE_END = 0.01
# Values crowd if half of the units lie in this share of their range.
_CROWDED = 0.2
_SUMMED = "Observed − expected failures"


class CurveRequest(NamedTuple):
    """A curve to draw, with its axes.

    ``values`` gives the curve of each sample in a batch, less the model's value.
    """

    frame: CurveAxes
    values: Callable[[Scorer], Array]
    rescaled: bool
    # The number of coefficients of a fitted curve. A sum of residuals counts as one.
    size: int = 1


def _thinned(positions: Array) -> Array:
    picks = np.linspace(0, positions.size - 1, min(positions.size, _MOST_POINTS))
    return np.asarray(positions[np.rint(picks).astype(np.intp)])


def _spline_basis(distinct: Array, shares: Array, df: int) -> Array:
    """Return a natural cubic spline at these sorted values, with knots at the units' quantiles.

    It is on a log scale if the values crowd at their low end. Its shape is (n_values, n_columns).
    """
    x, low = distinct - distinct[0], np.searchsorted(np.cumsum(shares), [0.25, 0.5])
    if x[low[1]] < _CROWDED * x[-1]:
        x = np.log(x + x[max(low[0], 1)])
    knots = np.unique(x[np.searchsorted(np.cumsum(shares), np.linspace(0.025, 0.975, df + 1))])
    if knots.size < min(x.size, df):
        # Ties have merged the knots, so they go by the distinct values instead.
        knots = np.quantile(x, np.linspace(0, 1, min(x.size, df + 1)))
    spline = CubicSpline(knots, np.eye(knots.size)[:, 1:], bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    return np.asarray(spline(inside) + (x - inside)[:, None] * spline(inside, 1))


def _curves_of(parts: Iterable[Scorers], wanted: list[CurveRequest]) -> Array:
    return np.vstack([np.hstack([w.values(own[w.rescaled]) for w in wanted]) for own in parts])


class _CurvesOfRefits(Source):
    def __init__(self, model: FittedModel, wanted: list[CurveRequest]) -> None:
        self._model, self._wanted, self.width = model, wanted, model.source.width

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        model = self._model
        fits = model.read_refits(model.source.refits(size, rng))
        parts = in_parts(model, fits, size, 0, fine=True)
        return Sample(_curves_of(parts, self._wanted))


class _CurvesOfMultipliers(Source):
    """A source of curves from random weights on the clusters.

    Each cluster's weight moves up or down by half, which moves a curve by half of its error.
    """

    def __init__(self, model: FittedModel, wanted: list[CurveRequest], observed: Array) -> None:
        self._model, self._wanted, self._observed = model, wanted, observed
        self.width = len(model.x)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        clusters = self._model.clusters
        assert clusters is not None
        factors = 0.5 + rng.integers(2, size=(size, clusters.max() + 1))
        parts = (
            Scorers(partial(self._model.reweighted_martingales, own[clusters])) for own in factors
        )
        return Sample(2 * (_curves_of(parts, self._wanted) - self._observed))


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
        return self._scorers[rescaled]

    @property
    def _rescaled(self) -> bool:
        """Whether curves are on rescaled time.

        They are on calendar time wherever the model allows.
        """
        return not self.model.proportional_hazards

    def _widening(self, level: float, size: int) -> float:
        """Return the factor on the multipliers' curves that allows for few clusters.

        For a curve with ``size`` coefficients, it is the root of Hotelling's quantile over the
        chi-square's. A curve with more coefficients than there are clusters has next to no limits.
        """
        factor, df = self.model.few_clusters.overall
        left = max(df - size + 1, 0.5)
        hotelling = size * df / left * special.fdtri(size, left, level)
        return float(min(factor * np.sqrt(hotelling / special.chdtri(size, 1 - level)), 1e3))

    def with_bands(self, wanted: list[CurveRequest], level: float) -> list[Curve]:
        model, seed = self.model, self.problem.seed.child(BANDS)
        observed = [one.values(self.scorer(one.rescaled)) for one in wanted]
        source: Source = _CurvesOfRefits(model, wanted)
        if clustered := model.clusters is not None:
            source = _CurvesOfMultipliers(model, wanted, np.hstack(observed))
        simulation = Simulation(np.asarray, source, AS_DRAWN, seed)
        # More multipliers would reach into tails that they imitate poorly, and cover less.
        n_draws = affordable_draws(source, level, clustered or self.problem.costly_refits)
        draws = simulation.draw(n_draws, n_jobs=1, progress="auto")
        parts = np.split(draws, np.cumsum([curve.size for curve in observed])[:-1], axis=1)
        found = []
        for (frame, _, _, size), curve, null in zip(wanted, observed, parts, strict=True):
            if clustered:
                null = null * self._widening(level, size)
            lower, upper = frame.model + np.array(envelope(curve, null, 0.0, level))
            found.append(Curve(frame, frame.model + curve[0], lower, upper, approximate=clustered))
        return found

    def panels(self, most: int, n_rejected: int) -> list[tuple[int, CurveRequest | None]]:
        """Choose the plots, each with its row of the table.

        None stands for the probability plot.
        """
        panels: list[tuple[int, CurveRequest | None]] = []
        kinds, seen = [check.kind for check in self.checks], set()
        for row, check in enumerate(self.checks):
            first = check.kind not in seen
            seen.add(check.kind)
            if check.kind == kind.DISTRIBUTION:
                panels += [(row, self.over_time(None))] if first else []
            elif check.kind == kind.LINK:
                panels.append((row, self.by_predictor()))
            elif check.kind == kind.FORM:
                panels.append((row, self.form(check.name)))
            elif check.kind == kind.INTERACTION:
                panels.append((row, self.by_covariate(check.name)))
            else:
                # A Weibull model's change of shape may not show in calendar time at all.
                rescaled = check.of_shape and row < n_rejected
                panels.append((row, self.effect(check.name, rescaled)))
                panels += [(row, self.over_time(check.name, rescaled))] if first else []
            if len(panels) >= most:
                break
        if kind.DISTRIBUTION in kinds:
            own = kinds.index(kind.DISTRIBUTION)
            stronger = sum(row < min(own, n_rejected) for row, _ in panels)
            panels.insert(min(stronger, most - 1), (own, None))
        return panels[:most]

    def _unknown(self, name: object) -> ValueError:
        names = dict.fromkeys([*(term.name for term in self.terms), *self.model.labels])
        remedy = f"use one of {list(names)[:20]}" if names else "it has no covariates"
        return ValueError(f"covariate={name!r} is not in the model: {remedy}.")

    def _strongest(self, f: Array, time_basis: list[int]) -> int:
        components = self.scorer(self._rescaled).scores(f[..., None], time_basis).components[0]
        return int(np.argmax(np.sum(components**2, axis=-1)))

    def _column(self, name: object) -> int:
        if str(name) in self.model.labels:
            return self.model.labels.index(str(name))
        for term in self.terms:
            if term.name == name:
                return term.columns[self._strongest(self.model.x[:, term.columns], TRENDS)]
        raise self._unknown(name)

    def _time_label(self, rescaled: bool) -> str:
        label = time_label(self.model.record)
        return f"{label}, rescaled to {TYPICAL_UNIT}" if rescaled and self.terms else label

    def _time_points(self, trimmed: float, rescaled: bool) -> tuple[Array, Array, Array]:
        times, shares, time_basis = self.scorer(rescaled).fits.time_points()
        first, last = np.searchsorted(shares, [trimmed, 1 - trimmed - 1e-9])
        index = _thinned(np.arange(first, last + 1))
        return index, times[index], time_basis[index]

    def effect(self, name: object, rescaled: bool = False) -> CurveRequest:
        model, column = self.model, self._column(name)
        _, times, time_basis = self._time_points(_UNSURE, rescaled := rescaled or self._rescaled)

        def values(scorer: Scorer) -> Array:
            added, change = scorer.step(scorer.scores(scorer.fits.x[:, column, None, None], TRENDS))
            coefficients = np.column_stack([change[:, 0, column], added[:, 0]])
            return np.asarray(coefficients @ time_basis[:, :4].T / model.spread[column])

        title = f"Effect of {model.labels[column]} over time"
        ylabel, fitted = "Log hazard ratio", float(model.coef[column])
        if not model.proportional_hazards:
            ylabel, fitted = "Log hazard ratio, less the model's", 0.0
        frame = CurveAxes(times, title, self._time_label(rescaled), ylabel, fitted, steps=False)
        return CurveRequest(frame, values, rescaled, 1 + len(TRENDS))

    def over_time(self, name: object, rescaled: bool = False) -> CurveRequest:
        rescaled = rescaled or self._rescaled
        model, (index, times, _) = self.model, self._time_points(0.0, rescaled)
        if name is not None:
            column = self._column(name)
            f = model.x[:, column, None] * model.spread[column]
            title, ylabel = (
                f"Residuals of {model.labels[column]} over time",
                "Sum of residuals",
            )
        elif self.model.distribution is None:
            raise ValueError(
                "covariate is needed for the Cox model, whose baseline fits the number of failures "
                f"at every time: name one, such as {model.labels[0]!r}."
            )
        else:
            f, title, ylabel = np.ones((len(model.x), 1)), "Residuals over time", _SUMMED
        frame = CurveAxes(
            times, title, self._time_label(rescaled), ylabel, steps=self.model.distribution is None
        )
        return CurveRequest(frame, lambda s: s.fits.process(f[s.fits.rows])[:, index, 0], rescaled)

    def _by(self, values: Array, title: str, xlabel: str) -> CurveRequest:
        points = _thinned(np.unique(values))

        def sums(scorer: Scorer) -> Array:
            own = values[scorer.fits.rows]
            order = np.argsort(own, kind="stable")
            totals = np.pad(np.cumsum(scorer.fits.residuals()[:, order], axis=1), [(0, 0), (1, 0)])
            return totals[:, np.searchsorted(own[order], points, side="right")]

        return CurveRequest(CurveAxes(points, title, xlabel, _SUMMED), sums, self._rescaled)

    def _numeric_term(self, name: object) -> tuple[Term, Array]:
        """Return the term of this name, or the first in the column of this name; and its values."""
        named = [term for term in self.terms if term.name == name]
        named += by_variables(self.terms).get(frozenset([str(name)]), [])
        if not named:
            raise self._unknown(name)
        values = term_values(named[0], self.model)
        if values is None or np.unique(values).size < 3:
            raise ValueError(
                f"covariate={name!r} has no curve to draw: name a number with three or more values."
            )
        return named[0], values

    def form(self, name: object) -> CurveRequest:
        """Request a covariate's effect in the model, and after one Newton step to a spline."""
        (term, values), model = self._numeric_term(name), self.model
        alike = by_variables(self.terms).get(term.variables, [])
        columns = [column for own in alike for column in own.columns]
        distinct, first, place = np.unique(values, return_index=True, return_inverse=True)
        shares = np.bincount(place, model.counts) / model.counts.sum()
        ends = np.searchsorted(np.cumsum(shares), [_SPARSE_END, 1 - _SPARSE_END])
        shown = _thinned(np.arange(ends[0], ends[1] + 1) if np.ptp(ends) > 1 else np.unique(place))
        basis = _spline_basis(distinct, shares, len(columns) + 2)
        basis, own = basis - basis.T @ shares, model.x[first][:, columns]

        def departure(scorer: Scorer) -> Array:
            added, change = scorer.step(
                scorer.scores(basis[place[scorer.fits.rows], None], [LEVEL])
            )
            return np.asarray(added[:, 0] @ basis[shown].T + change[:, 0, columns] @ own[shown].T)

        fitted = own[shown] @ (model.coef * model.spread)[columns]
        xlabel = term.name if term.width == 1 else ", ".join(sorted(term.variables))
        ylabel = (
            "Log hazard ratio" if model.proportional_hazards else "Effect on the linear predictor"
        )
        frame = CurveAxes(
            distinct[shown], f"Effect of {xlabel}", xlabel, ylabel, fitted, False, False
        )
        return CurveRequest(frame, departure, self._rescaled, basis.shape[1])

    def by_covariate(self, name: object) -> CurveRequest:
        model, title = self.model, f"Residuals by {name}"
        if str(name) in model.labels:
            return self._by(model.values[:, self._column(name)], title, str(name))
        for term in self.terms:
            if term.name == name:
                if (values := term_values(term, model)) is None:
                    raise ValueError(
                        f"covariate={name!r} has no order to sum the residuals in: name a number."
                    )
                return self._by(values, title, ", ".join(sorted(term.variables)))
        tried = [check.terms for check in self.checks if check.kind == kind.INTERACTION]
        for pair in (*itertools.permutations(self.terms, 2), *tried):
            if AddedTerm(kind.INTERACTION, pair).name == name:
                products = term_products(pair, model.x)
                best = self._strongest(products, [LEVEL])
                labels = (
                    [model.labels[column] for column in term.columns]
                    or [f"one stratum of {term.name}"] * term.width
                    for term in pair
                )
                xlabel = " × ".join(list(itertools.product(*labels))[best])
                return self._by(products[:, best], title, f"{xlabel}, standardised")
        raise self._unknown(name)

    def by_predictor(self) -> CurveRequest:
        if not self.terms:
            raise ValueError("check has no covariates, and so no linear predictor to plot against.")
        values = self.model.values @ self.model.reported_coef
        return self._by(values, "Residuals by the linear predictor", "Linear predictor")


# Multipliers cannot tell the spread of a handful of failures, so the band leaves out each end.
_FEWEST_FAILURES, _LEAST_SHARE = 15, 0.04


def _steps(scorer: Scorer) -> tuple[Array, Array, Array]:
    assert isinstance(scorer.fits, ParametricMartingales)
    return scorer.fits.steps()


def _cumulative(ages: Array, seen: Array, expected: Array) -> Array:
    """Return the data's cumulative hazard. Where no one is at risk, it follows the model."""
    at_risk = expected > 1e-9 * expected.max(axis=-1, keepdims=True)
    return np.asarray(np.cumsum(np.where(at_risk, seen / expected, 1.0) * gaps(ages), axis=-1))


class ClusteredLifetimes(Lifetimes):
    approximate = True

    def __init__(self, curves: Curves) -> None:
        self._curves, self.problem = curves, curves.problem
        self._rescaled = curves.model.accelerated_time

    @cached_property
    def _observed(self) -> list[Array]:
        """The steps of the data, and the share of the expected failures by the end of each."""
        ages, seen, expected = (values[0] for values in _steps(self._curves.scorer(self._rescaled)))
        return [
            ages,
            seen,
            _cumulative(ages, seen, expected),
            expected.cumsum() / expected.sum(),
        ]

    def _with_band(self, ratios: Callable[..., Array], level: float) -> tuple[Array, Array, Array]:
        """Return the data's hazard over the model's, and its band.

        The band is made on the root of that ratio, which has the steadiest spread.
        """

        def excess(scorer: Scorer) -> Array:
            return np.asarray(np.sqrt(ratios(*_steps(scorer)).clip(0)) - 1)

        frame = CurveAxes(np.empty(0), "", "", "", model=1.0)
        (curve,) = self._curves.with_bands([CurveRequest(frame, excess, self._rescaled)], level)
        return curve.observed**2, curve.lower.clip(0) ** 2, curve.upper**2

    def cumulative(self, level: float) -> Cumulative:
        ages, seen, hazards, shares = self._observed
        least = np.clip(_FEWEST_FAILURES / self.problem.record.n_failures, _LEAST_SHARE, 0.3)
        first, last = np.searchsorted(shares, [least, 1 - least])
        x = ages[inner := slice(first, last + 1)]
        _, lower, upper = self._with_band(lambda *s: (_cumulative(*s) / s[0])[:, inner], level)
        shown = (seen > 1e-9 * seen.max()) & (hazards > 0)
        points = ages[shown], hazards[shown]
        return Cumulative(points, (x, x * upper), (x, x * lower), points[0][-1])

    def binned(self, level: float) -> Binned:
        ages, *_, shares = self._observed
        wanted = bin_shares(self.problem.record.n_failures // 3) - 1e-9
        ends = np.unique(np.searchsorted(shares, wanted))

        def ratios(_: Array, seen: Array, expected: Array) -> Array:
            return np.asarray(
                gaps(seen.cumsum(axis=1)[:, ends]) / gaps(expected.cumsum(axis=1)[:, ends])
            )

        return Binned(np.append(0.0, ages[ends]), *self._with_band(ratios, level))
