"""A forecast as the user asks for it: the units in service, and the table of their failures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exptests._checks.model.fit_call import LabelledFit
from exptests._data.columns import is_table, label_in, read_counts
from exptests._data.read_record import check_aligned
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._design.new_rows import NewUnits
from exptests._intervals.forecasts import Cohorts, forecast_failures, forecast_table
from exptests._intervals.hazard_draws import HazardDraws
from exptests._intervals.quantities import Confidence, age_in_words, read_age, read_ages
from exptests._messages import Messages, each_warning_once, emit
from exptests._models.fitted_model import FittedModel
from exptests._models.model_data import has_changing_covariates
from exptests._recording.grouped_data import group_rows
from exptests._recording.table_reading import equivalent_exact_times
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class ForecastRequest:
    """The arguments of ``forecast``."""

    horizons: Any
    X: Any
    ages: Any
    counts: Any
    limit: Any
    confidence: Confidence

    def answer(
        self, fits: Sequence[LabelledFit], readings: list[list[HazardDraws]], warnings: Messages
    ) -> pd.DataFrame:
        """Return the table, from a fit for each cause and their draws under each reading.

        The estimate is the first reading's, and the bounds span those of them all.
        """
        record = fits[0].model.record
        horizons = read_ages(self.horizons, "horizons", record.unit)
        limit = np.inf if self.limit is None else read_age(self.limit, "limit", record.unit)
        for fit in fits:
            _refuse_dependent_units(fit)
        is_of_fit = self.X is None and self.ages is None and self.counts is None
        given = (
            _FittedUnits([fit.model for fit in fits])
            if is_of_fit
            else self._described_cohorts(fits).merged()
        )
        by_reading = []
        for causes in readings:
            models = [cause.model for cause in causes]
            cohorts = given if isinstance(given, Cohorts) else given.in_service(models).merged()
            cohorts = cohorts.select(cohorts.ages < limit)
            if cohorts.counts.size:
                last_ages = cohorts.windows(horizons.max(), limit)[:, 1]
                for fit, cause, units in zip(fits, causes, cohorts.units, strict=True):
                    _refuse_unknown_ages(cause, units, cohorts.ages, last_ages)
                    warnings += fit.predictor.warnings_between(units, cohorts.ages, last_ages)
            windows = (cohorts.windows(horizon, limit) for horizon in horizons)
            by_reading.append(
                [forecast_failures(causes, cohorts, ages, self.confidence) for ages in windows]
            )
        with each_warning_once():
            emit(warnings)
        return forecast_table(horizons, np.array(by_reading), record.unit)

    def _described_cohorts(self, fits: Sequence[LabelledFit]) -> Cohorts:
        """Return the units of ``X``, ``ages`` and ``counts``. One row of any serves for all."""
        X, given = self.X, {"ages": self.ages, "counts": self.counts}
        for name, value in given.items():
            if isinstance(value, str) and (is_table(X) or isinstance(X, Mapping)):
                frame = fits[0].new_rows.table(X)[0]
                given[name] = frame[label_in(frame, value, name)].to_numpy()
        indexed = {name: values for name, values in given.items() if isinstance(values, pd.Series)}
        if indexed:
            check_aligned(**indexed, X=X if isinstance(X, pd.DataFrame) and len(X) > 1 else None)
        record = fits[0].model.record
        ages = (
            np.zeros(1) if given["ages"] is None else read_ages(given["ages"], "ages", record.unit)
        )
        counts = read_counts(np.atleast_1d(1 if given["counts"] is None else given["counts"]))
        units = [_read_units(fit, X) for fit in fits]
        sizes = {"X": units[0].strata.size, "ages": ages.size, "counts": counts.size}
        if len(set(sizes.values()) - {1}) > 1:
            lengths = ", ".join(f"{name} has {size:,}" for name, size in sizes.items() if size > 1)
            raise ValueError(
                f"The units' rows differ in number ({lengths}): give one value for each row, or "
                "one for them all."
            )
        n_rows = max(sizes.values())
        units = [of.select(np.resize(np.arange(sizes["X"]), n_rows)) for of in units]
        return Cohorts(units, np.resize(ages, n_rows), np.resize(counts, n_rows))


def _read_units(fit: LabelledFit, X: Any) -> NewUnits:
    """Read the units of ``X``. A model with no covariates reads only how many rows it has."""
    if not fit.model.labels and (is_table(X) or isinstance(X, Mapping)):
        return NewUnits.of(np.zeros((len(fit.new_rows.table(X)[0]), 0)))
    return fit.new_rows.read(X, fit.model.columns)[0]


class _FittedUnits:
    """The fitted data, by the model of each cause, in which like rows are merged."""

    def __init__(self, models: list[FittedModel]) -> None:
        record = models[0].record
        used = np.flatnonzero(record.units_per_row)
        is_working = _is_working(record)
        keys = [record.times, record.events, record.start, is_working]
        keys += [] if record.other_failures is None else [record.other_failures]
        keys += [key for model in models for key in model.units.keys]
        first, group = group_rows(*(key[used] for key in keys))
        self._rows, self._is_working = used[first], is_working[used[first]]
        self._counts = np.bincount(group, record.units_per_row[used]).astype(np.int64)

    def in_service(self, models: list[FittedModel]) -> Cohorts:
        """Return those that still worked when last seen, at their ages under one reading."""
        # A rare cause may have too few ties to show the step to which the ages were rounded.
        record = max((model.record for model in models), key=lambda of: of.grid is not None)
        record = replace(take(record, self._rows), counts=self._counts)
        ages = record.times
        if record.grid is not None:
            ages = equivalent_exact_times(record, record.grid).lower
        units = [model.units.select(self._rows) for model in models]
        return Cohorts(units, ages, self._counts).select(self._is_working)


def _is_working(record: Record) -> Array:
    """Mark the rows whose units had not failed, from any cause, when they were last seen."""
    is_working = ~record.events
    if record.other_failures is not None:
        is_working &= ~record.other_failures
    if record.sampling_weights is not None:
        raise ValueError(
            "The fitted rows have sampling weights, so they are not all the units in service: give "
            "those as ages and counts, with any covariates as X."
        )
    if record.groups is not None:
        # Only a unit's last row says whether it still works.
        order = np.lexsort((record.events, record.times, record.groups))
        has_later_row = np.diff(record.groups[order]) == 0
        is_working[order[:-1][has_later_row]] = False
    elif has_changing_covariates(record, np.arange(record.n_rows)[:, None]):
        raise ValueError(
            "Many rows start where others end, and may continue them, so it is not known which "
            "units are in service: fit with groups=, to say whose each row is; or give those units "
            "as ages, with any X and counts."
        )
    return is_working


def _refuse_dependent_units(fit: LabelledFit) -> None:
    """Refuse data whose future failures are not independent chances under a known hazard."""
    model = fit.model
    fit.predictor.check_can_predict(1)
    if model.record.clustered:
        raise ValueError(
            "The groups are clusters, whose units may fail together, and the model does not say by "
            "how much, so a count has no bounds: make the clusters a covariate, and fit without "
            "groups=."
        )
    if model.clusters is not None and model.distribution is None:
        raise ValueError(
            "A forecast cannot allow for sampling weights in a Cox model: use a parametric model."
        )
    if labels := list(fit.time_columns.ranges):
        raise ValueError(
            f"Column {labels[0]!r} changes with age, and a forecast keeps each unit's covariates "
            "as they are: let the effects change by periods= instead."
        )


def _refuse_unknown_ages(cause: HazardDraws, units: NewUnits, ages: Array, ends: Array) -> None:
    known = cause.last_known_ages(units, ages)
    if (
        is_past := (ends > known) & ~np.isclose(ends, known, rtol=1e-9, atol=0) & (ends > ages)
    ).any():
        last_age = float(known[is_past].min())
        raise ValueError(
            f"Some units would pass the age of {age_in_words(last_age, cause.model)}, after which "
            "none was at risk, and the Cox model says nothing of such ages: use a parametric "
            f"model, or count only the failures up to it, with limit={last_age}."
        )
