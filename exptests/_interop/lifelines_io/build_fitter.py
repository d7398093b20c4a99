"""Build ``model_``: a lifelines fitter of the same model and data as our own fit.

lifelines is given the user's columns, in the user's units, and is started at our estimate, since
from its own start it can stop far from the optimum. Then the fitter is corrected wherever it would
disagree with our fit: in a Cox model's null likelihood and baselines, in the robust covariance, and
in the encoding of new rows. lifelines has no public way to set these, so each correction says what
lifelines does, and which of its attributes is replaced.
"""

from functools import partial
from typing import Any

import lifelines
import numpy as np
import pandas as pd
from lifelines.fitters import ParametericAFTRegressionFitter
from lifelines.utils import CovariateParameterMappings

from exptests._data.columns import read_frame
from exptests._data.sample import Sample, take
from exptests._design.inputs import Inputs
from exptests._design.matrix import Design
from exptests._design.new_rows import NewRowsReader
from exptests._interop.lifelines_io.fitters import (
    BUILDABLE_MODELS,
    Fitter,
    Fitters,
    accelerated_time_parameters,
)
from exptests._messages import as_warnings, emit
from exptests._models.cox.cox_model import CoxModel
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.fit_model import COX
from exptests._models.fitted_model import FittedModel
from exptests._types import Array
from exptests._work.host import entry_point

# The columns of an outcome, by lifelines' keyword for each without its "_col". None is no column.
_OutcomeColumns = dict[str, Array | None]

_EFRON_ONLY_WARNING = (
    "lifelines has only Efron's rule for tied failures, so the estimates of model_ differ from "
    "those in coef_."
)


def build_fitter(
    model: str,
    inputs: Inputs,
    new_rows: NewRowsReader,
    fit: FittedModel,
    user_labels: dict[str, str],
) -> Fitter:
    """Return a fitted lifelines fitter that agrees with our ``fit`` of the ``model`` of that name.

    ``user_labels`` has the column's label for each outcome argument that the user gave as one.
    """
    if model != COX and model not in BUILDABLE_MODELS:
        raise AttributeError(
            f"model_ does not exist for model={model!r}, since lifelines has no fitter for the "
            f"{fit.name} distribution that takes all the data that fit does: read the estimates "
            "and their intervals in result_.estimates."
        )
    if fit.fixed or fit.columns.size > inputs.design.matrix.shape[1]:
        raise AttributeError(
            "model_ does not exist for a model with ancillary, periods, fixed or parametric "
            "strata: use fitted_, which has the estimates and the predictions."
        )
    design, strata = inputs.design, inputs.strata_columns
    rows, outcome = _rows_and_outcome(model, fit)
    encoding = _Encoding(design, new_rows, _needs_prebuilt_columns(inputs, new_rows, fit, rows))
    frame = encoding.fitted_rows().assign(**dict(strata.items())).iloc[rows].copy()
    if frame.index.has_duplicates:
        frame = frame.reset_index(drop=True)
    options: dict[str, Any] = _add_outcome_columns(frame, outcome, user_labels)
    options["formula"] = encoding.formula

    # lifelines optimises on columns divided by their standard deviation, and takes its starting
    # point on that scale.
    covariate_sds = pd.Series(design.matrix.iloc[rows].std().to_numpy(), encoding.names)
    if isinstance(fit, CoxModel):
        options["initial_point"] = fit.reported_coef * covariate_sds.to_numpy()
        fitter = _build_cox(fit, frame, list(strata.columns), options)
    else:
        fitters = BUILDABLE_MODELS[model]
        if covariate_sds.empty:
            fitter = _build_univariate(fitters, fit, outcome)
        else:
            fitter = _build_regression(fitters, fit, frame, options, covariate_sds)
        if fit.estimate.sandwich is not None:
            _set_covariance(fitter, _parametric_covariance(fitter, fitters, fit, encoding.names))
    if encoding.formula is not None and not covariate_sds.empty:
        _install_encoding(_inner_fitter(fitter), encoding)
    return fitter


