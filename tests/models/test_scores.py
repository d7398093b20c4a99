"""The scores against their definitions, written out slowly; and what must not change them."""

import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose
from scipy import stats

from exptests._checks.model.added_terms import ScoredBlocks, choose_blocks
from exptests._checks.model.null_distribution import NormalScores, failure_contributions
from exptests._data.sample import Sample
from exptests._models.cox.martingales import CoxMartingales
from exptests._models.cox.resamples import CoxFits
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.score_test import LEVEL, Scorer, best_order, pair_index, penalised_chi_squares
from exptests._numerics.linear_algebra import whitener
from tests import model_designs as designs
from tests.helpers import LOCAL_CHECKS, MONTHS, model_check

pytestmark = pytest.mark.usefixtures("as_in_an_entry_point")

KINDS = ["proportional-hazards", "form", "link", "interaction"]


@pytest.mark.parametrize(
    ("observed_share", "I_xx", "I_xf", "I_ff"),
    [(0, 3 / 4, -5 / 24, 7 / 16), (1 / 3, 3 / 4, -13 / 72, 9 / 16)],
)
def test_the_score_test_on_six_rows(observed_share, I_xx, I_xf, I_ff):
    """The log-rank test of f, adjusted for x. Units 1, 3 and 5 fail, in that order.

    at risk    x - mean   f - mean   var x   cov x f   var f
       6          1/2        1/2      1/4     -1/12     1/4
       4         -1/2        3/4      1/4     -1/8      3/16
       2          1/2         0       1/4       0        0

    U sums the deviations. The expected information sums the covariances, and the observed one the
    products of the deviations: 3/4, -1/8 and 13/16.
    """
    sample = Sample(np.arange(1.0, 7), np.array([1, 0, 1, 0, 1, 0], bool))
    x, f = np.array([1.0, 0, 0, 1, 1, 0]), np.array([1.0, 1, 1, 0, 0, 0])
    sets = RiskSets.observed(RiskSetIndex(sample, np.zeros(6, int)))
    at_no_effect = CoxFits(sets, predictor=np.zeros((6, 1)))
    scorer = Scorer(CoxMartingales(at_no_effect, x[:, None], observed_share=observed_share))
    scores = scorer.scores(f[:, None, None], [LEVEL])

    U_x, U_f = 1 / 2, 5 / 4
    U_efficient, I_efficient = U_f - I_xf / I_xx * U_x, I_ff - I_xf**2 / I_xx
    assert scores.components.item() == pytest.approx(U_efficient / np.sqrt(I_efficient))
    newton_step = np.linalg.solve([[I_ff, I_xf], [I_xf, I_xx]], [U_f, U_x])
    assert_allclose(np.ravel(scorer.one_step_estimate(scores)), newton_step)


def parts(check):
    """Return the fitted model, its blocks of checks, and their scorers by scale of time."""
    fitted, terms = check._curves_.model, check._curves_.terms
    blocks = choose_blocks(KINDS, terms, dict.fromkeys(terms, 1), fitted)[0]
    scorers = fitted.scorers()
    return fitted, blocks, {block.rescaled: scorers[block.rescaled] for block in blocks}


def chi_square(score, variance):
    return score @ np.linalg.pinv(variance, rcond=1e-10, hermitian=True) @ score


def assert_scores(check, moments, tolerance=1e-5):
    """`moments` gives U and I, from the martingales and a list of (f, position of g)."""
    fitted, blocks, scorers = parts(check)
    assert len(blocks) >= 4
    for block in blocks:
        scorer, ones = scorers[block.rescaled], np.ones(len(fitted.x))
        model = [(x, 0) for x in fitted.x.T]
        model += [(ones, k) for k in range(scorer.fits.integrals.shape[1])]
        f = block.values(scorer.fits).reshape(ones.size, len(block.checks), -1)
        found = np.cumsum(block.scores(scorer).components[0] ** 2, axis=1)
        for i in range(len(block.checks)):
            added = [(column, k) for k in block.time_basis for column in f[:, i].T]
            score, variance = moments(scorer.fits, model + added)
            sizes = range(len(model), len(score) + 1)
            totals = np.array([chi_square(score[:m], variance[:m, :m]) for m in sizes])
            assert_allclose(found[i], totals[1:] - totals[0], tolerance, tolerance / 10)


