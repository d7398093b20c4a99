"""Run a list of tasks, serially or through joblib, and show their progress.

A task runs under the same conditions in any thread or process, and the results come back in the
order of the tasks, so ``n_jobs`` changes a result only by rounding error.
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
from exptests._work.host import lock_released, reuse_freed_memory

Progress = bool | Literal["auto"]
Result = TypeVar("Result")

# With ``progress="auto"``, work that ends sooner than this shows no bar.
_PROGRESS_DELAY_SECONDS = 2.0
# Work that would take longer than this in one thread goes to processes. Threads start at once but
# queue for the interpreter, whereas processes are slow only to start.
_MAX_SECONDS_FOR_THREADS = 2.0
# Some backends return nothing until all their tasks have finished. They get the tasks in rounds,
# so that progress is shown and checkpoints are saved along the way.
_TASKS_PER_WORKER_PER_ROUND = 4

_IN_TASK = contextvars.ContextVar("in_task", default=False)


def run_tasks(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    on_done: Callable[[Result], None],
    long: bool = False,
) -> list[Result]:
    """Return ``function(*task)`` for each task, in order.

    ``on_done`` gets each result in turn, in the caller's thread. Work that is known to be ``long``
    goes to processes. Otherwise the first task is timed, to choose between threads and processes.
    """
    check_jobs(n_jobs)
    finished = []
    results = _results_in_order(function, tasks, n_jobs, long)
    # On Ctrl-C, closing the generator stops the workers at once.
    with lock_released(), contextlib.closing(results):
        for result in results:
            finished.append(result)
            on_done(result)
    return finished


def _results_in_order(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    long: bool,
) -> Generator[Result, None, None]:
    """Yield the result of each task as soon as it and those before it are done."""
    # A task that started others would wait for workers that are all busy with tasks like it.
    if len(tasks) < 2 or _inside_task() or effective_n_jobs(n_jobs) == 1:
        yield from (_run_task(function, task) for task in tasks)
        return
    if not long:
        start = time.perf_counter()
        first_result, tasks = _run_task(function, tasks[0]), tasks[1:]
        seconds_left = (time.perf_counter() - start) * len(tasks)
        long = seconds_left > _MAX_SECONDS_FOR_THREADS
        yield first_result
    prefer = "processes" if long else "threads"
    calls = [delayed(_run_task)(function, task) for task in tasks]
    backend, _ = get_active_backend(prefer)
    if backend.supports_return_generator:
        yield from Parallel(n_jobs, prefer=prefer, return_as="generator")(calls)
        return
    round_size = _TASKS_PER_WORKER_PER_ROUND * effective_n_jobs(n_jobs)
    with Parallel(n_jobs, prefer=prefer) as parallel:
        for first_call in range(0, len(calls), round_size):
            yield from parallel(calls[first_call : first_call + round_size])


def _run_task(function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    reuse_freed_memory()
    token = _IN_TASK.set(True)
    try:
        # A worker does not inherit the state that `entry_point` has set.
        with np.errstate(all="ignore"):
            return function(*task)
    finally:
        _IN_TASK.reset(token)


def _inside_task() -> bool:
    """Say whether this thread is in a task: ours, or one of the caller's own parallel loop."""
    if _IN_TASK.get():
        return True
    backend, _ = get_active_backend()
    # Dask's joblib backend does not count its nesting.
    return bool(backend.nesting_level) or _on_dask_worker()


def _on_dask_worker() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):  # Dask is not imported, or this is not one of its workers.
        return False
    return True


def check_progress(progress: Progress) -> None:
    if not isinstance(progress, bool) and progress != "auto":
        raise ValueError(f"progress={progress!r} is not valid: use 'auto', True or False.")


class ProgressBar:
    """A progress bar that may stay hidden, for use in a ``with`` block.

    ``"auto"`` shows after two seconds, in a terminal or a notebook, and never in a log.
    """

    def __init__(self, progress: Progress, total: int, unit: str) -> None:
        check_progress(progress)
        self._bar = None
        if progress is True or (progress == "auto" and _in_terminal_or_notebook()):
            from tqdm.auto import tqdm

            delay = 0.0 if progress is True else _PROGRESS_DELAY_SECONDS
            self._bar = tqdm(total=total, unit=unit, delay=delay, leave=False)

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: int) -> None:
        if self._bar is not None:
            self._bar.update(amount)


def _in_terminal_or_notebook() -> bool:
    if "ipykernel" in sys.modules:
        return True
    return hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty())
