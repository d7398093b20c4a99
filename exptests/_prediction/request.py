"""The arguments of a question to a model, read and checked."""

from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.columns import read_durations
from exptests._data.record import Record
from exptests._parameters import check_choice, check_number
from exptests._types import Array

WALD, LIKELIHOOD, BOOTSTRAP = "wald", "likelihood", "bootstrap"
_SIDES = {"two-sided": (1.0, -1.0), "lower": (1.0,), "upper": (-1.0,)}


@dataclass(frozen=True)
class Confidence:
    """Which bounds are wanted, and by which method."""

    level: float = 0.95
    bound: str = "two-sided"
    method: str = "auto"

    def __post_init__(self) -> None:
        check_number("level", self.level, below=1)
        check_choice("bound", self.bound, _SIDES)
        check_choice("method", self.method, ("auto", WALD, LIKELIHOOD, BOOTSTRAP))

    @property
    def sides(self) -> Array:
        """1 for a lower bound, and -1 for an upper one."""
        return np.array(_SIDES[self.bound])

    @property
    def tail(self) -> float:
        """The chance that each bound may miss."""
        return (1 - float(self.level)) / self.sides.size

    @property
    def critical(self) -> float:
        """The number of standard errors that a normal estimate would need."""
        return float(-special.ndtri(self.tail))

    @property
    def columns(self) -> Array:
        """The place of each wanted bound in a row of estimate, lower bound and upper bound."""
        return np.where(self.sides > 0, 1, 2)


def _listed(values: Any, name: str) -> Array:
    """Return one value or several as a flat array, in which each keeps its type."""
    column = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
    if column.size == 0 or (column.ndim > 1 and column.size > len(column)):
        raise ValueError(
            f"{name} is {'a table' if column.size else 'empty'}: give one number, or a list of "
            "them. Any covariates come second, as X."
        )
    return column.ravel()


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def read_shares(failed: Any) -> Array:
    for share in (column := _listed(failed, "failed")).tolist():
        if not (_is_number(share) and 0 < share < 1):
            raise ValueError(
                f"failed={share!r} is not a share: give the share that fails, between 0 and 1, as "
                "in quantile(0.1) for the B10 life."
            )
    return column.astype(np.float64)


def read_ages(values: Any, name: str, record: Record) -> Array:
    """Read ages in the unit of the record. If that was made from timedeltas, numbers are days."""
    column = _listed(values, name)
    spans = [isinstance(age, timedelta | np.timedelta64) for age in column]
    for age, is_span in zip(column, spans, strict=True):
        days = pd.Timedelta(age) / pd.Timedelta(days=1) if is_span else age
        if not (_is_number(days) and 0 <= days < np.inf) or is_span != spans[0]:
            raise ValueError(
                f"{name}={age} is not an age: give finite numbers from 0, or timedeltas, but "
                "not both."
            )
    ages, unit = read_durations(column, name)
    if unit is not None and record.unit is None:
        raise ValueError(
            f"{name} holds timedeltas, but the model was fitted to plain numbers, whose unit is "
            "not known: give numbers in that unit."
        )
    return ages


def read_age(value: Any, name: str, record: Record) -> float:
    if (ages := read_ages(value, name, record)).size > 1 or ages[0] == 0:
        raise ValueError(f"{name}={value!r} is not valid: give one age, above 0.")
    return float(ages[0])


def read_given(values: Any, n_units: int | None, record: Record) -> Array:
    """Read the age that each unit has reached. With no covariates, each age makes a unit."""
    ages = np.zeros(1) if values is None else read_ages(values, "given", record)
    if n_units is not None and ages.size not in (1, n_units):
        raise ValueError(
            f"given has {ages.size:,} ages, and X has {n_units:,} rows: give one age, or one for "
            "each row."
        )
    return ages if n_units is None else np.resize(ages, n_units)
