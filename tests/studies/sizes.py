"""Measure real rejection rates, one cell of a table at a time."""

import contextlib
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import exptests as et
from exptests._data.censoring import TOTAL_TIME, CensoringTransform
from exptests._pvalues.plan import discreteness_warning, make_plan
from exptests._pvalues.problem import observe
from exptests._pvalues.runner import null_distributions
from exptests._pvalues.statistic import suite_statistic
from exptests._resampling.null_distributions import SimulatedNull
from exptests._statistics.procedure import describe
from tests.helpers import posed, quick

ALPHA = 0.05


def null_statistics(tests, n, size, rng):
    sampler, rows = et.ExponentialSampler().fit(et.Sample(np.ones(n))), max(1, 30_000 // n)
    batches = (sampler.draw(min(rows, size - i), rng).times for i in range(0, size, rows))
    return np.vstack([np.column_stack([test._evaluate(y) for test in tests]) for y in batches])


def accepted(test, transform, draws):
    """The null distribution that these draws give, and the ends of what the test accepts."""
    tail = describe(test)[0].tail(transform)
    law = SimulatedNull(draws[np.isfinite(draws)], tail, et.ParametricBootstrap().pvalue)
    return law, *tail.acceptance(law.critical_value(ALPHA))


def rejected_share(test, transform, values, draws):
    _, low, high = accepted(test, transform, draws)
    return np.mean((values < low) | (values > high))


def _grouped_sizes(tests, design, options, n, replications, rng):
    statistics, counts = [describe(test)[0] for test in tests], np.zeros((3, len(tests)))
    reader = et.KolmogorovSmirnovTest(**quick(39, rng), **options)
    settings = describe(reader)[1]
    for _ in range(replications):
        with contextlib.suppress(ValueError):
            problem = posed(reader, **design(rng, n))
            joint = suite_statistic("all", dict(enumerate(statistics)), optional=True)
            joint, values = observe(joint, problem, problem.total_time)[:2]
            laws = null_distributions(make_plan(joint, problem, settings), joint, problem.seed)[0]
            for i, value, law in zip(joint.members, values, laws, strict=True):
                counts[:, i] += (
                    law.pvalue(value) <= ALPHA,
                    bool(discreteness_warning(law, value)),
                    1,
                )
    return counts[0] / counts[2], counts[1] / counts[2]


def total_time_sizes(tests, design, options, n, replications, rng):
    """For each test, the shares of samples that are rejected, and that get a warning instead.

    Samples are read as `fit` reads them. Those that are rebuilt to one size then share twice as
    many null draws, which makes the error √1.5 times the binomial one. With `options`, the
    times are rounded, and each sample has its own 39 draws.
    """
    if options:
        return _grouped_sizes(tests, design, options, n, replications, rng)
    groups = defaultdict(list)
    for _ in range(replications):
        reader = et.KolmogorovSmirnovTest(random_state=rng)
        with contextlib.suppress(ValueError):  # No events: refused, so neither right nor wrong.
            y = posed(reader, **design(rng, n)).rebuilt[0]
            groups[y.size].append(y)
    rejected, warned, total = np.zeros((3, len(tests)))
    for r, rows in groups.items():
        usable = [i for i, test in enumerate(tests) if r >= test.min_samples]
        if not usable:
            continue
        batches = np.array_split(np.array(rows), 1 + len(rows) * r // 30_000)
        n_null = 40 * max(5, len(rows) // 20) - 1
        nulls = null_statistics([tests[i] for i in usable], r, n_null, rng)
        for i, null in zip(usable, nulls.T, strict=True):
            values = np.concatenate([tests[i]._evaluate(y) for y in batches])
            law, low, high = accepted(tests[i], CensoringTransform(TOTAL_TIME, r), null)
            rejected[i] += np.sum((values < low) | (values > high))
            total[i] += np.isfinite(values).sum()
            edge = values[np.isclose(values, low, 1e-8, 0) | np.isclose(values, high, 1e-8, 0)]
            warned[i] += sum(bool(discreteness_warning(law, value)) for value in edge)
    return rejected / total, warned / total


def fit_sizes(fit, replications, rng):
    """Run `fit(rng)`, which returns p-values, and tally it.

    Returns the size of each p-value, its size among the samples that raised no warning (NaN if
    there are none), the share that warned, and the number of samples that were not refused.
    """
    pvalues, quiet = [], []
    for _ in range(replications):
        with warnings.catch_warnings(record=True) as caught, contextlib.suppress(ValueError):
            warnings.simplefilter("always", et.ExpTestsWarning)
            pvalues.append(np.ravel(fit(rng)))
            quiet.append(not any(issubclass(w.category, et.ExpTestsWarning) for w in caught))
    rejected, quiet = np.array(pvalues) <= ALPHA, np.array(quiet)
    silent = rejected[quiet].mean(axis=0) if quiet.any() else np.full(rejected.shape[1], np.nan)
    return rejected.mean(axis=0), silent, 1 - quiet.mean(), len(quiet)


def shapes_named(design, n, replications, rng, kind=et.OmnibusTest):
    """The share of each shape among the samples that are rejected, and their number."""
    test = kind(bootstrapper=et.ParametricBootstrap(999), random_state=0)
    names = []
    for _ in range(replications):
        with contextlib.suppress(ValueError):  # Too few events.
            result = test.fit(**design(rng, n)).result_
            names += [result._shape.name] * result.reject()
    return pd.Series(names).value_counts(normalize=True), len(names)
