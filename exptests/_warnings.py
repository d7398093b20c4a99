"""The package's warning classes."""

import inspect
import threading
import warnings
from collections.abc import Iterable

# pandas and lifelines swap the warning filters for a moment, and two threads doing so at once
# leave the wrong ones behind. Code that calls them takes turns. No simulation runs under it.
PANDAS_LOCK = threading.RLock()


class ExpTestsWarning(UserWarning):
    """Base of every warning that exptests raises."""


class TiesWarning(ExpTestsWarning):
    """The times are tied enough to distort the p-value; pass ``resolution=``."""


class CalibrationWarning(ExpTestsWarning):
    """The chosen method may not hold its level on these data."""


def emit(cautions: Iterable[Warning]) -> None:
    """Raise each warning at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("exptests."):
        level, frame = level + 1, frame.f_back
    for caution in cautions:
        warnings.warn(caution, stacklevel=level)
