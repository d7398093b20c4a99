"""Run one task under the same conditions in any thread or process."""

import contextvars
import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from joblib.parallel import get_active_backend

T = TypeVar("T")
_LARGE_BLOCK_BYTES = 24 * 2**20
_IN_TASK = contextvars.ContextVar("in_task", default=False)


@functools.cache
def _keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses smaller ones instead of remapping them.

    Without it, page faults on each batch's temporaries take up to half of a fresh process's time.
    """
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)


def _on_dask_worker() -> bool:
    # Dask's joblib backend does not count its nesting.
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True


def inside_task() -> bool:
    """Whether this thread is doing a task: one of ours, or of the caller's own parallel loop."""
    return _IN_TASK.get() or bool(get_active_backend()[0].nesting_level) or _on_dask_worker()


def run_task(function: Callable[..., T], task: tuple[Any, ...]) -> T:
    _keep_freed_memory()
    token = _IN_TASK.set(True)
    try:
        return function(*task)
    finally:
        _IN_TASK.reset(token)
