"""A bounded, thread-safe store of arrays that took long to make."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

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