def _rows_and_outcome(model: str, fit: FittedModel) -> tuple[Array, _OutcomeColumns]:
    """Return the input's row for each row that lifelines is to fit, and the outcome of each.

    Censored rows that spent no time at risk add nothing to the likelihood, and are left out.
    """
    outcome: _OutcomeColumns
    if fit.grouped is not None:
        table = fit.grouped.likelihood_rows()
        table = take(table, table.failed | (table.lower > table.entry))
        if fit.record.is_grouped:
            # lifelines takes the logarithm of each bound, and differentiates it, so none may be 0.
            min_bound = 1e-50 * table.upper.min()
            outcome = {"lower_bound": table.lower.clip(min_bound), "upper_bound": table.upper}
        else:
            outcome = {"duration": table.lower, "event": table.failed}
        outcome |= {"entry": table.entry if table.entry.any() else None, "weights": table.counts}
        return fit.rows[table.pattern], outcome

    record, rows = fit.record.repeated(fit.record.units_per_row)
    contributes = record.events | (record.times > record.start)
    if model == COX:
        # A unit that is censored at time 0 is still at risk for a failure at time 0.
        contributes |= record.times == 0
    record = take(record, contributes)
    outcome = {"duration": record.times, "event": record.events, "entry": record.entry}
    if record.sampling_weights is not None:
        outcome["weights"] = record.sampling_weights / record.sampling_weights.mean()
    groups_matter = record.clustered or record.entry is not None
    if model == COX and record.groups is not None and groups_matter:
        outcome["cluster"] = record.groups
    return rows[contributes], outcome


def _add_outcome_columns(
    frame: pd.DataFrame, outcome: _OutcomeColumns, user_labels: dict[str, str]
) -> dict[str, str | None]:
    """Add the outcome to the frame, and return the arguments that name its columns to lifelines.

    The user's own labels are kept if possible, so that the fitter's methods can read their table.
    """
    labels = user_labels | {
        "duration": user_labels.get("times", "time"),
        "event": user_labels.get("events", "event"),
        "cluster": user_labels.get("groups", "cluster"),
    }
    arguments: dict[str, str | None] = {}
    for keyword, values in outcome.items():
        label = None
        if values is not None:
            label = labels.get(keyword, keyword)
            while label in frame.columns:
                label += "_"
            frame[label] = values
        arguments[f"{keyword}_col"] = label
    return arguments


def _build_cox(
    fit: CoxModel, frame: pd.DataFrame, strata: list[str], options: dict[str, Any]
) -> Fitter:
    """Return a ``CoxPHFitter``, or with late entry a ``CoxTimeVaryingFitter``.

    ``CoxPHFitter`` takes entry times too, but ignores them in its baseline.
    """
    times, events, entry, weights = (
        None if options.get(keyword) is None else frame[options[keyword]].to_numpy()
        for keyword in ("duration_col", "event_col", "entry_col", "weights_col")
    )
    assert times is not None
    by_stratum = frame.groupby(strata or np.zeros(len(frame)), observed=True)
    risk_index = RiskSetIndex(Sample(times, events, entry), by_stratum.ngroup().to_numpy())
    risk_sets = RiskSets.observed(risk_index, weights)
    if fit.has_ties and not fit.fits.sets.efron:
        emit(as_warnings(_EFRON_ONLY_WARNING))

    entry_label = options.pop("entry_col")
    if entry_label is None:
        fitter = lifelines.CoxPHFitter(strata=strata or None)
        fitter.fit(frame, robust=weights is not None, **options)
        _set_null_likelihood(_inner_fitter(fitter), risk_sets)
        return fitter

    if (times == 0).any():
        # This fitter has nobody at risk at their start. For a failure at time 0 to have a risk set,
        # the units that were there from the beginning must start earlier.
        frame[entry_label] = frame[entry_label].where(frame[entry_label] > 0, -1.0)
    options["stop_col"] = options.pop("duration_col")
    options["id_col"] = options.pop("cluster_col", None)
    fitter = lifelines.CoxTimeVaryingFitter(strata=strata or None)
    fitter.fit(frame, start_col=entry_label, **options)
    _set_null_likelihood(fitter, risk_sets)
    if strata or weights is not None:
        labels = list(by_stratum.size().index) if strata else ["baseline hazard"]
        predictor = fitter.predict_log_partial_hazard(frame).to_numpy()
        _set_baselines(fitter, risk_sets, predictor, labels)
    if fit.estimate.sandwich is not None:
        _, covariance = fit.estimate.delta(fit.coefficients)
        _set_covariance(fitter, covariance)
    return fitter


def _build_univariate(fitters: Fitters, fit: FittedModel, outcome: _OutcomeColumns) -> Fitter:
    """Return the fitter of a distribution without covariates, which takes arrays and no table."""
    log_shape, log_scale, _ = accelerated_time_parameters(fit, fit.estimate.theta)
    options = {
        "entry": outcome["entry"],
        "weights": outcome.get("weights"),
        "initial_point": np.array(fitters.univariate_parameters(log_shape, log_scale)),
    }
    fitter = fitters.univariate()
    if "duration" in outcome:
        return fitter.fit(outcome["duration"], outcome["event"], **options)
    return fitter.fit_interval_censoring(outcome["lower_bound"], outcome["upper_bound"], **options)


