"""A progress bar, where someone is watching."""

import sys
from typing import Any, Literal

Progress = bool | Literal["auto"]
_PATIENCE_SECONDS = 2.0


def check_progress(progress: Progress) -> None:
    if not isinstance(progress, bool) and progress != "auto":
        raise ValueError(f"progress={progress!r} is not valid: use 'auto', True or False.")


class ProgressBar:
    """A progress bar that may stay hidden.

    ``"auto"`` shows after two seconds, in a terminal or a notebook, and never in a log.
    """

    def __init__(self, progress: Progress, total: int, unit: str) -> None:
        check_progress(progress)
        self._bar: Any = None
        if progress is True or (progress == "auto" and self._watched()):
            from tqdm.auto import tqdm

            delay = 0.0 if progress is True else _PATIENCE_SECONDS
            self._bar = tqdm(total=total, unit=unit, delay=delay, leave=False)

    @staticmethod
    def _watched() -> bool:
        return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: int) -> None:
        if self._bar is not None:
            self._bar.update(amount)
