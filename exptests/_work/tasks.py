"""Run tasks in order, through joblib."""

import contextlib
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from exptests._checks import check_jobs
from exptests._work.worker import inside_task, run_task

T = TypeVar("T")
_SHORT_WORK_SECONDS = 2.0
_TASKS_PER_ROUND = 4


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
        long = (time.perf_counter() - start) * len(tasks) > _SHORT_WORK_SECONDS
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
