"""What must be said of a fit whose further parameters are at a limit, or are not identified."""

import numpy as np

from exptests._fitting.fitted_model import FittedModel
from exptests._lifetimes.search_aids import Evidence
from exptests._messages import Messages, as_notes, as_warnings


def why_not_identified(model: FittedModel) -> str | None:
    """Return the reason, with a remedy, if the data do not identify the distribution."""
    if (own := model.distribution) is None or own.plain is None:
        return None
    ancillary = slice(1 + model.columns.size, None)
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(model.estimate.inverse_information))[ancillary]
        reached = float(np.nanmax(model.cox_snell_residuals[model.record.weights > 0]))
        return own.not_identified(Evidence(errors, reached), *model.estimate.theta[ancillary])


def doubts(model: FittedModel) -> Messages:
    if (own := model.distribution) is None:
        return ()
    if (reason := why_not_identified(model)) is not None:
        return as_warnings(f"The {own.name} model is not identified: {reason}.")
    note = own.at_limit(*model.estimate.theta[1 + model.columns.size :])
    return () if note is None else as_notes(note)
