"""Hash what an object does: its state, and any code of the user's that it runs.

A pickle would not serve: it names a class rather than holding its code, and SciPy's
distributions carry the global random state.
"""

import sys
import uuid
from abc import ABC
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

# Their code is named, not read.
_LIBRARIES = {*sys.stdlib_module_names, "exptests", "numpy", "pandas", "scipy", "sklearn"}
_PLAIN = int | float | str | bytes | np.ndarray | np.generic | pd.Series | pd.DataFrame | None


def _from_library(thing: Any) -> bool:
    module = str(getattr(thing, "__module__", "builtins")).split(".")[0]
    # A class made by calling type() claims the module of its metaclass.
    return module in _LIBRARIES and (module != "abc" or thing is ABC)


def _parts(value: Any) -> list[Any]:
    """What determines the behaviour of something that is not plain."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return []
    if isinstance(value, ModuleType | np.ufunc):
        return [value.__name__]
    if isinstance(value, type | FunctionType) and _from_library(value):
        return [value.__module__, value.__qualname__]
    if isinstance(value, FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        used = [value.__globals__.get(name) for name in _names(value.__code__)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, closure, used]
    if isinstance(value, type):
        own = {k: v for k, v in vars(value).items() if k == "__call__" or not _is_plumbing(k)}
        return [value.__qualname__, value.__bases__, own]
    if not getattr(value, "__dict__", None):
        return [type(value), joblib.hash(value) if _from_library(type(value)) else _slots(value)]
    state = {k: v for k, v in sorted(vars(value).items()) if not _is_plumbing(k)}
    if hasattr(value, "_attach_methods"):
        # A SciPy family: its vectorised helpers change as they are used.
        state = {k: v for k, v in state.items() if not isinstance(v, np.vectorize | MethodType)}
    return [type(value), state]


def _is_plumbing(name: str) -> bool:
    return name.startswith(("__", "_abc_")) or name.endswith("_request")


def _names(code: CodeType) -> list[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return sum(inner, list(code.co_names))


def _slots(value: Any) -> list[Any]:
    return [getattr(value, name, None) for name in getattr(value, "__slots__", ())]


def _describe(value: Any, ancestors: tuple[int, ...]) -> Any:
    if isinstance(value, _PLAIN):
        return (
            joblib.hash(value)
            if isinstance(value, pd.Series | pd.DataFrame | np.ndarray)
            else repr(value)
        )
    if id(value) in ancestors:
        return ancestors.index(id(value))
    return [_describe(part, (*ancestors, id(value))) for part in _parts(value)]


def fingerprint(value: Any) -> str:
    """The same for objects that act alike. One that cannot be read matches nothing."""
    try:
        return str(joblib.hash(repr(_describe(value, ()))))
    except Exception:
        return uuid.uuid4().hex
