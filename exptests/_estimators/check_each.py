"""`check_each`: one test or check of many samples, with p-values that allow for their number.

Every sample is tested as its own ``fit`` would test it, with one seed for all. Those whose p-values
are too coarse for the adjustment are then tested again, with more resamples.

A second test keeps a p-value valid. Suppose that it is done whenever the first p-value is under
some c, which the other samples decide. A final p-value can be under a level α ≥ c only if the first
one is, and under a level α < c only if the second one is. Each has a probability of at most α.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from exptests._base_estimator import ReportingEstimator
from exptests._data.arguments import read_arguments
from exptests._data.columns import CodedEventsError, MistakenEventsError
from exptests._data.many_samples import Call, split_samples
from exptests._data.read_record import read_lifetimes
from exptests._estimators.model_estimator import ModelEstimator
from exptests._estimators.prediction_check import PredictionCheck
from exptests._estimators.process_check import ProcessCheck
from exptests._exceptions import FitError
from exptests._messages import as_warnings, emit, warning_texts, warnings_suppressed
from exptests._parameter_checks import DEFAULT_ALPHA, MAX_RESAMPLES, check_choice, check_jobs
from exptests._pvalues.joint_test import Finding
from exptests._pvalues.problem import Problem, build_problem
from exptests._report.gof_result import GoFResult, finding_of, make_result
from exptests._report.model_result import ModelCheckResult
from exptests._resampling import policy
from exptests._resampling.bootstrappers import ParametricBootstrap
from exptests._statistics.plain_samples import (
    is_plain,
    key_of_batch,
    outcome_of_call,
    outcomes_of_batch,
)
from exptests._statistics.procedure import Procedure, describe, solve
from exptests._types import Array
from exptests._work.host import entry_point
from exptests._work.seeds import Seed
from exptests._work.tasks import Progress, ProgressBar, run_tasks

# The samples are shared out in this many tasks, or one for each if they are fewer.
_N_TASKS = 200
# The least and the greatest factor by which the resamples grow from one round to the next.
_GROWTH_OF_RESAMPLES = 2, 10
_NAMES_IN_CODE = {
    r"\.fit\(": "Fit only this sample's rows, without the columns of by.",
    r"\bcheck\.\w": "Here check is the fit to this sample alone.",
}


@entry_point
def check_each(
    estimator: ReportingEstimator,
    data: Any,
    *args: Any,
    by: Any = None,
    adjust: str = "fdr",
    n_jobs: int | None = None,
    progress: Progress = "auto",
    **keywords: Any,
) -> pd.DataFrame:
    """Run a test or a check on each of many samples, and adjust the p-values for their number.

    With m p-values in rising order, the i-th is adjusted to the least of m p_j / j over j ≥ i
    (Benjamini and Hochberg, 1995), or to the greatest of (m - j + 1) p_j over j ≤ i (Holm, 1979).
    A sample that could be significant gets as many resamples as let its adjusted p-value reach
    0.01, whatever the estimator's bootstrapper. Any other has the p-value of its own ``fit``.

    Parameters
    ----------
    estimator : a test, GoFSuite, ModelCheck, CoxSnellAdapter, ProcessCheck or PredictionCheck
        It is left untouched. Its ``random_state`` gives the same table for any ``n_jobs``, to
        rounding error, and for any order of the samples.
    data : table, list, mapping or matrix
        A table or a column, with ``by``; or a list or a mapping of samples, each as ``fit`` takes
        it first; or a matrix with a sample in each row. There may be up to 100,000 samples.
    *args, **keywords
        The further arguments of ``fit``. A label or a lone value serves every sample, and a mapping
        has an item for each. An array has an item for each row with ``by``, and otherwise for each
        sample.
    by : label, list of labels or array-like, optional
        The sample of each row. A model does not take those columns as covariates.
    adjust : {"fdr", "holm"}, default "fdr"
        Of the samples with an adjusted p-value of at most 0.05, ``"fdr"`` expects at most 5% to be
        false alarms. With ``"holm"``, the chance of any false alarm is at most 5%.
    n_jobs : int, optional
        The number of joblib workers, on any backend.
    progress : "auto" or bool, default "auto"
        ``"auto"`` shows a bar after two seconds, in a terminal or a notebook.

    Returns
    -------
    DataFrame
        A row for each sample, under its label, with ``n_obs``, ``n_events``, ``pvalue``,
        ``adjusted_pvalue``, ``finding`` and ``error``. A sample has a ``finding`` if its adjusted
        p-value is at most 0.05. One that cannot be tested has the reason as its ``error``, and does
        not count in the adjustment. ``attrs["warnings"]`` has any warnings, by sample.

    Examples
    --------
    >>> from exptests import HazardShapeTest
    >>> rng = np.random.default_rng(0)
    >>> samples = {"A": rng.exponential(size=50), "B": rng.weibull(3, 50), "C": [4.0]}
    >>> table = check_each(HazardShapeTest(random_state=0), samples)
    >>> (table.adjusted_pvalue <= 0.05).tolist(), table.error.notna().tolist()
    ([False, True, False], [False, False, True])
    """
    check_choice("adjust", adjust, _ADJUSTMENTS)
    check_jobs(n_jobs)
    estimator, adjusted = _with_one_seed(estimator), _ADJUSTMENTS[adjust]
    # A fitted model may need those columns for its predictions.
    labels, calls = split_samples(data, args, keywords, by, isinstance(estimator, PredictionCheck))
    rows = _test_all(estimator, calls, n_jobs, progress)
    _raise_mistake_in_call(rows)
    tested = [i for i, row in enumerate(rows) if row.error is None]
    while (coarse := _too_coarse([rows[i] for i in tested], adjusted)) is not None:
        positions, n_resamples = [tested[i] for i in coarse[0]], coarse[1]
        estimator.set_params(bootstrapper=ParametricBootstrap(n_resamples, progress=False))
        again = _test_all(estimator, [calls[i] for i in positions], n_jobs, progress)
        for i, row in zip(positions, again, strict=True):
            # If more resamples cannot be had, the first p-value still holds.
            rows[i] = row if row.error is None else rows[i]._replace(n_draws=math.inf)
    adjusted_pvalues = np.full(len(rows), np.nan)
    adjusted_pvalues[tested] = adjusted(np.array([rows[i].pvalue for i in tested]))
    return _table(labels, rows, adjusted_pvalues)


def _with_one_seed(estimator: Any) -> Any:
    """Return a clone with an integer seed, so that alike samples get the same null draws."""
    if not isinstance(estimator, Procedure | ModelEstimator | ProcessCheck | PredictionCheck):
        raise ValueError(
            f"estimator={estimator!r:.100} is not a test or a check with one p-value: give one "
            "such as HazardShapeTest() or ModelCheck('weibull'), and then the data."
        )
    owners: list[object] = [
        describe(estimator)[1] if isinstance(estimator, Procedure) else estimator
    ]
    if isinstance(estimator, ModelEstimator):
        owners += [estimator.test, estimator.model]
    seeds = (getattr(owner, "random_state", None) for owner in owners)
    seed = Seed.read(next((seed for seed in seeds if seed is not None), None))
    return clone(estimator).set_params(random_state=seed.entropy)


# Testing the samples.


class _Row(NamedTuple):
    """What is kept of one sample's test.

    Attributes
    ----------
    lowest_pvalue : the lower end of the p-value's Monte Carlo interval.
    n_draws : the number of resamples behind it; infinite for a closed distribution.
    result : the whole result, if it rejects, for its finding.
    error : why there is no test.
    """

    n_obs: int | None = None
    n_events: int | None = None
    pvalue: float = np.nan
    lowest_pvalue: float = np.nan
    n_draws: float = math.inf
    warnings: tuple[str, ...] = ()
    result: GoFResult | ModelCheckResult | None = None
    error: ValueError | None = None

    @classmethod
    def of(cls, result: GoFResult | ModelCheckResult) -> Self:
        draws = result.null_distribution
        return cls(
            result.n_obs,
            result.n_events,
            result.pvalue,
            result.pvalue_interval[0],
            math.inf if draws is None else draws.size,
            result.warnings,
            result if result.pvalue <= DEFAULT_ALPHA else None,
        )


def _test_all(
    estimator: Any, calls: list[Call], n_jobs: int | None, progress: Progress
) -> list[_Row]:
    """Test each sample. A test's plain samples are first only read, and then tested in batches."""
    step = math.ceil(len(calls) / _N_TASKS)
    tasks = [(estimator, calls[start : start + step]) for start in range(0, len(calls), step)]
    with ProgressBar(progress, len(calls), " samples") as bar:

        def run(function: Callable[..., list[Any]], tasks: list[Any]) -> list[Any]:
            def count(items: list[Any]) -> None:
                bar.advance(sum(isinstance(item, _Row) for item in items))

            return [item for items in run_tasks(function, tasks, n_jobs, count) for item in items]

        items = run(_test_or_read, tasks)
        batches: dict[Hashable, list[int]] = defaultdict(list)
        for position, item in enumerate(items):
            if isinstance(item, Problem):
                batches[key_of_batch(item)].append(position)
        rows = run(_test_batch, [(estimator, [items[i] for i in b]) for b in batches.values()])
    for position, row in zip((i for batch in batches.values() for i in batch), rows, strict=True):
        items[position] = row
    return items


