"""Run one task under the same conditions in any thread or process."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_LARGE_BLOCK_BYTES = 24 * 2**20
_BLAS = ThreadpoolController().select(user_api="blas")
_LOCK = threading.Lock()


@functools.cache
def _keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses smaller ones instead of remapping them.

    Without it, page faults on each batch's temporaries take up to half of a fresh process's time.
    """
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's last digits depend on its number of threads, which joblib lowers in a process."""
    with _LOCK:
        # A count of 1 may be another thread's limit, which must not be saved and put back.
        threaded = any(library["num_threads"] != 1 for library in _BLAS.info())
        limit = _BLAS.limit(limits=1) if threaded else None
    try:
        yield
    finally:
        if limit is not None:
            with _LOCK:
                limit.restore_original_limits()


def run_task(function: Callable[..., T], task: tuple[Any, ...]) -> T:
    _keep_freed_memory()
    with one_blas_thread():
        return function(*task)
