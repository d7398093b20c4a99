"""Run tasks in order, through joblib, with a progress bar where someone is watching."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from exptests._checks import check_jobs

Progress = bool | Literal["auto"]
T = TypeVar("T")
_PATIENCE_SECONDS = 2.0


def check_progress(progress: Progress) -> None:
    if not isinstance(progress, bool) and progress != "auto":
        raise ValueError(f"progress={progress!r} is not valid: use 'auto', True or False.")


class ProgressBar:
    """``"auto"`` shows after two seconds, in a terminal or a notebook, and never in a log."""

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


def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    on_done: Callable[[T], None],
    prefer: Literal["threads", "processes"],
) -> list[T]:
    check_jobs(n_jobs)
    if len(tasks) > 1 and effective_n_jobs(n_jobs) != 1:
        parallel = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator")
        outcomes = parallel(delayed(function)(*task) for task in tasks)
    else:
        outcomes = (function(*task) for task in tasks)
    finished = []
    try:
        for outcome in outcomes:
            finished.append(outcome)
            on_done(outcome)
    finally:
        # On Ctrl-C, this stops the workers at once.
        outcomes.close()
    return finished
