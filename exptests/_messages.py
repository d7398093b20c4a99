"""The one kind of message that a fit collects: a note, or a warning that is also raised."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from exptests._exceptions import CalibrationWarning, ExpTestsWarning, TiesWarning

_RAISED: ContextVar[set[str] | None] = ContextVar("raised", default=None)
_QUIET = ContextVar("quiet", default=False)


class Message(NamedTuple):
    """A text for the result. With a ``category`` it is also raised as a warning."""

    text: str
    category: type[ExpTestsWarning] | None = None


Messages = tuple[Message, ...]


def as_notes(*texts: str) -> Messages:
    return tuple(map(Message, texts))


def as_warnings(*texts: str, category: type[ExpTestsWarning] = ExpTestsWarning) -> Messages:
    return tuple(Message(text, category) for text in texts)


def calibration_warnings(*texts: str) -> Messages:
    return as_warnings(*texts, category=CalibrationWarning)


def note_texts(messages: Messages) -> tuple[str, ...]:
    return tuple(message.text for message in messages if message.category is None)


def warning_texts(messages: Messages) -> tuple[str, ...]:
    return tuple(message.text for message in messages if message.category is not None)


def warns_of_ties(messages: Messages) -> bool:
    return any(message.category is TiesWarning for message in messages)


def listed(names: list[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Raise each warning only once, across several fits to the same data."""
    token = _RAISED.set(set())
    try:
        yield
    finally:
        _RAISED.reset(token)


@contextmanager
def warnings_suppressed() -> Iterator[None]:
    """Raise no warning, in a fit that the user did not ask for."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def emit(messages: Messages) -> None:
    """Raise each warning at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("exptests."):
        level, frame = level + 1, frame.f_back
    for text, category in () if _QUIET.get() else messages:
        if category is None:
            continue
        if (seen := _RAISED.get()) is not None:
            if text in seen:
                continue
            seen.add(text)
        warnings.warn(category(text), stacklevel=level)
