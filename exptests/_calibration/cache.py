"""A bounded, thread-safe store of seeded null distributions."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from exptests._types import Array

Draws = tuple[Array, int]


class NullCache:
    """Least-recently-used, by bytes.

    Threads that miss one entry at once each simulate it. Waiting for another could deadlock.
    """

    _ENTRY_OVERHEAD = 2048

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._bytes = 0
        self._entries: OrderedDict[Hashable, Draws] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, simulate: Callable[[], Draws]) -> Draws:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        draws = simulate()
        self._store(key, draws)
        return draws

    def _store(self, key: Hashable, draws: Draws) -> None:
        cost = draws[0].nbytes + self._ENTRY_OVERHEAD
        with self._lock:
            if key in self._entries or cost > self._max_bytes:
                return
            self._entries[key] = draws
            self._bytes += cost
            while self._bytes > self._max_bytes:
                self._bytes -= self._entries.popitem(last=False)[1][0].nbytes + self._ENTRY_OVERHEAD


NULL_CACHE = NullCache(max_bytes=128 * 2**20)
