"""The package's warning classes."""

import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# pandas and lifelines swap the warning filters for a moment, and two threads doing so at once
# leave the wrong ones behind. Code that calls them takes turns. No simulation runs under it.
PANDAS_LOCK = threading.RLock()
_RAISED: ContextVar[set[str] | None] = ContextVar("raised", default=None)
_QUIET = ContextVar("quiet", default=False)


class ExpTestsWarning(UserWarning):
    """Base of every warning that exptests raises."""


class TiesWarning(ExpTestsWarning):
    """The times are tied enough to distort the p-value; pass ``resolution=``."""


class CalibrationWarning(ExpTestsWarning):
    """The chosen method may not hold its level on these data."""


@contextmanager
def each_once() -> Iterator[None]:
    """For several fits to the same data, which would repeat each other's warnings."""
    token = _RAISED.set(set())
    try:
        yield
    finally:
        _RAISED.reset(token)


@contextmanager
def held_back() -> Iterator[None]:
    """For a fit that the user did not ask for, whose warnings would make no sense to them."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def emit(cautions: Iterable[Warning]) -> None:
    """Raise each warning at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("exptests."):
        level, frame = level + 1, frame.f_back
    for caution in () if _QUIET.get() else cautions:
        if (raised := _RAISED.get()) is not None:
            if str(caution) in raised:
                continue
            raised.add(str(caution))
        warnings.warn(caution, stacklevel=level)
