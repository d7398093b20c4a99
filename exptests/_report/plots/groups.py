"""Find the table that a model was fitted to, and the groups that one of its columns makes."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._data.columns import clean_levels, label_in, read_frame
from exptests._data.missing_values import describe_positions
from exptests._data.sample import take
from exptests._design.matrix import Term
from exptests._design.new_rows import NewRowsReader, NewUnits
from exptests._intervals.predictor import Predictor
from exptests._intervals.quantities import WALD, Confidence, Quantile
from exptests._models.model_data import has_changing_covariates
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._pvalues.problem import Problem
from exptests._report.plots import style
from exptests._report.plots.lifetime_plots import estimator_to_plot
from exptests._types import Array


class TableFit(NamedTuple):
    """A parametric model, with what a plot needs to speak of the user's columns.

    Attributes
    ----------
    table : the covariates as the user gave them, or None if there were none.
    positions : the position in that table of each row of the model's record.
    remark : what a title must add if a check has rejected the model.
    """

    model: ParametricModel
    problem: Problem
    predictor: Predictor
    new_rows: NewRowsReader
    terms: Callable[[], list[Term]]
    table: Any
    positions: Array
    remark: str

    def column(self, label: Hashable, argument: str) -> pd.Series:
        """Return the column that an argument names, for the rows of the record that have units.

        Its index has the positions of those rows in the record.
        """
        if self.table is None:
            raise ValueError(
                f"{argument}={label!r} names a column, but the model was fitted without a table: "
                "fit it to a DataFrame that has that column."
            )
        frame = read_frame(self.table)
        values = clean_levels(frame[label_in(frame, label, argument)])
        rows = np.flatnonzero(self.model.record.units_per_row)
        is_used = np.isin(np.arange(values.size), self.positions[rows])
        if (missing := values.isna().to_numpy() & is_used).any():
            raise ValueError(
                f"{argument}={label!r} has missing values ({describe_positions(missing)}): give "
                "them a label, such as 'unknown', or drop those rows, and fit again."
            )
        return values.iloc[self.positions[rows]].set_axis(rows)

    def never_fail(self, covariates: Array) -> Array:
        """Mark the units that an infinite coefficient keeps from failing, and that have no line.

        Their fitted hazard shows only where the search for that coefficient was stopped.
        """
        if not self.model.estimate.unbounded:
            return np.zeros(len(covariates), bool)
        units, tiny_share = NewUnits.of(covariates), np.array([1e-6])
        first = self.predictor.life_intervals(Quantile, tiny_share, units, Confidence(method=WALD))
        return np.asarray(np.isinf(first.values[:, 0]))


def fit_to_plot(fitted: Any, argument: str, name: str = "fitted") -> TableFit:
    """Return the fit that ``argument`` needs, from the estimator that was passed as ``name``."""
    estimator = estimator_to_plot(fitted)
    # An adapter keeps its model as fitted_, and a test has none.
    holder = (
        estimator if hasattr(estimator, "_predictions_") else getattr(estimator, "fitted_", None)
    )
    if holder is None:
        raise ValueError(
            f"{argument} needs a model that was fitted to a table, and {name} is a "
            f"{type(estimator).__name__}, which keeps none: pass a LifetimeModel, a ModelCheck or "
            "a ModelComparison."
        )
    fit = holder._predictions_.fit
    if not isinstance(model := fit.model, ParametricModel):
        raise ValueError(
            f"{name} is of a Cox model, which assumes no distribution to draw: fit a parametric "
            "model, as with model='weibull'."
        )
    refuse_changing_covariates(model, name)
    result, remark = getattr(estimator, "result_", None), ""
    if result is not None and result.reject():
        remark = f" (rejected, p = {result.pvalue:.2g})"
    positions = fit.positions(np.arange(model.record.n_rows))
    return TableFit(
        model, fit.problem, fit.predictor, fit.new_rows, fit.terms, fit.call.X, positions, remark
    )


def refuse_changing_covariates(model: ParametricModel, name: str) -> None:
    """Refuse a model whose units have no one curve, since their covariates change as they age."""
    if has_changing_covariates(model.record, model.matrix):
        raise ValueError(
            f"{name} has covariates that change with time, whose future is not known: choose "
            "values for them, and draw the table of its survival method. If each row is a unit of "
            "its own, say so by fitting with groups=np.arange(len(df))."
        )


class Group(NamedTuple):
    """The units that share a value of a column.

    Attributes
    ----------
    label : its entry in a legend, with the value and the number of failures.
    rows : the positions of its rows in the model's record.
    """

    label: str
    rows: Array
    colour: str
    marker: str


def read_groups(fit: TableFit, by: Hashable) -> list[Group]:
    """Return the groups of a column, in the order of its values or of its categories."""
    if not isinstance(by, Hashable):
        raise ValueError(
            f"by is a {type(by).__name__}, not the label of one column: put the groups in one "
            "column of the table, fit again, and give its label."
        )
    values = fit.column(by, "by")
    numbers, levels = pd.factorize(values, sort=True)
    if len(levels) > len(style.GROUP_COLOURS):
        raise ValueError(
            f"by={by!r} has {len(levels):,} values, and only {len(style.GROUP_COLOURS)} colours "
            "can be told apart: add a column of fewer groups, as with pd.qcut, and fit again."
        )
    groups = []
    for number, level in enumerate(levels):
        rows = values.index.to_numpy()[numbers == number]
        record = take(fit.model.record, rows)
        n_failures, noun = record.n_failures, "failure" if record.n_failures == 1 else "failures"
        count = f"{n_failures:,} {noun}" if n_failures else "no failures"
        name = style.wrapped(value_label(level))
        fits_on_line = len(name.rpartition("\n")[2] + count) + 3 <= style.LEGEND_WIDTH
        label = name + (" " if fits_on_line else "\n") + f"({count})"
        groups.append(Group(label, rows, style.GROUP_COLOURS[number], style.GROUP_MARKERS[number]))
    return groups


def value_label(value: object) -> str:
    """Write a value of the user's as text, and a whole number without a decimal point."""
    if isinstance(value, np.floating):
        value = float(str(value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)
