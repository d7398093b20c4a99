"""The arguments of a question to a model, read and checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from exptests._checks import check_choice, check_number
from exptests._data.columns import read_column, read_durations
from exptests._data.record import Record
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


def _as_column(values: Any, name: str) -> Any:
    column = [values] if np.ndim(values) == 0 else values
    if len(column) == 0:
        raise ValueError(f"{name} is empty: give one number, or a list of them.")
    if np.ndim(column) > 1 and np.shape(column)[1] > 1:
        raise ValueError(
            f"{name} is a table: give one number, or a list of them. Covariates come second, as X."
        )
    return column


def read_shares(failed: Any) -> Array:
    remedy = "give the share that fails, between 0 and 1, as in quantile(0.1) for the B10 life"
    column = np.ravel(np.asarray(_as_column(failed, "failed"), dtype=object))
    for share in column:
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 < float(share) < 1:
            raise ValueError(f"failed={share!r} is not a share: {remedy}.")
    return column.astype(np.float64)


def read_ages(values: Any, name: str, record: Record) -> Array:
    """Read ages in the unit of the record. If that was made from timedeltas, numbers are days."""
    column = read_column(_as_column(values, name), name)
    if column.dtype.kind in "iuf" and (wrong := np.isinf(column) | (column < 0)).any():
        raise ValueError(
            f"{name}={column[wrong][0]:g} is not an age: give a finite number, from 0."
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
