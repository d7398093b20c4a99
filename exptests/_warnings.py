"""The package's warning classes."""

import threading

# pandas and lifelines swap the warning filters for a moment, and two threads doing so at once
# leave the wrong ones behind. Code that calls them takes turns. No simulation runs under it.
PANDAS_LOCK = threading.RLock()


class ExpTestsWarning(UserWarning):
    """Base of every warning that exptests raises."""


class TiesWarning(ExpTestsWarning):
    """The times have ties that no rounding explains, or that a Cox model cannot allow for."""


class CalibrationWarning(ExpTestsWarning):
    """The chosen method may not hold its level on these data."""