def _build_regression(
    fitters: Fitters,
    fit: FittedModel,
    frame: pd.DataFrame,
    options: dict[str, Any],
    covariate_sds: pd.Series,
) -> Fitter:
    """Return the fitter of an accelerated failure time model."""
    formula = options.pop("formula")
    # With a covariate far from 0, rounding alone keeps the gradient above the default bound.
    options |= {"fit_options": {"gtol": 1e-3}, "robust": fit.record.sampling_weights is not None}

    log_shape, log_scale, log_time_ratios = accelerated_time_parameters(fit, fit.estimate.theta)
    slopes = covariate_sds * log_time_ratios
    # Without a formula lifelines sorts the columns by name, and puts its intercept last.
    location = np.r_[log_scale, slopes] if formula else np.r_[slopes.sort_index(), log_scale]
    initial_point = {fitters.location: location}
    regressors: dict[str, str | list[str]] = {}
    if fitters.ancillary is not None:
        initial_point[fitters.ancillary] = np.array([fitters.shape_sign * log_shape])
        regressors[fitters.ancillary] = "1"

    # lifelines' own AFT fitters take one formula. Custom ones take covariates for each parameter.
    if issubclass(fitters.regression, ParametericAFTRegressionFitter):
        options["formula"] = formula
    else:
        regressors[fitters.location] = formula or sorted(covariate_sds.index)
        options["regressors"] = regressors
    fitter = fitters.regression()
    fit_method = fitter.fit if "duration_col" in options else fitter.fit_interval_censoring
    return fit_method(frame, initial_point=initial_point, **options)


def _inner_fitter(fitter: Fitter) -> Fitter:
    """Return the object that holds the fitter's state.

    A ``CoxPHFitter`` hands its work to a private ``_model``, and forwards the reading of attributes
    to it, but not their setting. A correction has no effect on its methods unless it is made there.
    """
    return vars(fitter).get("_model", fitter)


def _set_null_likelihood(fitter: Fitter, risk_sets: RiskSets) -> None:
    """Set the partial log-likelihood at coefficients of 0, for the likelihood-ratio test.

    lifelines records it only if its optimiser starts at 0. From our start, its test would instead
    fit a substitute, which in ``CoxPHFitter`` is not the null model. That fitter looks for the
    value in ``_ll_null_``, and the time-varying one in ``_log_likelihood_null``.
    """
    zero_predictor = np.zeros(risk_sets.position_of.shape)
    log_likelihood = float(risk_sets.log_likelihood(zero_predictor)[0])
    vars(fitter).update(_ll_null_=log_likelihood, _log_likelihood_null=log_likelihood)


def _set_baselines(
    fitter: Fitter, risk_sets: RiskSets, predictor: Array, labels: list[Any]
) -> None:
    """Give a time-varying fitter Breslow's baseline, with a column for each stratum's label.

    Its own baseline pools the strata, and leaves the units at risk unweighted.
    """
    risk_index = risk_sets.risk_index
    increments = np.diff(risk_sets.baseline(risk_sets.risks(predictor[:, None]))[:, 0])
    failure_strata = risk_index.strata[risk_index.events]
    by_time = pd.Series(increments).groupby([risk_index.times, failure_strata]).sum().unstack()
    # A stratum without failures has no column yet.
    cumulative = by_time.reindex(columns=range(len(labels))).fillna(0.0).cumsum()
    fitter.baseline_cumulative_hazard_ = cumulative.set_axis(labels, axis=1)
    survival_labels = labels if len(labels) > 1 else ["baseline survival"]
    fitter.baseline_survival_ = np.exp(-cumulative).set_axis(survival_labels, axis=1)


def _set_covariance(fitter: Fitter, covariance: Array) -> None:
    """Replace the fitter's covariance by our robust one, given in the order of ``params_``.

    lifelines' parametric fitters take no clusters, and its time-varying one has no robust errors.
    """
    labels = fitter.variance_matrix_.index
    fitter.variance_matrix_ = pd.DataFrame(covariance, labels, labels)
    # A fitter without covariates derives its errors and intervals when asked. A regression stores
    # them during its fit, so they are renewed, by the private method that lays out its intervals.
    if hasattr(fitter, "regressors"):
        fitter.standard_errors_ = pd.Series(np.sqrt(np.diag(covariance)), labels, name="se")
        fitter.confidence_intervals_ = fitter._compute_confidence_intervals()  # noqa: SLF001


def _parametric_covariance(
    fitter: Fitter, fitters: Fitters, fit: FittedModel, covariates: list[str]
) -> Array:
    """Return the covariance of our estimate in the fitter's parameters, by the delta method."""

    def lifelines_parameters(theta: Array) -> Array:
        log_shape, log_scale, slopes = accelerated_time_parameters(fit, theta)
        if not covariates:
            return np.stack(fitters.univariate_parameters(log_shape, log_scale), axis=-1)
        by_label = {(fitters.location, name): slopes[..., i] for i, name in enumerate(covariates)}
        by_label[fitters.location, "Intercept"] = log_scale
        if fitters.ancillary is not None:
            by_label[fitters.ancillary, "Intercept"] = fitters.shape_sign * log_shape
        return np.stack([by_label[label] for label in fitter.params_.index], axis=-1)

    return fit.estimate.delta(lifelines_parameters)[1]


