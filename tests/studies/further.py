"""The generalised gamma, the splines, and the threshold, cure and mixture models.

python -m tests.studies.further [PART ...] [--scale 0.1]
"""

import itertools
import sys
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import stats

import exptests as et
from exptests._checks.model.distribution_check import extra_test
from exptests._intervals.profile import Profile
from exptests._intervals.quantities import Quantile
from exptests._intervals.resampled_bounds import resampled_pvalue
from exptests._messages import warnings_suppressed
from exptests._work.seeds import Seed
from tests import further_designs as designs
from tests.bound_designs import fitted
from tests.designs import NEAREST
from tests.further_designs import PLAIN, RECORDINGS, TRUTH
from tests.studies.bounds import pair, question
from tests.studies.tables import MISSES, judge, main, markdown, percent, run

SIZES = 100, 500
CHIEF = [name for name in TRUTH if name not in ("spline-1", "spline-3")]
HARDER_TRUTH = {
    "weibull-threshold, shape 1.3": stats.weibull_min(1.3, 0.5),
    "weibull-mixture, overlapping": designs.mixture(0.4, 2, 0.45, 4, 1),
    "weibull-mixture, 10% infant": designs.mixture(0.1, 0.7, 0.03, 3, 1),
    "weibull-cure, 3% cured": designs.cure(0.03, designs.WEIBULL),
    "gengamma, Q = 2": designs.generalised_gamma(0, 0.5, 2),
}
# The truths, and numbers of failures, at which the result warns that its bounds miss too often.
ROUGH = ("weibull-threshold, shape 1.3", 50), ("weibull-mixture, overlapping", 200)
EVERY_TRUTH = TRUTH | HARDER_TRUTH
# What each model is given in order to measure its check's power.
KNEE = designs.mixture(0.25, 3, 0.3, 5, 1)
WRONG = dict.fromkeys(TRUTH, ("two populations", KNEE)) | {
    "exponential-threshold": ("a Weibull after 0.5", stats.weibull_min(1.4, 0.5)),
    "weibull-mixture": ("a log-logistic", stats.fisk(2)),
}
# If every unit fails, the cured share is estimated as 0. So the tests of the extra parameter take
# a life test that is stopped early, in place of complete data.
EXTRA_RECORDINGS = {"stopped at 90%": designs.stopped} | dict(list(RECORDINGS.items())[1:])
OTHER_DESIGNS = {
    "covariates": (designs.with_covariates, 150),
    "late entry": (designs.late_entry, 150),
    "n = 30": (designs.stopped, 30),
    "n = 2,000": (designs.half_censored, 2000),
    "stopped at a failure": (designs.stopped_at_a_failure, 150),
    "95% censored": (designs.few_failed, 600),
}


def _model(case):
    return case.partition(",")[0]


def _each(count, job):
    """Return the answers, and how many samples were refused."""
    answers = []
    for _ in range(count):
        with suppress(ValueError), warnings_suppressed(), np.errstate(all="ignore"):
            answers.append(job())
    return np.array(answers, float), count - len(answers)


def _cell(share, refused):
    return percent(share) + f" ({refused} refused)" * bool(refused)


def _table(title, found, show):
    rows = {}
    for (row, *column, _), value in found.items():
        rows.setdefault(row, {"Model": row})[", ".join(map(str, column))] = show(value)
    markdown(title, rows.values())


def shortfall(rng, model, n_starts=50):
    """How far the best of many random starts gets above the fit."""
    fit, n_linear = model.tabulated, 1 + model.columns.size
    likelihood, own = fit.at_estimate, model.distribution
    search = likelihood.search(fit.fitted.batch, np.zeros(n_starts, int))
    starts = np.tile(likelihood.first_guess, (n_starts, 1))
    if own.has_local_maxima:
        starts = search.simpler_fit[0].copy()
    starts[:, 0] += rng.normal(size=n_starts)
    low, high, last = search.limits.low[:, -1], search.limits.high[:, -1], starts.shape[1] - 1
    if last > n_linear:
        starts[:, n_linear:] *= np.exp(rng.uniform(-0.5, 1, (n_starts, 1)))
    if "share_1" in own.parameters:
        starts[:, -2] = 10 ** rng.uniform(-1, 1, n_starts)
        starts[:, -3] = rng.normal(1, 2, n_starts) * starts[:, -2]
        starts[:, -1] = rng.normal(0, 1.5, n_starts)
    elif np.isfinite(high).all():
        starts[:, -1] = rng.uniform(low, high)
    else:
        starts[:, -1] = rng.standard_exponential(n_starts)
    _, found, heights = search.climb(starts, to_limit=True)
    ours = search.objective(model.estimate.theta[None], np.zeros(1, int))[0][0]
    return np.max(heights, where=found, initial=-np.inf) - ours


