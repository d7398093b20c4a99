"""A bounded, thread-safe store of arrays that took long to make.

Keep finished tasks on disk, so that interrupted work resumes.
"""

import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import joblib
import numpy as np
import scipy
from sklearn.utils.validation import check_memory

from exptests._types import Array

# An array, and a count that goes with it.
Entry = tuple[Array, int]


class Cache:
    """A cache of a limited number of bytes, which drops the least recently used entry first.

    Threads that miss one entry at once each make it. Waiting for another could deadlock.
    """

    _ENTRY_OVERHEAD = 2048

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._bytes = 0
        self._entries: OrderedDict[Hashable, Entry] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Entry]) -> Entry:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        entry = make()
        self._store(key, entry)
        return entry

    def _store(self, key: Hashable, entry: Entry) -> None:
        cost = entry[0].nbytes + self._ENTRY_OVERHEAD
        with self._lock:
            if key in self._entries or cost > self._max_bytes:
                return
            self._entries[key] = entry
            self._bytes += cost
            while self._bytes > self._max_bytes:
                self._bytes -= self._entries.popitem(last=False)[1][0].nbytes + self._ENTRY_OVERHEAD


CACHE = Cache(max_bytes=128 * 2**20)


def _keep(key: str, counts: Array | None) -> Array | None:
    return counts


class Checkpoints:
    """The caller's process reads and writes them, so workers need no shared disk."""

    def __init__(self, memory: Any) -> None:
        memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
        self._store = memory.cache(_keep, ignore=["counts"], verbose=0)
        self.enabled = getattr(memory, "location", None) is not None

    @staticmethod
    def key(*values: Any) -> str:
        """Return a digest of numbers, text and arrays."""
        versions = sys.modules["exptests"].__version__, np.__version__, scipy.__version__
        # One at a time, since a pickle of them all would tell equal objects from identical ones.
        return str(joblib.hash(" ".join(map(joblib.hash, (*versions, *values)))))

    def load(self, key: str) -> Array | None:
        found: Array | None = None
        if self.enabled and self._store.check_call_in_cache(key, None):
            found = self._store(key, None)
        return found

    def save(self, key: str, counts: Array) -> None:
        if self.enabled:
            self._store.call(key, counts)
