"""The package's own kind of error."""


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
