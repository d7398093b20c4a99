"""Fit a remedy before it is offered, so that it is known to run."""

import math
from collections.abc import Iterable

from exptests._design.inputs import Inputs
from exptests._diagnosis.advice.changes import Remedy
from exptests._diagnosis.fit_call import Call
from exptests._fitting.fitted_model import FittedModel
from exptests._messages import warning_texts, warnings_suppressed

# In chi-square, what a further coefficient must gain. A check would not find a smaller fault.
_COST = 5.0


def try_call(call: Call, original: FittedModel) -> tuple[Inputs, FittedModel] | None:
    """Fit a call quietly.

    Return None if it fails, or has a warning about the data or the estimates that the original
    lacks.
    """
    with warnings_suppressed():
        try:
            inputs, model = call.fit()
        except ValueError:
            return None
    is_worse = len(warning_texts(inputs.record.messages)) > len(
        warning_texts(original.record.messages)
    ) or (len(model.estimate.unbounded) > len(original.estimate.unbounded))
    return None if is_worse else (inputs, model)


def _merit(remedy: Remedy, original: FittedModel) -> float:
    """Return twice the log-likelihood, less the parameters' cost; -inf if it cannot be fitted."""
    total = 0.0
    try:
        for call in remedy.calls:
            if (found := try_call(call, original)) is None:
                return -math.inf
            total += 2 * found[1].log_likelihood - _COST * found[1].estimate.theta.size
    except ValueError:
        return -math.inf
    return total


def first_that_runs(remedies: Iterable[Remedy], original: FittedModel) -> Remedy | None:
    return next((one for one in remedies if _merit(one, original) > -math.inf), None)


def likeliest(remedies: Iterable[Remedy], original: FittedModel) -> Remedy | None:
    """Return the best of several remedies on the same rows, whose likelihoods can be compared."""
    merits = ((_merit(one, original), one) for one in remedies)
    merit, best = max(merits, key=lambda pair: pair[0], default=(-math.inf, None))
    return best if merit > -math.inf else None
