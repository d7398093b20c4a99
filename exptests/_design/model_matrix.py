"""The whole matrix of a model: the columns of its formula, strata, ancillary formulas and periods.

Each formula has its own `Design`. `ModelMatrix` sets their columns side by side, and says what each
acts on. The functions before it check the parameters ``ancillary`` and ``periods``.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._data.follow_up import read_cuts
from exptests._data.record import Record
from exptests._design.column_roles import LOCATION, ColumnRoles
from exptests._design.formulas import split_at
from exptests._design.matrix import Design, Term
from exptests._distributions.base import LifetimeDistribution
from exptests._exceptions import FitError
from exptests._messages import comma_separated
from exptests._numerics.linear_algebra import linearly_independent
from exptests._types import Array

# Each cut adds a parameter, and a pass over the data to every evaluation of the likelihood.
_MAX_CUTS = 20


def read_ancillary(
    ancillary: Any, distribution: LifetimeDistribution | None, has_strata: bool
) -> dict[str, str]:
    """Return the formula of each ancillary parameter. ``distribution`` is None for a Cox model."""
    has_formulas = isinstance(ancillary, Mapping) and all(
        isinstance(formula, str) for formula in ancillary.values()
    )
    if ancillary is not None and not has_formulas:
        raise ValueError(
            f"ancillary={ancillary!r} is not valid: give a formula for each parameter that has "
            "covariates, as in ancillary={'shape': 'arm'}."
        )
    formulas = dict(ancillary or {})
    if distribution is None:
        if formulas:
            raise ValueError(
                "ancillary is for a distribution's parameters, and the Cox model has none: give "
                "each group its own baseline with strata=, or use periods=."
            )
        return {}
    if distribution.kinked and (formulas or has_strata):
        raise ValueError(
            f"The {distribution.name} model takes neither ancillary nor strata, since each group's "
            "first failure would decide its own threshold: fit each group's rows apart."
        )
    for name in formulas:
        if name not in distribution.ancillary_names:
            others = comma_separated(list(map(repr, distribution.ancillary_names)))
            remedy = (
                f"use {others}" if others else "use distribution='weibull', which has a 'shape'"
            )
            raise ValueError(
                f"ancillary names {name!r}, which is not one of the {distribution.name} model's "
                f"other parameters: {remedy}. The covariates of its {distribution.location} go in "
                "formula=."
            )
    return formulas


def read_periods(
    periods: Any, distribution: LifetimeDistribution | None, shape_varies: bool, record: Record
) -> dict[str, Array]:
    """Return the sorted cuts of each term that has periods."""
    if periods is not None and not isinstance(periods, Mapping):
        raise ValueError(
            f"periods={periods!r} is not valid: give the ages at which each term's effect may "
            "change, as in periods={'arm': [90, 365]}."
        )
    if not periods:
        return {}
    if distribution is not None and (distribution.kinked or not distribution.proportional_hazards):
        raise ValueError(
            f"periods gives a hazard ratio for each period, and the {distribution.name} model "
            "cannot have those: use 'cox', 'weibull', 'exponential', 'gompertz' or a spline."
        )
    if shape_varies:
        raise ValueError(
            "periods needs proportional hazards, which ancillary= or a parametric model's strata= "
            "gives up: name those columns in periods too, or use distribution='cox' with strata=."
        )
    cuts = {
        str(key): read_cuts(at, record.unit, f"periods[{key!r}]")[0] for key, at in periods.items()
    }
    if (n_cuts := np.unique(np.concatenate(list(cuts.values()))).size) > _MAX_CUTS:
        raise FitError(f"periods has {n_cuts:,} cuts, past the limit of {_MAX_CUTS}: give fewer.")
    return {key: np.unique([_as_recorded(cut, record) for cut in at]) for key, at in cuts.items()}


def _as_recorded(cut: float, record: Record) -> float:
    """Move a cut up to a time that it equals but for floating-point noise: 0.6 to 3 × 0.2."""
    return float(record.times[np.isclose(record.times, cut, 1e-9, 0)].max(initial=cut))


def check_periods(matrix: pd.DataFrame, roles: ColumnRoles, record: Record) -> None:
    """Refuse a period with no failure, and a cut after which a term's effect cannot be seen."""
    has_units = record.units_per_row > 0
    lower, upper = record.times[has_units & record.events], record.end[has_units & record.events]
    for start, end in pairwise([-np.inf, *roles.cuts, np.inf]):
        if not ((upper > start) & (lower <= end)).any():
            raise FitError(
                f"periods leaves no failure between the ages of {max(start, 0):g} and {end:g}, so "
                f"nothing can be estimated there. The failures run from {lower.min():g} to "
                f"{upper.max():g}: move or remove a cut."
            )
    exits = np.where(record.events, record.end, record.times)[has_units]
    for cut in roles.cuts:
        _check_compared_after(cut, matrix.loc[has_units, roles.starts == cut], exits)


def _check_compared_after(cut: float, columns: pd.DataFrame, exits: Array) -> None:
    """Refuse columns that the units which leave after the cut do not tell apart."""

    def are_confounded(age: float) -> bool:
        return not linearly_independent(columns[exits >= age].to_numpy(np.float64)).all()

    if are_confounded(exits[exits > cut].min()):
        ages = np.unique(exits)
        last_compared = ages[bisect_left(ages, True, key=are_confounded) - 1]
        raise FitError(
            f"periods has a cut at {cut:g}, but after the age of {last_compared:g} one of the "
            f"groups that it compares has no unit left at risk: cut before {last_compared:g}, or "
            "merge that group with another."
        )


