"""Run tasks in order, through joblib, with a progress bar where someone is watching."""

import contextlib
import sys
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, Literal, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from exptests._calibration.worker import inside_task, run_task
from exptests._checks import check_jobs

Progress = bool | Literal["auto"]
T = TypeVar("T")
_PATIENCE_SECONDS = 2.0
_TASKS_PER_ROUND = 4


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


def _outcomes(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], n_jobs: int | None, long: bool
) -> Generator[T, None, None]:
    # A task that started others would wait for workers that are all busy with tasks like it.
    if len(tasks) < 2 or inside_task() or effective_n_jobs(n_jobs) == 1:
        yield from (run_task(function, task) for task in tasks)
        return
    if not long:
        start = time.perf_counter()
        first, tasks = run_task(function, tasks[0]), tasks[1:]
        long = (time.perf_counter() - start) * len(tasks) > _PATIENCE_SECONDS
        yield first
    # Threads start at once but queue for the interpreter; processes are slow only to start.
    prefer = "processes" if long else "threads"
    calls = [delayed(run_task)(function, task) for task in tasks]
    if get_active_backend(prefer)[0].supports_return_generator:
        yield from Parallel(n_jobs, prefer=prefer, return_as="generator")(calls)
        return
    # This backend returns nothing until it has finished, so rounds keep progress and checkpoints.
    step = _TASKS_PER_ROUND * effective_n_jobs(n_jobs)
    with Parallel(n_jobs, prefer=prefer) as parallel:
        for first_call in range(0, len(calls), step):
            yield from parallel(calls[first_call : first_call + step])


def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    on_done: Callable[[T], None],
    long: bool = False,
) -> list[T]:
    """Unless the work is known to be ``long``, the first task is timed to find out."""
    check_jobs(n_jobs)
    finished = []
    # On Ctrl-C, closing stops the workers at once.
    with contextlib.closing(_outcomes(function, tasks, n_jobs, long)) as outcomes:
        for outcome in outcomes:
            finished.append(outcome)
            on_done(outcome)
    return finished
