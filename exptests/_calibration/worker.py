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


@functools.cache
def _keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses smaller ones instead of remapping them.

    Without it, page faults on each batch's temporaries take up to half of a fresh process's time.
    """
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)


class _Blas:
    """Its last digits depend on its number of threads, which joblib lowers in worker processes."""

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas")
        self._lock = threading.Lock()
        self._n_tasks = 0

    @contextlib.contextmanager
    def on_one_thread(self) -> Iterator[None]:
        # The setting belongs to the process, so only the last task to finish restores it.
        with self._lock:
            if self._n_tasks == 0:
                self._limit = self._libraries.limit(limits=1)
            self._n_tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_tasks -= 1
                if self._n_tasks == 0:
                    self._limit.restore_original_limits()


_BLAS = _Blas()


def run_task(function: Callable[..., T], task: tuple[Any, ...]) -> T:
    _keep_freed_memory()
    with _BLAS.on_one_thread():
        return function(*task)
