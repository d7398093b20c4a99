"""What the data suggest when none of the common distributions fits."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from exptests._diagnosis.fit_call import Call
from exptests._errors import FitError
from exptests._fitting.fitted_model import FittedModel, comparable_log_likelihoods
from exptests._fitting.parametric.doubts import why_not_identified
from exptests._lifetimes.registry import DISTRIBUTIONS, FURTHER_DISTRIBUTIONS
from exptests._messages import warnings_suppressed

# A model that names a cause is taken if it gains this share of what the best further model does.
_NEARLY_AS_GOOD = 0.8


def suggestion(call: Call, best: FittedModel) -> str:
    """Fit the further distributions without testing them, and describe the one that gains most.

    They are ranked by BIC, under which a mixture does not win by imitating a simpler model.
    """
    fits = {}
    for name in FURTHER_DISTRIBUTIONS:
        with suppress(FitError), warnings_suppressed():
            if why_not_identified(fit := replace(call, model=name).fit()[1]) is None:
                fits[name] = fit
    price = np.log(best.record.n_failures) / 2
    plain, *further = comparable_log_likelihoods([best, *fits.values()])
    rises = {name: value - plain for name, value in zip(fits, further, strict=True)}
    gains = {
        name: rises[name] - price * (fit.estimate.theta.size - best.estimate.theta.size)
        for name, fit in fits.items()
    }
    ranked = sorted((name for name in fits if gains[name] > 0), key=gains.__getitem__)[::-1]
    if not ranked:
        return (
            "No plateau, late start or knee stands out, so look in the plots for heaped times or "
            "for outlying units."
        )
    for name in ranked:
        extra = DISTRIBUTIONS[name].extra
        if extra is not None and gains[name] >= _NEARLY_AS_GOOD * gains[ranked[0]]:
            symptom = extra.symptom
            break
    else:
        name, symptom = ranked[0], "a smooth curve of another shape"
    return (
        f"The data suggest {symptom}: model={name!r} raises the log-likelihood by "
        f"{rises[name]:,.1f}."
    )
