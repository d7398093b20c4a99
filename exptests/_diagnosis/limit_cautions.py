"""Where the scores' normal limit falls short. The studies measure by how much."""

from collections.abc import Callable

from exptests._fitting.fitted_model import FittedModel
from exptests._messages import Messages, as_notes, calibration_warnings

# On grouped times the scores' variance is estimated, which takes more failures.
_LIMIT_EVENTS, _GROUPED_LIMIT_EVENTS, _GROUPED_LIMIT_SUPPORT = 100, 500, 15
_EVENTS_PER_COEFFICIENT = 5
# With less support, one failure carries a direction. Up to so many units, refits are the remedy.
_LONE_FAILURE, _REFIT_UNITS = 2, 1500


def normal_limit_cautions(model: FittedModel, support: Callable[[], float]) -> Messages:
    """Warn if the scores' normal limit is not to be trusted on these data, and say why."""
    n_events, grouped = model.record.n_failures, model.grouped is not None
    needed = _GROUPED_LIMIT_EVENTS if grouped else _LIMIT_EVENTS
    needed = max(needed, _EVENTS_PER_COEFFICIENT * len(model.labels))
    can_refit = model.counts.sum() <= _REFIT_UNITS
    if n_events < needed:
        cause = f"it holds from about {needed:,} events, and there are {n_events:,}"
    elif support() < (_GROUPED_LIMIT_SUPPORT if grouped else _LONE_FAILURE * can_refit):
        cause = "some check rests on few failures, as with a rare level or a skewed covariate"
    else:
        return ()
    text = f"The scores' normal limit may not hold its level here: {cause}. Use method='auto'."
    return calibration_warnings(text)


def limit_notes(support: float) -> Messages:
    if support >= _LONE_FAILURE:
        return ()
    return as_notes(
        "Some check rests on one or two failures, as with a rare level, so the normal limit is "
        "approximate: it rejects up to 7% of true models. method='bootstrap' is slow, but holds.",
    )


def link_notes(n_events: int, n_coefficients: int) -> Messages:
    if n_events >= _EVENTS_PER_COEFFICIENT * n_coefficients:
        return ()
    return as_notes(
        f"With under {_EVENTS_PER_COEFFICIENT} failures for each coefficient, the link check's own "
        "p-value is approximate: it rejects up to 9% of true models at the 5% level, if the "
        "covariates have little effect.",
    )