def marginal_terms(risks, survivors):
    """The slope and the curvature of each failure of a tie, by a fine sum over the integral."""
    if risks.size == 1:
        return survivors / (survivors + risks), risks / (survivors + risks)
    v = np.exp(np.linspace(-20, 6, 3000))
    a = (v[:, None] * risks / max(survivors, 1e-300)).clip(max=200)
    weights = np.prod(-np.expm1(-a), axis=1) * np.exp(-v) * v
    slopes = a / np.expm1(a)
    return (weights @ term / weights.sum() for term in (slopes, slopes * (slopes + a - 1)))


@pytest.mark.parametrize(("step", "tolerance"), [(1e-9, 1e-5), (0.1, 0.01)])
def test_the_cox_scores_with_strata_and_a_factor(step, tolerance, rng):
    data = designs.in_steps(designs.stratified(rng, 60, 30), step)
    data["X"]["x2"] = rng.choice(list("abc"), 60)
    check = model_check(1, model="cox", strata="centre").fit(**data)
    fitted = check._curves_.model
    rows, risks = fitted.rows, np.exp(fitted.values @ fitted.coef)
    times, events, strata = data["times"][rows], data["events"][rows], rows // 30
    shares = (stats.rankdata(times[events]) - 0.5) / events.sum()
    basis_at = dict(zip(times[events], legvander(2 * shares - 1, 3), strict=True))
    ties = []
    for stratum, time in set(zip(strata[events], times[events], strict=True)):
        tied = (strata == stratum) & events & (times == time)
        alive = risks * (strata == stratum) * (times >= time) * ~tied
        slopes, curvatures = marginal_terms(risks[tied], alive.sum())
        if alive.any():
            ties.append((time, tied, alive * slopes.sum() / alive.sum(), slopes, curvatures))

    def moments(_, directions):
        score, variance = 0, 0
        for time, tied, hazards, slopes, curvatures in ties:
            z = np.column_stack([f * basis_at[time][k] for f, k in directions])
            score += slopes @ z[tied] - hazards @ z
            weights = hazards.copy()
            weights[tied] = curvatures
            z = z - weights @ z / weights.sum()
            seen = (z[tied].T * (slopes + curvatures)) @ z[tied]
            variance += (2 * (z.T * weights) @ z + seen) / 3
        return score, variance

    assert_scores(check, moments, tolerance)


@pytest.mark.parametrize("model", ["weibull", "exponential", "lognormal", "gamma"])
@pytest.mark.parametrize("recording", ["late", "inspected"])
def test_the_parametric_scores_are_the_likelihoods_slopes(model, recording, rng):
    late = recording == "late"
    data = designs.late_entry(rng, 60, model) if late else designs.inspected(rng, 60, model, 0.3)
    check = model_check(1, model=model).fit(**data)
    fitted = check._curves_.model
    rows = fitted.rows
    lower, entry = data["times"][rows], data.get("entry", np.zeros(60))[rows]
    upper = np.where(data["events"][rows], lower, np.inf) if late else data["upper"][rows]
    failed = np.isfinite(upper)
    before, reached, ended = (
        fitted.cumulative_hazard(fitted.values, t)
        for t in (entry, lower, np.where(failed, upper, lower))
    )

    def moments(fits, directions):
        edges = fits._risks[0][:, None] * np.append(fits._edges[0, 0, :-1], np.inf)
        # Each unit's hazard in each step.
        lived, inside = (
            np.diff(edges.clip(start[:, None], end[:, None]))
            for start, end in ((before, reached), (reached, ended))
        )
        last = (edges[:, :-1] <= ended[:, None]) & (ended[:, None] < edges[:, 1:])

        def log_likelihood(change):
            """With the log hazard of each unit in each step changed by this amount."""
            alive = -np.sum(lived * np.exp(change))
            if late:
                return alive + np.sum(change * last * failed[:, None])
            widths = np.sum(inside * np.exp(change), axis=1)[failed]
            return alive + np.log(-np.expm1(-widths)).sum()

        z = np.stack([np.outer(f, fits._time_basis[0, 0, :, k]) for f, k in directions], axis=-1)
        changes = np.moveaxis(1e-6 * z, -1, 0)
        score = np.array([log_likelihood(c) - log_likelihood(-c) for c in changes]) / 2e-6
        if late:
            exposure, seen = lived, z[last & failed[:, None]]
        else:
            width = (ended - reached)[failed]
            kept = width**2 * np.exp(width) / np.expm1(width) ** 2
            exposure = lived.copy()
            exposure[failed] += inside[failed] * (kept / width - 1 / np.expm1(width))[:, None]
            seen = np.einsum("is,isk->ik", inside, z)[failed] * (np.sqrt(kept) / width)[:, None]
        return score, (2 * np.einsum("is,isk,isl->kl", exposure, z, z) + seen.T @ seen) / 3

    assert_scores(check, moments)