def _needs_prebuilt_columns(
    inputs: Inputs, new_rows: NewRowsReader, fit: FittedModel, rows: Array
) -> bool:
    """Say whether lifelines, given the formula and these rows, would fail to build our matrix."""
    design, strata = inputs.design, inputs.strata_columns
    # Our formulas go beyond those that it reads, as with ns().
    if not design.needs_only_formulaic:
        return True
    # It hides the strata from its formula.
    if strata.columns.isin(design.frame.columns).any():
        return True
    # It would compute a term such as I(x - x.mean()) afresh from any new rows.
    if new_rows.table_dependent_column is not None:
        return True
    # It would set a spline's knots from its own rows, where some of ours are repeated or left out.
    same_rows = fit.record.counts is None and np.unique(rows).size == rows.size == len(strata)
    return design.learns_from_rows and not same_rows


class _Encoding:
    """The columns and the formula that lifelines is given for a design.

    lifelines gets our cleaned columns and our formula, and builds the matrix itself. If it cannot,
    it gets the ``prebuilt`` columns of the matrix too, and a formula that only lists them.
    ``names`` are its labels for the coefficients.
    """

    def __init__(self, design: Design, new_rows: NewRowsReader, prebuilt: bool) -> None:
        self._design, self._new_rows, self._prebuilt = design, new_rows, prebuilt
        self.names, self.formula = design.lifelines_names, design.formula
        if prebuilt:
            self.names = [name.replace("`", "") for name in self.names]
            self.formula = " + ".join(f"`{name}`" for name in self.names)

    def fitted_rows(self) -> pd.DataFrame:
        """Return the columns that the formula reads, for the rows of our fit."""
        design = self._design
        return self._with_matrix(design.frame, design.matrix) if self._prebuilt else design.frame

    @entry_point
    def encode(self, df: pd.DataFrame) -> pd.DataFrame:
        """Return those columns for any rows. It runs when the user calls the fitter's methods."""
        frame = read_frame(df)
        cleaned = self._design.clean(frame)
        if self._prebuilt:
            cleaned = self._with_matrix(cleaned, self._new_rows.matrix(frame))
        return cleaned.set_axis(df.index)

    def _with_matrix(self, cleaned: pd.DataFrame, matrix: pd.DataFrame) -> pd.DataFrame:
        return cleaned.assign(**dict(matrix.set_axis(self.names, axis=1).items()))


def _install_encoding(fitter: Fitter, encoding: _Encoding) -> None:
    """Make the fitter encode the user's rows as our fit did, before it applies its formula.

    lifelines was fitted to our cleaned columns, but is asked about the user's raw ones. Left alone,
    it would not read True as the 1.0 that it saw, and would take a new level for the first one.
    """
    fitter.regressors = _EncodedMappings(fitter.regressors, encoding)
    if hasattr(fitter, "_preprocess_dataframe"):
        vars(fitter)["_preprocess_dataframe"] = partial(_preprocess_encoded, fitter, encoding)


class _EncodedMappings(CovariateParameterMappings):  # type: ignore[misc]  # no types
    """A fitter's ``regressors``, whose ``transform_df`` builds the matrix for every prediction."""

    def __init__(self, mappings: CovariateParameterMappings, encoding: _Encoding) -> None:
        # The parent's constructor would learn the levels and knots again, so its state is copied.
        self.__dict__.update(vars(mappings), encoding=encoding)

    def transform_df(self, df: pd.DataFrame) -> Any:
        return super().transform_df(self.encoding.encode(df))


def _preprocess_encoded(fitter: Fitter, encoding: _Encoding, df: pd.DataFrame) -> Any:
    """Stand in for the private ``_preprocess_dataframe`` of lifelines' Cox fitter.

    Its ``compute_residuals`` calls that method, which builds new ``regressors`` from the table that
    it is given, and so would bypass our encoding and then discard it. Here the table is encoded
    first, and our ``regressors`` are put back afterwards.
    """
    regressors = fitter.regressors
    # The strata keep the user's values, which label the baselines.
    strata = [fitter.strata] if isinstance(fitter.strata, str) else fitter.strata or []
    columns = encoding.encode(df).drop(columns=strata, errors="ignore")
    try:
        encoded = df.assign(**{label: values.array for label, values in columns.items()})
        return type(fitter)._preprocess_dataframe(fitter, encoded)  # noqa: SLF001
    finally:
        fitter.regressors = regressors
