"""The statistic of the data themselves, or the reason why they have none."""

from typing import NamedTuple

import numpy as np

from exptests._calibration.problem import Problem
from exptests._calibration.statistic import Statistic, together
from exptests._data.censoring_transforms import CensoringTransform
from exptests._data.sample import failed
from exptests._errors import FitError
from exptests._messages import Messages, as_warnings


class Observation(NamedTuple):
    """The statistic on the data.

    Attributes
    ----------
    statistic : the statistic, without any optional members that the data leave undefined.
    values : the value of each of its parts.
    """

    statistic: Statistic
    values: list[float]
    messages: Messages = ()


def _value(statistic: Statistic, problem: Problem, transform: CensoringTransform) -> float:
    sample = problem.sample
    statistic.check_size(sample.n_events, "observations" if sample.events is None else "events")
    value = float(statistic.evaluate(problem.prepared(transform))[0])
    if np.isfinite(value):
        return value
    name, failures = statistic.name, sample.times[failed(sample)]
    remedy = "Use another test; or, if the times are rounded, give their step as resolution=."
    if not failures.any() or (statistic.traits.refuses_zero and not problem.rebuilt[0, 0] > 0):
        cause = f"a failure at time zero, and {name} takes its logarithm or needs it to be positive"
    elif failures.min() == failures.max():
        cause = f"constant values (every failure is tied), on which {name} is undefined"
    elif np.unique(problem.rebuilt).size < failures.size:
        cause = f"tied values, whose gaps of zero leave {name} undefined"
    else:
        cause = f"values, such as zeros or extreme outliers, on which {name} is undefined"
    raise FitError(f"times has {cause}. {remedy}")


def observe(statistic: Statistic, problem: Problem, transform: CensoringTransform) -> Observation:
    values, refused = {}, {}
    for label, member in (statistic.members or {statistic.label: statistic}).items():
        try:
            values[label] = _value(member, problem, transform)
        except FitError as error:
            if not statistic.optional:
                raise
            refused[label] = error
    if not values:
        raise next(iter(refused.values()))
    if refused:
        statistic = together(statistic.name, {label: statistic.members[label] for label in values})
    left_out = (f"{label} is left out of the suite: {error}" for label, error in refused.items())
    return Observation(statistic, list(values.values()), as_warnings(*left_out))
