"""Keep finished tasks on disk, so that interrupted work resumes."""

import os
import sys
from typing import Any

import joblib
import numpy as np
import scipy
from sklearn.utils.validation import check_memory

from exptests._types import Array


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
