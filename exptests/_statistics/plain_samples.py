"""One test of many *plain* samples, whose null samples are exponential whatever the data.

Those are samples of exact times, censored or not. If total time on test rebuilds them to one size,
they share one null distribution, and their statistics are one batch.
"""

import math
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from exptests._base_estimator import TEST_CALLS, Estimator, explains_wrong_calls, named_outcome
from exptests._data.arguments import table_may_come_first
from exptests._pvalues.plan import choose_transform
from exptests._pvalues.problem import Observation, Problem, observe
from exptests._pvalues.runner import GoFOutcome
from exptests._pvalues.statistic import Settings, Statistic
from exptests._resampling.simulation import batch_sizes
from exptests._statistics.procedure import NullOfTest, Procedure, describe


@table_may_come_first
@explains_wrong_calls(TEST_CALLS)
def outcome_of_call(
    estimator: Estimator,
    times: Any,
    events: Any = None,
    *,
    entry: Any = None,
    counts: Any = None,
    upper: Any = None,
) -> dict[str, Any]:
    """Return the arguments by name, from a call in the form of a test's ``fit``."""
    return named_outcome(times, events, entry, counts, upper)


def is_plain(statistic: Statistic, problem: Problem, settings: Settings) -> bool:
    """Say whether one test reads a sample that is exponential under the null, whatever the data."""
    is_exact = problem.grouped is None and settings.null_sampler is None
    return (
        is_exact
        and not statistic.members
        and not choose_transform(statistic, problem, settings).weighted
    )


def key_of_batch(problem: Problem) -> Hashable:
    """Return what plain problems have in common if they share their null and their local checks."""
    return problem.total_time, problem.record.n_failures < problem.record.n_units


def outcomes_of_batch(
    test: Procedure, problems: list[Problem]
) -> Iterator[GoFOutcome | ValueError]:
    """Yield the outcome of each plain problem, or the error that its own fit would raise.

    The problems have one `key_of_batch`.
    """
    statistic, settings = describe(test)
    transform, null = problems[0].total_time, None
    values = np.full(len(problems), np.nan)
    with suppress(ValueError):  # Each problem is then observed alone, for its own error.
        statistic.check_size(transform.n_events)
        samples = np.vstack([np.asarray(problem.prepared(transform)) for problem in problems])
        batches = np.split(samples, np.cumsum(batch_sizes(*samples.shape))[:-1])
        values = np.concatenate(list(map(statistic.evaluate, batches)))
    for problem, value in zip(problems, values.tolist(), strict=True):
        try:
            observation = Observation(statistic, [value])
            if not math.isfinite(value):
                observation = observe(statistic, problem, transform)
            if null is None or not null.can_be_shared:
                null = NullOfTest(problem, observation, settings)
            yield null.outcome(problem, observation)
        except ValueError as error:
            yield error
