"""The package's own error and warnings."""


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


class ExpTestsWarning(UserWarning):
    """Base of every warning that exptests raises."""


class TiesWarning(ExpTestsWarning):
    """The times have ties that no rounding explains, or that a Cox model cannot allow for."""


class CalibrationWarning(ExpTestsWarning):
    """The chosen method may not hold its level on these data."""