@entry_point
def _test_or_read(estimator: Any, calls: list[Call]) -> list[_Row | Problem]:
    """Return each sample's row; or its problem, if that can be tested in a batch."""
    described = describe(estimator) if type(estimator).fit is Procedure.fit else None

    def attempt(call: Call) -> _Row | Problem:
        if call.error is not None:
            raise FitError(call.error)
        if described is None:
            return _Row.of(clone(estimator).fit(*call.args, **call.keywords).result_)
        statistic, settings = described
        outcome = outcome_of_call(estimator, *call.args, **call.keywords)
        problem = build_problem(outcome, settings, statistic)
        if is_plain(statistic, problem, settings):
            return problem
        return _Row.of(solve(statistic, problem, settings)["result_"])

    items: list[_Row | Problem] = []
    with warnings_suppressed():
        for call in calls:
            try:
                items.append(attempt(call))
            except ValueError as error:
                items.append(_Row(*_counts(estimator, call), error=_without_frames(error)))
    return items


@entry_point
def _test_batch(test: Procedure, problems: list[Problem]) -> list[_Row]:
    rows = []
    for problem, outcome in zip(problems, outcomes_of_batch(test, problems), strict=True):
        counts = problem.record.n_units, problem.record.n_failures
        if isinstance(outcome, ValueError):
            rows.append(_Row(*counts, error=_without_frames(outcome)))
        elif outcome.pvalue > DEFAULT_ALPHA:
            # It has no finding and needs no more resamples, so its result is not built.
            warnings = warning_texts(outcome.messages)
            rows.append(_Row(*counts, outcome.pvalue, outcome.pvalue, warnings=warnings))
        else:
            rows.append(_Row.of(make_result(outcome, problem)))
    return rows


