"""The boundary between the calling program and the package.

Two things hold inside every `entry_point`, so that no other code has to arrange them.

- NumPy raises no floating-point warnings. An infinite hazard, or the undefined statistic of one
  resample, is an ordinary value here, and is dealt with where it is read.
- The thread holds `PANDAS_LOCK`. pandas and lifelines swap the process's warning filters as they
  work, and two threads that do so at once leave the wrong filters behind.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

PANDAS_LOCK = threading.RLock()


def entry_point(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Mark a public function or method that computes, or that reads or makes a table."""

    @wraps(function)
    def call(*args: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        with PANDAS_LOCK, np.errstate(all="ignore"):
            return function(*args, **keywords)

    return call


@contextmanager
def lock_released() -> Iterator[None]:
    """Let other threads in, during a simulation or a call of the user's own function.

    Either may take long, and may itself wait for threads that call the package.
    """
    n_held = 0
    # A reentrant lock is held once for each enclosing entry point, and refuses a further release.
    with suppress(RuntimeError):
        while True:
            PANDAS_LOCK.release()
            n_held += 1
    try:
        yield
    finally:
        for _ in range(n_held):
            PANDAS_LOCK.acquire()
