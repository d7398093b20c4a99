"""Stores for results that took long to simulate.

`CACHE` keeps arrays in memory for the life of the process. `Checkpoints` keeps the results of
finished tasks on disk, so that an interrupted study can resume.
"""

import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import joblib
import numpy as np
import scipy
from sklearn.utils.validation import check_memory

from exptests._types import Array

# Simulated values, and the number of samples that were redrawn because a statistic was undefined.
CacheEntry = tuple[Array, int]

# What each entry is charged on top of its array, so that small entries are limited in number too.
_ENTRY_OVERHEAD_BYTES = 2048


class Cache:
    """A thread-safe cache of limited size, which drops the least recently used entry first.

    Threads that miss the same entry at once each compute it, since waiting could deadlock.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._used_bytes = 0
        self._entries: OrderedDict[Hashable, CacheEntry] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, compute: Callable[[], CacheEntry]) -> CacheEntry:
        """Return the entry for this key, after computing and storing it if there is none."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        entry = compute()
        self._store(key, entry)
        return entry

    def _store(self, key: Hashable, entry: CacheEntry) -> None:
        n_bytes = _bytes_of(entry)
        with self._lock:
            if key in self._entries or n_bytes > self._max_bytes:
                return
            self._entries[key] = entry
            self._used_bytes += n_bytes
            while self._used_bytes > self._max_bytes:
                _, least_recent = self._entries.popitem(last=False)
                self._used_bytes -= _bytes_of(least_recent)


def _bytes_of(entry: CacheEntry) -> int:
    return entry[0].nbytes + _ENTRY_OVERHEAD_BYTES


CACHE = Cache(max_bytes=128 * 2**20)


class Checkpoints:
    """Arrays on disk, by key. With ``memory=None`` nothing is saved, and nothing is found.

    The caller's process reads and writes them, so workers need no shared disk.
    """

    def __init__(self, memory: "str | os.PathLike[str] | joblib.Memory | None") -> None:
        store = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
        self._cached_call = store.cache(_return_value, ignore=["value"], verbose=0)
        self.enabled = getattr(store, "location", None) is not None

    @staticmethod
    def key(*values: object) -> str:
        """Return a digest of numbers, text and arrays, and of the versions that computed them."""
        versions = sys.modules["exptests"].__version__, np.__version__, scipy.__version__
        # Each is hashed alone: a pickle of them all would tell equal objects from identical ones.
        return str(joblib.hash(" ".join(map(joblib.hash, (*versions, *values)))))

    def load(self, key: str) -> Array | None:
        """Return the array that was saved under this key, or None if it is missing or damaged."""
        value: Array | None = None
        if self.enabled and self._cached_call.check_call_in_cache(key, None):
            value = self._cached_call(key, None)
        return value

    def save(self, key: str, value: Array) -> None:
        if self.enabled:
            self._cached_call.call(key, value)


def _return_value(key: str, value: Array | None) -> Array | None:
    """Return ``value``. joblib stores only calls, so a checkpoint is a cached call of this."""
    return value