def _without_frames(error: ValueError) -> ValueError:
    """Return the error's kind and text alone, since its traceback holds the whole failed fit."""
    kinds = CodedEventsError, MistakenEventsError, FitError, ValueError
    return next(kind for kind in kinds if isinstance(error, kind))(str(error))


def _counts(estimator: Any, call: Call) -> tuple[int | None, int | None]:
    """Count the units and the failures of a sample that has no test, if they can be read."""
    if isinstance(estimator, Procedure | ModelEstimator):
        with suppress(TypeError, ValueError):
            arguments = read_arguments(
                None, outcome_of_call(estimator, *call.args, **call.keywords)
            )
            record = read_lifetimes(arguments, needs_events=False)
            return record.n_units, record.n_failures
    return None, None


def _raise_mistake_in_call(rows: list[_Row]) -> None:
    """Raise an error that is not about one sample's data, but about the arguments of them all."""
    errors = [row.error for row in rows if row.error is not None]
    # Events that are forgotten or miscoded do not show in a sample of survivors alone, which then
    # passes for one of failures. A tested sample with survivors shows that they are read rightly.
    if not any(row.n_events != row.n_obs for row in rows if row.error is None):
        for error in errors:
            if isinstance(error, CodedEventsError | MistakenEventsError):
                raise error
    all_alike = len(errors) == len(rows) > 1 and len(set(map(str, errors))) == 1
    if all_alike and not isinstance(errors[0], FitError):
        raise errors[0]


