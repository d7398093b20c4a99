"""Where a model check's law falls short. The studies measure by how much."""

from collections.abc import Callable

from exptests._data.record import Record
from exptests._warnings import CalibrationWarning

_LIMIT_EVENTS, _LIMIT_SUPPORT = 500, 15
# In the units of `Likelihood.tie_bias`: too much for the limit law, and for the refits too.
_LIMIT_TIES, _REFIT_TIES = 2, 200
_EVENTS_PER_COEFFICIENT = 5


def limit_doubts(
    n_events: int, tie_bias: float, support: Callable[[], float]
) -> tuple[Warning, ...]:
    """Why the scores' normal limit is not to be trusted here, if it is not."""
    if n_events < _LIMIT_EVENTS:
        cause = f"it holds from about {_LIMIT_EVENTS:,} events, and there are {n_events:,}"
    elif tie_bias > _LIMIT_TIES:
        cause = "so many tied times bias the Cox model's scores"
    elif support() < _LIMIT_SUPPORT:
        cause = "some check rests on few failures, as with a rare level or a skewed covariate"
    else:
        return ()
    text = f"The scores' normal limit may not hold its level here: {cause}. Use method='auto'."
    return (CalibrationWarning(text),)


def tie_doubts(tie_bias: float) -> tuple[Warning, ...]:
    if tie_bias <= _REFIT_TIES:
        return ()
    return (
        CalibrationWarning(
            "With so few distinct times in so large a sample, the Cox model's allowance for ties "
            "shows as a fault of its own: the link check rejects about 11% of true models at "
            "10,000 rows, and the others may follow in larger samples. Check a parametric model "
            "with resolution=, or record the times more finely."
        ),
    )


def cluster_doubts(record: Record, tie_bias: float) -> tuple[Warning, ...]:
    return ()


def link_notes(n_events: int, n_coefficients: int) -> tuple[str, ...]:
    if n_events >= _EVENTS_PER_COEFFICIENT * n_coefficients:
        return ()
    return (
        f"With under {_EVENTS_PER_COEFFICIENT} failures for each coefficient, the link check's own "
        "p-value is approximate: it rejects up to 9% of true models at the 5% level, if the "
        "covariates have little effect.",
    )
