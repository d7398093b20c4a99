"""Keep finished cells on disk, under a key that changes with every setting."""

import os
import sys
from types import CodeType, FunctionType
from typing import Any

import joblib
import numpy as np
import scipy
from sklearn.utils.validation import check_memory

from exptests._types import Array

_LIBRARIES = ("abc", "builtins", "exptests", "scipy", "sklearn")


def _behaviour(value: Any, depth: int = 0) -> Any:
    """What a user's function does, so that editing it is a change of setting."""
    value = getattr(value, "__func__", getattr(value, "fget", value))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_behaviour(c, depth) for c in value.co_consts]
    if isinstance(value, FunctionType) and depth < 4:
        used = [value.__globals__.get(name) for name in value.__code__.co_names]
        used += [cell.cell_contents for cell in value.__closure__ or ()]
        used += value.__defaults__ or ()
        return _behaviour(value.__code__, depth), [_behaviour(item, depth + 1) for item in used]
    if isinstance(value, int | float | str | bytes | np.ndarray | np.generic | None):
        return value
    if isinstance(value, list | tuple):
        return [_behaviour(item, depth) for item in value]
    if isinstance(value, dict):
        return [(str(key), _behaviour(item, depth)) for key, item in value.items()]
    return getattr(value, "__qualname__", type(value).__qualname__)


def _identity(thing: Any, state: dict[str, Any]) -> Any:
    own = [kind for kind in type(thing).__mro__ if kind.__module__.split(".")[0] not in _LIBRARIES]
    code = [{k: v for k, v in vars(kind).items() if not k.startswith("__")} for kind in own]
    return type(thing).__module__, type(thing).__qualname__, _behaviour(code), _behaviour(state)


def identify_test(test: Any) -> Any:
    return _identity(test, test.get_params(deep=False)), repr(test._own_parameters())


def identify_distribution(frozen: Any) -> Any:
    family = getattr(frozen, "dist", frozen)
    arguments = getattr(frozen, "args", ()), getattr(frozen, "kwds", {})
    return _identity(family, dict(sorted(vars(family).items()))), _behaviour(arguments)


def _keep(key: str, counts: Array | None) -> Array | None:
    return counts


class Checkpoints:
    """The caller's process reads and writes them, so workers need no shared disk."""

    def __init__(self, memory: Any) -> None:
        memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
        self._store = memory.cache(_keep, ignore=["counts"], verbose=0)
        self.enabled = getattr(memory, "location", None) is not None

    @staticmethod
    def key(*settings: Any) -> str:
        versions = sys.modules["exptests"].__version__, np.__version__, scipy.__version__
        return str(joblib.hash((versions, settings)))

    def load(self, key: str) -> Array | None:
        found: Array | None = None
        if self.enabled and self._store.check_call_in_cache(key, None):
            found = self._store(key, None)
        return found

    def save(self, key: str, counts: Array) -> None:
        if self.enabled:
            self._store.call(key, counts)
