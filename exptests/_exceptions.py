"""The package's own kind of error.

The package's warning classes.
"""

import threading


class FitError(ValueError):
    """These data do not support the model or the statistic, though the call is valid.

    There may be too few failures, a column that predicts them perfectly, or no maximum of the
    likelihood. Catch it to pass over such a sample without hiding a mistake in the call.

    Examples
    --------
    >>> from exptests import ModelCheck
    >>> try:
    ...     ModelCheck("spline-3").fit([3.0, 3.0, 8.0, 8.0, 9.0, 9.0])
    ... except FitError:
    ...     print("no fit")
    no fit
    """


# pandas and lifelines swap the warning filters for a moment, and two threads doing so at once
# leave the wrong ones behind. Code that calls them takes turns. No simulation runs under it.
PANDAS_LOCK = threading.RLock()


class ExpTestsWarning(UserWarning):
    """Base of every warning that exptests raises."""


class TiesWarning(ExpTestsWarning):
    """The times have ties that no rounding explains, or that a Cox model cannot allow for."""


class CalibrationWarning(ExpTestsWarning):
    """The chosen method may not hold its level on these data."""