def _search(rng, case, recording, scale):
    def job():
        data = RECORDINGS[recording](rng, EVERY_TRUTH[case], 100)
        return shortfall(rng, fitted(_model(case), **data)) < 1e-3

    found, refused = _each(int(200 * scale), job)
    return found.mean(), refused


def search(scale):
    found = run(_search, list(itertools.product(EVERY_TRUTH, RECORDINGS, [scale])))
    MISSES.extend(f"search, {key}: {v[0]:.1%}" for key, v in found.items() if v[0] < 0.98)
    _table("Samples of 100 in which no random start does better, %", found, lambda v: _cell(*v))


def _rejections(rng, model, draw, count, n_resamples=19, **settings):
    def job():
        test = et.OmnibusTest(bootstrapper=et.ParametricBootstrap(n_resamples), random_state=rng)
        adapter = et.CoxSnellAdapter(test, model=model, **settings)
        return adapter.fit(**{"X": None} | draw(rng)).result_.reject()

    found, refused = _each(count, job)
    return found.mean(), refused, found.size


def _size(rng, model, recording, n, scale):
    draw = partial(RECORDINGS[recording], truth=TRUTH[model], n=n)
    return _rejections(rng, model, draw, int(1000 * scale))


def _judged(title, found):
    for key, (share, _, count) in found.items():
        judge(f"{title}, {key}", share, count, 0.03, 0.07)
    _table(f"{title}, %", found, lambda v: _cell(*v[:2]))


def size(scale):
    keys = itertools.product(TRUTH, RECORDINGS, SIZES, [scale])
    _judged("Size of the distribution check", run(_size, list(keys)))


def _other_design(design, truth):
    """Return a function that draws a sample, and the settings that say how it was recorded."""
    if design == "rounded":
        step = designs.age(truth, 0.5) / 5
        return partial(designs.rounded, truth=truth, n=150, step=step), {
            "resolution": step,
            **NEAREST,
        }
    draw, n = (OTHER_DESIGNS | {"50% censored": (designs.half_censored, 100)})[design]
    return partial(draw, truth=truth, n=n), {}


def _harder(rng, case, design, scale):
    model, count = _model(case), int(300 * scale)
    draw, settings = _other_design(design, EVERY_TRUTH[case])
    if design != "covariates":
        return _rejections(rng, model, draw, count, **settings)
    check = et.ModelCheck(model, bootstrapper=et.ParametricBootstrap(19), random_state=rng)
    found, refused = _each(count, lambda: check.fit(**draw(rng)).result_.reject())
    return found.mean(), refused, found.size


def harder(scale):
    models = [name for name in CHIEF if name != "lognormal-cure"]
    keys = [*itertools.product(models, [*OTHER_DESIGNS, "rounded"])]
    keys += [(case, "50% censored") for case in HARDER_TRUTH]
    _judged("Size on other designs", run(_harder, [(*key, scale) for key in keys]))


def _power(rng, model, recording, scale):
    draw = partial(RECORDINGS[recording], truth=WRONG[model][1], n=200)
    return _rejections(rng, model, draw, int(100 * scale), 39)


def power(scale):
    found = run(_power, list(itertools.product(TRUTH, RECORDINGS, [scale])))
    found = {(f"{key[0]}, on {WRONG[key[0]][0]}", *key[1:]): v for key, v in found.items()}
    _table("Power of the distribution check at n = 200, %", found, lambda v: _cell(*v[:2]))