def test_an_order_costs_three_for_each_further_direction():
    components = np.sqrt([[1, 2, 2], [1, 5, 2], [0, 2, 9]])
    kept = np.array([[1, 1, 1], [1, 1, 1], [0, 1, 1]], bool)
    assert_allclose(best_order(components, kept, 1), [1, 3, 8])
    assert penalised_chi_squares(components, kept, 1).argmax(axis=-1).tolist() == [0, 1, 2]


def test_a_direction_that_others_hold_is_dropped_in_whitening(rng):
    x = rng.normal(size=(30, 4))
    x[:, 2] = x[:, 0] - 2 * x[:, 1]
    found = whitener(x.T @ x, np.sum(x * x, axis=0))
    assert_allclose(found @ x.T @ x @ found.T, np.diag([1, 1, 0, 1]), atol=1e-12)


@pytest.mark.parametrize("model", ["cox", "weibull", "loglogistic"])
def test_the_limit_has_the_covariance_of_the_refits(model, rng):
    data = designs.true_model(rng, 500, model)
    data = designs.inspected(rng, 800, model, 0.3) if model == "loglogistic" else data
    fitted, blocks, scorers = parts(model_check(1, model=model).fit(**data))
    checks = [ScoredBlocks(s := scorers[b.rescaled], [b], [b.scores(s)]) for b in blocks]
    root = NormalScores(checks, *failure_contributions(checks, model != "loglogistic"))._root
    refits = fitted.scorers(fitted.read_refits(fitted.source.refits(300, rng)))
    components = [block.scores(refits[block.rescaled]).components for block in blocks]
    drawn = np.hstack([block.reshape(300, -1) for block in components])
    # Each estimates a covariance from about 300 values, and so has an error of about 1 / √300.
    assert np.sqrt(np.mean((np.cov(drawn.T) - root @ root) ** 2)) < 1.3 * np.sqrt(2 / 300)


@pytest.mark.parametrize("recording", ["cox", "tied", "tied, late", "exact", "grouped"])
def test_a_batch_equals_its_samples(recording, rng):
    data, options = designs.true_model(rng, 50, "weibull"), {}
    if recording == "grouped":
        data, options = designs.warranty(rng, 100, "weibull"), MONTHS
    if recording.startswith("tied"):
        data = designs.monthly(rng, 80, 6, entering="exact" if "late" in recording else None)
    model = "weibull" if recording in ("exact", "grouped") else "cox"
    fitted, blocks, _ = parts(model_check(1, model=model, **options).fit(**data))
    fits = fitted.read_refits(fitted.source.refits(4, rng))

    def statistics(part):
        scorers = fitted.scorers(fits, part)
        return np.hstack([block.statistics(scorers[block.rescaled]) for block in blocks])

    singly = np.vstack([statistics(slice(i, i + 1)) for i in range(4)])
    assert_allclose(statistics(slice(None)), singly, 1e-7, 1e-9)