# Adjusting their p-values.


def _holm(pvalues: Array) -> Array:
    order, adjusted = np.argsort(pvalues), np.empty(pvalues.size)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(pvalues.size, 0, -1))
    return adjusted.clip(max=1.0)


_ADJUSTMENTS: dict[str, Callable[[Array], Array]] = {
    "fdr": stats.false_discovery_control,
    "holm": _holm,
}


def _too_coarse(
    rows: Sequence[_Row], adjusted: Callable[[Array], Array]
) -> tuple[Array, int] | None:
    """Return the positions of the samples that need more resamples, and how many to take next.

    Such a sample may be significant, within its Monte Carlo error. But the adjustment multiplies
    the smallest p-value that its resamples can give by so much that it would hardly show.
    """
    pvalues, lowest, n_draws = np.reshape(
        [(row.pvalue, row.lowest_pvalue, row.n_draws) for row in rows], (-1, 3)
    ).T
    factors = adjusted(pvalues) / pvalues
    needed = np.rint(factors / policy.FINEST_ADJUSTED_PVALUE).clip(max=MAX_RESAMPLES)
    (positions,) = np.nonzero((adjusted(lowest) <= DEFAULT_ALPHA) & (n_draws + 1 < needed))
    if not positions.size:
        return None
    # Most samples show in a small round that they are not significant, and need no larger one.
    least, most = np.multiply(_GROWTH_OF_RESAMPLES, n_draws[positions].max() + 1)
    return positions, int(min(needed[positions].max().clip(least, most), MAX_RESAMPLES)) - 1


def _finding(result: GoFResult | ModelCheckResult) -> str:
    if isinstance(result, GoFResult):
        return finding_of(result)
    first = result.findings[0]
    return Finding(_for_one_sample(first), first.check, first.term, first.remedy, first.cause)


def _for_one_sample(text: str) -> str:
    """Say what the names stand for in any code that a finding or an error gives."""
    meanings = [meaning for name, meaning in _NAMES_IN_CODE.items() if re.search(name, text)]
    prose, newline, code = text.partition("\n")
    return " ".join([prose, *meanings]) + newline + code


def _table(labels: pd.Index, rows: list[_Row], adjusted_pvalues: Array) -> pd.DataFrame:
    """Return the table, and raise one warning if any samples have their own."""
    findings = [
        _finding(row.result) if row.result is not None and pvalue <= DEFAULT_ALPHA else None
        for row, pvalue in zip(rows, adjusted_pvalues, strict=True)
    ]
    errors = [None if row.error is None else _for_one_sample(str(row.error)) for row in rows]
    columns = {
        "n_obs": pd.array([row.n_obs for row in rows], "Int64"),
        "n_events": pd.array([row.n_events for row in rows], "Int64"),
        "pvalue": [row.pvalue for row in rows],
        "adjusted_pvalue": adjusted_pvalues,
        # As objects, a model's findings keep their remedies.
        "finding": pd.Series(findings, dtype=object),
        "error": pd.Series(errors, dtype=object),
    }
    table = pd.DataFrame(columns).set_axis(labels)
    warned = {label: row.warnings for label, row in zip(labels, rows, strict=True) if row.warnings}
    table.attrs["warnings"] = warned
    if warned:
        label, (text, *_) = next(iter(warned.items()))
        emit(
            as_warnings(
                f"There are warnings on {len(warned):,} of the {len(rows):,} samples, in the "
                f"table's attrs['warnings']. The first is on {label!r}: {text}"
            )
        )
    return table
