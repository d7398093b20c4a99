"""A progress bar, where someone is watching.

Run tasks in order through joblib, under the same conditions in any thread or process.
"""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from exptests._parameter_checks import check_jobs
from exptests._work.host import lock_released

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


T = TypeVar("T")
_SHORT_WORK_SECONDS = 2.0
_TASKS_PER_ROUND = 4
_IN_TASK = contextvars.ContextVar("in_task", default=False)


def _on_dask_worker() -> bool:
    # Dask's joblib backend does not count its nesting.
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True


def _inside_task() -> bool:
    """Say whether this thread is in a task: ours, or one of the caller's own parallel loop."""
    return _IN_TASK.get() or bool(get_active_backend()[0].nesting_level) or _on_dask_worker()


def _run_task(function: Callable[..., T], task: tuple[Any, ...]) -> T:
    token = _IN_TASK.set(True)
    try:
        # A worker does not inherit the state that `entry_point` has set.
        with np.errstate(all="ignore"):
            return function(*task)
    finally:
        _IN_TASK.reset(token)


def _outcomes(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], n_jobs: int | None, long: bool
) -> Generator[T, None, None]:
    # A task that started others would wait for workers that are all busy with tasks like it.
    if len(tasks) < 2 or _inside_task() or effective_n_jobs(n_jobs) == 1:
        yield from (_run_task(function, task) for task in tasks)
        return
    if not long:
        start = time.perf_counter()
        first, tasks = _run_task(function, tasks[0]), tasks[1:]
        long = (time.perf_counter() - start) * len(tasks) > _SHORT_WORK_SECONDS
        yield first
    # Threads start at once but queue for the interpreter; processes are slow only to start.
    prefer = "processes" if long else "threads"
    calls = [delayed(_run_task)(function, task) for task in tasks]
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
    """Run the tasks, and return their results in order.

    Unless the work is known to be ``long``, the first task is timed to find out.
    """
    check_jobs(n_jobs)
    finished = []
    # On Ctrl-C, closing stops the workers at once.
    with lock_released(), contextlib.closing(_outcomes(function, tasks, n_jobs, long)) as outcomes:
        for outcome in outcomes:
            finished.append(outcome)
            on_done(outcome)
    return finished
