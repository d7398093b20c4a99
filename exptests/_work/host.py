"""The boundary between the calling program and the package.

Two things hold inside every `entry_point`, so that no other code has to arrange them.

- NumPy raises no floating-point warnings. An infinite hazard, or the undefined statistic of one
  resample, is an ordinary value here, and is dealt with where it is read.
- The thread holds `PANDAS_LOCK`, except in `lock_released`. pandas and lifelines swap the process's
  warning filters as they work, and two threads that do so at once leave the wrong filters behind.

No other lock may be held during a computation, or two threads could each wait for the other's. That
is why the package has its own `cached_property`. Only `reuse_freed_memory` has a lasting effect.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import numpy as np

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

PANDAS_LOCK = threading.RLock()
# glibc raises its mmap threshold to the largest block that was freed, up to 32 MB. This is below
# that limit, and above the temporary arrays of a batch.
_LARGE_BLOCK_BYTES = 24 * 2**20


def entry_point(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Mark a public function or method that computes, or that reads or makes a table."""

    @functools.wraps(function)
    def call(*args: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        try:
            PANDAS_LOCK.acquire()
            with np.errstate(all="ignore"):
                return function(*args, **keywords)
        finally:
            # The lock is not held if Ctrl-C came while this thread waited for it.
            with suppress(RuntimeError):
                PANDAS_LOCK.release()

    return call


@contextmanager
def lock_released() -> Iterator[None]:
    """Let other threads in, during a simulation or a user's own statistic or survival function.

    Each may take long, and may itself wait for threads that call the package.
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


if TYPE_CHECKING:
    from functools import cached_property as cached_property  # noqa: TID251
else:

    class cached_property(functools.cached_property):  # noqa: TID251
        """Python's, without the lock that all instances of a class share before Python 3.12."""

        def __init__(self, function: Callable[..., object]) -> None:
            super().__init__(function)
            self.lock = nullcontext()


def _renew_lock() -> None:
    """Give a forked process a lock of its own, since the thread that held it was not copied."""
    global PANDAS_LOCK
    PANDAS_LOCK = threading.RLock()


if hasattr(os, "register_at_fork"):  # Windows does not fork.
    os.register_at_fork(after_in_child=_renew_lock)


@functools.cache
def reuse_freed_memory() -> None:
    """Free one large array, as any NumPy program may, after which glibc keeps smaller ones.

    Until a process has done that, glibc returns the temporaries of each Newton step to the system,
    and takes page faults to get them back. A resampled bound then takes three times as long, and a
    model check one and a half. Smaller batches do not cure that. Up to 48 MB of freed memory stay
    with the process.
    """
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)
