"""The notes and warnings that a fit collects.

Code that computes raises no warnings itself: it returns messages with its result. The estimator
keeps their texts, and passes them to `emit`, which raises those that are warnings.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from exptests._exceptions import CalibrationWarning, ExpTestsWarning, TiesWarning

# Inside `each_warning_once`, the texts of the warnings raised so far. Elsewhere, None.
_ALREADY_RAISED: ContextVar[set[str] | None] = ContextVar("already_raised", default=None)
_SUPPRESSED = ContextVar("suppressed", default=False)


class Message(NamedTuple):
    """A text for the result: a warning if it has a ``category``, and otherwise a note."""

    text: str
    category: type[ExpTestsWarning] | None = None


Messages = tuple[Message, ...]


def as_notes(*texts: str) -> Messages:
    """Return messages that the result shows, but that are not raised."""
    return tuple(map(Message, texts))


def as_warnings(*texts: str, category: type[ExpTestsWarning] = ExpTestsWarning) -> Messages:
    """Return messages that the result shows, and that `emit` also raises."""
    return tuple(Message(text, category) for text in texts)


def calibration_warnings(*texts: str) -> Messages:
    """Return warnings that a method may not hold its level."""
    return as_warnings(*texts, category=CalibrationWarning)


def of_cause(code: object, messages: Messages) -> Messages:
    """Return the messages, each of which first names the cause of failure that it is about."""
    return tuple(Message(f"(Cause {code!r}) {text}", category) for text, category in messages)


def note_texts(messages: Messages) -> tuple[str, ...]:
    return tuple(message.text for message in messages if message.category is None)


def warning_texts(messages: Messages) -> tuple[str, ...]:
    return tuple(message.text for message in messages if message.category is not None)


def warns_of_ties(messages: Messages) -> bool:
    return any(message.category is TiesWarning for message in messages)


def comma_separated(names: list[str], max_shown: int = 6) -> str:
    """Join names with commas for a message, and count those past ``max_shown``."""
    text = ", ".join(names[:max_shown])
    if len(names) > max_shown:
        text += f" and {len(names) - max_shown:,} more"
    return text


def emit(messages: Messages) -> None:
    """Raise the warnings among the messages, at the first caller outside the package."""
    if _SUPPRESSED.get():
        return
    stacklevel, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("exptests."):
        stacklevel, frame = stacklevel + 1, frame.f_back
    already_raised = _ALREADY_RAISED.get()
    for text, category in messages:
        if category is None:
            continue
        if already_raised is not None:
            if text in already_raised:
                continue
            already_raised.add(text)
        warnings.warn(category(text), stacklevel=stacklevel)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Make `emit` raise each warning only once, across several fits to the same data."""
    already_raised = _ALREADY_RAISED.get()
    token = _ALREADY_RAISED.set(set() if already_raised is None else already_raised)
    try:
        yield
    finally:
        _ALREADY_RAISED.reset(token)


@contextmanager
def warnings_suppressed() -> Iterator[None]:
    """Make `emit` raise no warning, in a fit that the user did not ask for."""
    token = _SUPPRESSED.set(True)
    try:
        yield
    finally:
        _SUPPRESSED.reset(token)