def terms_named(key: str, terms: list[Term]) -> list[Term]:
    """Return the terms that a key of ``periods`` names: one by its name, or all in its columns."""
    by_name = [term for term in terms if term.name.replace(" ", "") == key.replace(" ", "")]
    labels = {label.strip("`") for label in split_at(key, ":")}
    by_columns = [term for term in terms if term.variables in ({key}, labels)]
    # A column's label stands for its whole curve, as "age" does for age and its square.
    if found := by_columns or by_name:
        return found
    names = comma_separated([repr(term.name) for term in terms], 20)
    raise ValueError(
        f"periods names {key!r}, which is not a term of the model: "
        f"{f'use any of {names}, or ' if terms else ''}add it to formula=."
    )


def ancillary_label(parameter: str, label: str) -> str:
    """Return the label of a column, or the name of a term, that acts on this parameter."""
    return label if parameter == LOCATION else f"{parameter}: {label}"


def _period_labels(label: str, cuts: Array) -> list[str]:
    """Return a column's label in each period, as in "age, up to 80" and "age, after 80"."""
    ages = [f"{cut:.10g}" for cut in cuts]
    between = map(" to ".join, pairwise(ages))
    return [f"{label}, {period}" for period in (f"up to {ages[0]}", *between, f"after {ages[-1]}")]


class _Column(NamedTuple):
    """A column of the whole matrix, which is a copy of the column at ``position`` in a design."""

    design: Design
    position: int
    label: str
    parameter: str
    start: float = 0.0


class ModelMatrix:
    """The columns of all a model's designs, and the coding that also makes them of new rows.

    Parameters
    ----------
    designs : the design of the formula, under the key `LOCATION`, and of each ancillary parameter.
    periods : the cuts of the terms that have periods.
    strata : the design of a parametric model's strata, and all the parameters that it acts on.

    Attributes
    ----------
    matrix, roles : the columns, and what each acts on.
    """

    def __init__(
        self,
        designs: Mapping[str, Design],
        periods: Mapping[str, Array],
        strata: tuple[Design, list[str]] | None = None,
    ) -> None:
        self._designs, self._strata = designs, None if strata is None else strata[0]
        self._columns = self._location_columns(designs[LOCATION], periods)
        if strata is not None:
            design, parameters = strata
            # Some combinations of several columns' levels may have no unit.
            is_stratum = linearly_independent(design.matrix.dropna().to_numpy())
            for parameter in parameters:
                self._add(design, parameter, np.flatnonzero(is_stratum))
        for parameter, design in designs.items():
            if parameter != LOCATION:
                self._add(design, parameter, np.arange(design.matrix.shape[1]))
        self.roles = ColumnRoles(
            np.array([column.parameter for column in self._columns], dtype=str),
            np.array([column.start for column in self._columns]),
        )
        self.matrix = self._side_by_side({design: design.matrix for design in self._all_designs})

    @staticmethod
    def _location_columns(design: Design, periods: Mapping[str, Array]) -> list[_Column]:
        """Return the formula's columns, each followed by its copies for the later periods."""
        cuts_of = [np.empty(0)] * design.matrix.shape[1]
        for key, cuts in periods.items():
            for term in terms_named(key, design.terms()):
                for i in term.columns:
                    cuts_of[i] = np.union1d(cuts_of[i], cuts)
        columns = []
        for i, (label, cuts) in enumerate(zip(design.matrix.columns, cuts_of, strict=True)):
            labels = _period_labels(label, cuts) if cuts.size else [label]
            columns += [
                _Column(design, i, label, LOCATION, start)
                for label, start in zip(labels, [0.0, *cuts], strict=True)
            ]
        return columns

    def _add(self, design: Design, parameter: str, positions: Array) -> None:
        self._columns += [
            _Column(design, i, ancillary_label(parameter, design.matrix.columns[i]), parameter)
            for i in positions.tolist()
        ]

    @property
    def _all_designs(self) -> list[Design]:
        return [*self._designs.values(), *([] if self._strata is None else [self._strata])]

    def _side_by_side(self, matrices: Mapping[Design, pd.DataFrame]) -> pd.DataFrame:
        of_formula = matrices[self._designs[LOCATION]]
        if len(self._columns) == of_formula.shape[1]:
            return of_formula
        values = [matrices[column.design].iloc[:, column.position] for column in self._columns]
        return pd.concat(values, axis=1, keys=[column.label for column in self._columns])

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the matrix of new rows."""
        return self._side_by_side({design: design.apply(frame) for design in self._all_designs})

    def with_user_labels(self) -> pd.DataFrame:
        """Return the fit's columns in use, under the user's labels."""
        frame = pd.concat([design.with_user_labels() for design in self._all_designs], axis=1)
        return frame.loc[:, ~frame.columns.duplicated()]

    def terms(self) -> list[Term]:
        """Return the terms of each formula, and then one for a parametric model's strata."""
        terms = [
            self._in_whole_matrix(term, design, parameter)
            for parameter, design in self._designs.items()
            for term in design.terms()
        ]
        if self._strata is not None:
            labels = list(self._strata.with_user_labels().columns)
            positions = list(range(self._strata.matrix.shape[1]))
            strata = Term(", ".join(labels), positions, frozenset(labels))
            terms.append(self._in_whole_matrix(strata, self._strata, LOCATION))
        return terms

    def _in_whole_matrix(self, term: Term, design: Design, parameter: str) -> Term:
        """Return a term of one design, with the positions that its columns have here."""
        columns: list[int] = []
        further: list[int] = []
        for i, column in enumerate(self._columns):
            if column.design is design and column.position in term.columns:
                is_original = column.parameter == parameter and not column.start
                (columns if is_original else further).append(i)
        name = ancillary_label(parameter, term.name)
        return replace(term, name=name, columns=columns, parameter=parameter, copies=tuple(further))
