"""Fit a remedy before it is offered, so that it is known to run."""

import math
from collections.abc import Iterable
from dataclasses import replace

from exptests._design.inputs import Inputs
from exptests._diagnosis.advice.changes import Remedy
from exptests._diagnosis.fit_call import Call
from exptests._fitting.fit_model import ModelFit
from exptests._fitting.maximum import Parametric
from exptests._warnings import held_back

# In chi-square, what a further coefficient must gain. A check would not find a smaller fault.
_COST = 5.0


def try_call(call: Call, original: ModelFit) -> tuple[Inputs, ModelFit] | None:
    """None if it fails, or has a doubt about the data or the estimates that the original lacks."""
    # A generator of the user's must not move on.
    call = replace(call, settings=replace(call.settings, random_state=0))
    with held_back():
        try:
            inputs, fit = call.fit()
        except ValueError:
            return None
    is_worse = len(inputs.warned) > len(original.problem.warned) or (
        len(fit.regression.unbounded) > len(original.regression.unbounded)
    )
    return None if is_worse else (inputs, fit)


def _merit(remedy: Remedy, original: ModelFit) -> float:
    """Twice the log-likelihood, less the cost of the coefficients; -inf if it does not run."""
    total = 0.0
    try:
        for call in remedy.calls:
            if (found := try_call(call, original)) is None:
                return -math.inf
            regression, estimate = found[1].regression, found[1].estimate
            has_shape = isinstance(regression, Parametric) and regression.baseline.free_shape
            total += 2 * estimate.log_likelihood - _COST * (estimate.coef.size + has_shape)
    except ValueError:
        return -math.inf
    return total


def first_that_runs(remedies: Iterable[Remedy], original: ModelFit) -> Remedy | None:
    return next((one for one in remedies if _merit(one, original) > -math.inf), None)


def likeliest(remedies: Iterable[Remedy], original: ModelFit) -> Remedy | None:
    """Of models for the same rows, whose likelihoods can be compared."""
    merits = ((_merit(one, original), one) for one in remedies)
    merit, best = max(merits, key=lambda pair: pair[0], default=(-math.inf, None))
    return best if merit > -math.inf else None
