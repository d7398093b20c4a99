"""Fit a remedy before it is offered, so that it is known to run."""

from collections.abc import Iterable

from exptests._design.formulas.parsed import FormulaError
from exptests._design.inputs import Inputs
from exptests._diagnosis.advice.changes import Remedy
from exptests._diagnosis.fit_call import Call
from exptests._errors import FitError
from exptests._fitting.fitted_model import FittedModel, comparable_log_likelihoods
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
        # formulaic cannot read some labels, such as one with a quotation mark, in a longer formula.
        except (FitError, FormulaError):
            return None
    is_worse = len(warning_texts(inputs.record.messages)) > len(
        warning_texts(original.record.messages)
    ) or (len(model.estimate.unbounded) > len(original.estimate.unbounded))
    return None if is_worse else (inputs, model)


def _fits(remedy: Remedy, original: FittedModel) -> list[FittedModel] | None:
    """Return the fit of each of a remedy's calls, or None if any cannot be fitted."""
    fits = []
    try:
        for call in remedy.calls:
            if (found := try_call(call, original)) is None:
                return None
            fits.append(found[1])
    except FitError:
        return None
    return fits


def first_that_runs(remedies: Iterable[Remedy], original: FittedModel) -> Remedy | None:
    return next((one for one in remedies if _fits(one, original) is not None), None)


def likeliest(remedies: Iterable[Remedy], original: FittedModel) -> Remedy | None:
    """Return the best of several remedies, each of which is one fit to the same rows."""
    tried = [(one, fits[0]) for one in remedies if (fits := _fits(one, original))]
    if not tried:
        return None
    models = [model for _, model in tried]
    costs = [_COST * model.estimate.theta.size for model in models]
    return tried[int((2 * comparable_log_likelihoods(models) - costs).argmax())][0]