def by_name(check):
    return check.result_.table.set_index(["check", "term"]).sort_index()


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    model=st.sampled_from(["cox", "weibull", "lognormal"]),
    unit=st.floats(1e-6, 1e6),
    origin=st.floats(-1e4, 1e4),
)
def test_the_order_of_the_rows_and_the_units_change_nothing(seed, model, unit, origin):
    rng = np.random.default_rng(seed)
    data, order = designs.true_model(rng, 60, model), rng.permutation(60)
    moved = data["X"].iloc[order] * [7, 1, 0.01] + [origin, 1, 0]
    first = model_check(model=model).fit(**data)
    second = model_check(model=model).fit(moved, data["times"][order] * unit, data["events"][order])
    assert_allclose(by_name(first), by_name(second), 1e-4, 1e-6)
    assert_allclose(first.residuals()[order], second.residuals(), 0, 1e-6)


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_counts_are_repeated_rows(model, rng):
    data = designs.warranty(rng, 40, "weibull")
    table, options = data["X"], {"model": model} | (MONTHS if model == "weibull" else {})
    repeated = table.loc[table.index.repeat(table.units)].drop(columns="units")
    counted = model_check(**options).fit(**data)
    singly = model_check(**options).fit(repeated, "month", "failed")
    assert_allclose(by_name(counted), by_name(singly), 1e-6)
    assert_allclose(counted.proportional_hazards(), singly.proportional_hazards(), 1e-6)
    for kind in ("deviance", "scaled-schoenfeld"):
        expected = singly.residuals(kind)
        assert_allclose(counted.residuals(kind).loc[expected.index], expected, 1e-6)


def test_finely_rounded_times_give_the_scores_of_exact_ones(rng):
    data = designs.true_model(rng, 100, "weibull")
    exact = model_check().fit(**data)
    rounded = model_check(resolution=1e-7, rounding="up").fit(**designs.in_steps(data, 1e-7))
    scores = [
        by_name(check).drop(["distribution", *LOCAL_CHECKS], errors="ignore")
        for check in (rounded, exact)
    ]
    assert_allclose(scores[0].statistic, scores[1].statistic, 1e-3, 1e-4)


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_working_in_blocks_changes_no_result(model, rng, monkeypatch):
    data = designs.true_model(rng, 500, model)
    whole = model_check(model=model).fit(**data).result_.table
    monkeypatch.setattr("exptests._numerics.batches._CACHE_BLOCK_SIZE", 137)
    found = model_check(model=model).fit(**data).result_.table
    assert_allclose(found[["statistic", "pvalue"]], whole[["statistic", "pvalue"]], 1e-8)


@pytest.mark.parametrize(("model", "step"), [("cox", 1e-9), ("cox", 0.2), ("weibull", 1e-9)])
def test_a_batch_is_freed_without_the_garbage_collector(model, step, rng):
    data = designs.in_steps(designs.true_model(rng, 50, model), step)
    fitted, _, _ = parts(model_check(1, model=model).fit(**data))
    fits = weakref.ref(fitted.scorers()[fitted.accelerated_time].fits)
    assert fits() is None


@pytest.mark.parametrize("nuisance", [[], [0], [0, 4], [0, 2, 3, 4]])
def test_any_number_of_nuisance_scores_is_allowed_for(nuisance, rng):
    """Without covariates, so that with none listed nothing is taken as fitted."""
    model = model_check(1).fit(None, rng.weibull(1.5, 50))._curves_.model
    fits = model.scorers()[True].fits
    f, pairs = rng.normal(1, 1, 50), pair_index(5)
    directions = [*((np.ones(50), k) for k in nuisance), (f, 1)]
    score = np.array([g @ fits.integrals[0, k] for g, k in directions])
    weights = fits.information_terms[0].weights[0]
    variance = np.array(
        [[g * h @ weights[pairs[j, k]] for g, j in directions] for h, k in directions]
    )
    expected = chi_square(score, variance) - (
        chi_square(score[:-1], variance[:-1, :-1]) if nuisance else 0
    )
    found = Scorer(fits, nuisance).scores(f[:, None, None], [1]).components
    assert found.item() ** 2 == pytest.approx(expected)