def found_needed(rng, model, draw, count, **settings):
    """The share of samples in which the extra parameter is significant, the refusals, and `count`.

    A sample that the model cannot be fitted to counts as not significant.
    """

    def job():
        fit = fitted(model, settings=settings, **draw(rng))
        return extra_test(fit, et.ParametricBootstrap(19), Seed.read(rng)).pvalue <= 0.05

    found, refused = _each(count, job)
    return found.sum() / count, refused, count


def _extra(rng, model, recording, n, is_needed, scale):
    draw = partial(EXTRA_RECORDINGS[recording], truth=(TRUTH if is_needed else PLAIN)[model], n=n)
    return found_needed(rng, model, draw, int((100 if is_needed else 600) * scale))


def extra(scale):
    def rejections(sizes, is_needed):
        keys = itertools.product(PLAIN, EXTRA_RECORDINGS, sizes, [is_needed], [scale])
        return {(*key[:3], scale): value for key, value in run(_extra, list(keys)).items()}

    _judged("Size of the test of the extra parameter", rejections(SIZES, False))
    _table("Its power, %", rejections([100], True), lambda v: _cell(*v[:2]))


def _extra_harder(rng, model, design, scale):
    draw, settings = _other_design(design, PLAIN[model])
    return found_needed(rng, model, draw, int(400 * scale), **settings)


def extra_harder(scale):
    others = [design for design in OTHER_DESIGNS if design != "n = 2,000"]
    keys = itertools.product(PLAIN, [*others, "rounded"], [scale])
    _judged("Size of that test on other designs", run(_extra_harder, list(keys)))


def large(scale):
    """The test of the extra parameter at a size where its resamples keep only some units."""
    keys = [(model, "50% censored", 10_000, False, scale / 3) for model in PLAIN]
    found = {(*key[:3], scale): value for key, value in run(_extra, keys).items()}
    _judged("Size of that test in a large sample", found)


def _bounds(rng, case, recording, n_failures, scale):
    """Return the misses of the B10 and the median life.

    A bound misses if the test of the true value rejects, which saves the search for the bound.
    """
    model, truth, shares = _model(case), EVERY_TRUTH[case], (0.1, 0.5)
    n = round(n_failures / (0.5 if recording == "50% censored" else truth.cdf(np.inf)))
    lives = [np.log(truth.ppf(share)) for share in shares]

    def job():
        fit, misses = fitted(model, **RECORDINGS[recording](rng, truth, n)), np.zeros((2, 2, 2))
        for i, (share, value) in enumerate(zip(shares, lives, strict=True)):
            profile = Profile(fit, question(fit, Quantile, share), whole=True)
            (root,) = profile.walk_to(np.full(1, value))
            side = np.sign(root)
            if abs(root) > 0.6:
                pvalue = resampled_pvalue(fit.tabulated, profile, 0, side, 59, Seed.read(rng))
                misses[:, i, int(side < 0)] = pvalue <= 0.05, abs(root) > stats.norm.isf(0.05)
        return misses.ravel()

    found, refused = _each(int(300 * scale), job)
    return found.mean(axis=0), refused


def bounds(scale):
    keys = [*itertools.product(CHIEF, RECORDINGS, [50]), *((m, "50% censored", 200) for m in CHIEF)]
    keys += itertools.product(HARDER_TRUTH, ["50% censored"], (50, 200))
    rows, names = [], ("B10", "Median", "B10, likelihood", "Median, likelihood")
    for (*key, _), (found, refused) in run(_bounds, [(*key, scale) for key in keys]).items():
        for share in () if (key[0], key[2]) in ROUGH else found[:4]:
            judge(f"bounds, {key}", share, 300 * scale - refused, 0.025, 0.08)
        row = dict(zip(("Model", "Data", "Failures"), key, strict=True), Refused=refused)
        row |= dict(zip(names, map(pair, found[:8].reshape(4, 2)), strict=True))
        rows.append(row)
    markdown("Misses of one-sided 95% bounds, lower / upper, %", rows)


if __name__ == "__main__":
    main(__doc__, search, size, harder, power, extra, extra_harder, large, bounds)
    sys.exit("\n".join(MISSES) or None)
