"""Let a lifelines fitter read new rows as our fit read the user's.

Fill in what a lifelines fit gets wrong or lacks, from our own fit of the same model.

Fit lifelines to the user's data, in the user's units.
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
from exptests._design.new_rows import NewRows
from exptests._interop.lifelines_io.fitters import PARAMETRIC, Fitters, accelerated_time_parameters
from exptests._messages import as_warnings, emit
from exptests._models.cox.cox_model import CoxModel
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.fit_model import COX
from exptests._models.fitted_model import FittedModel
from exptests._types import Array
from exptests._work.host import entry_point


class Encoding:
    """The columns and the formula that lifelines is given for a design.

    lifelines builds the matrix itself if it can. If not, as for ``ns()``, it gets ``prebuilt``
    columns, and a formula that only lists them.
    """

    def __init__(self, design: Design, rows: NewRows, prebuilt: bool) -> None:
        self._design, self._rows, self._prebuilt = design, rows, prebuilt
        self.names, self.formula = design.lifelines_names, design.formula
        if prebuilt:
            self.names = [name.replace("`", "") for name in self.names]
            self.formula = " + ".join(f"`{name}`" for name in self.names)

    def _joined(self, cleaned: pd.DataFrame, matrix: pd.DataFrame) -> pd.DataFrame:
        return cleaned.assign(**dict(matrix.set_axis(self.names, axis=1).items()))

    def fitted_rows(self) -> pd.DataFrame:
        design = self._design
        return self._joined(design.frame, design.matrix) if self._prebuilt else design.frame

    @entry_point
    def new_rows(self, df: pd.DataFrame) -> pd.DataFrame:
        cleaned = self._design.clean(frame := read_frame(df))
        if self._prebuilt:
            cleaned = self._joined(cleaned, self._rows.matrix(frame))
        return cleaned.set_axis(df.index)


class _EncodedMappings(CovariateParameterMappings):  # type: ignore[misc]  # no types
    def __init__(self, mappings: Any, encoding: Encoding) -> None:
        self.__dict__.update(vars(mappings), encoding=encoding)

    def transform_df(self, df: pd.DataFrame) -> Any:
        return super().transform_df(self.encoding.new_rows(df))


def _preprocess(fitter: Any, encoding: Encoding, df: pd.DataFrame) -> Any:
    """Encode a table before the Cox fitter reads it.

    The Cox fitter reads its table anew for its residuals, and would forget the encoding.
    """
    mappings, columns = fitter.regressors, encoding.new_rows(df)
    strata = [fitter.strata] if isinstance(fitter.strata, str) else fitter.strata or []
    columns = columns.drop(columns=strata, errors="ignore")
    try:
        encoded = df.assign(**{label: values.array for label, values in columns.items()})
        return type(fitter)._preprocess_dataframe(fitter, encoded)  # noqa: SLF001
    finally:
        fitter.regressors = mappings


def use_encoding(fitter: Any, encoding: Encoding) -> None:
    """Make the fitter encode new rows as our fit did.

    Without it, True is not the 1.0 that the fit saw, and a new level counts as the first.
    """
    fitter.regressors = _EncodedMappings(fitter.regressors, encoding)
    if hasattr(fitter, "_preprocess_dataframe"):
        vars(fitter)["_preprocess_dataframe"] = partial(_preprocess, fitter, encoding)


def set_null_likelihood(fitter: Any, sets: RiskSets) -> None:
    """Set the log-likelihood of the null model.

    lifelines finds it only from a start at 0, and else fits a model that is not the null.
    """
    null = float(sets.log_likelihood(np.zeros(sets.position_of.shape))[0])
    vars(fitter).update(_ll_null_=null, _log_likelihood_null=null)


def set_baselines(fitter: Any, sets: RiskSets, predictor: Array, names: list[Any]) -> None:
    """Set Breslow's estimate for each stratum. The time-varying fitter pools them, unweighted."""
    risk_index = sets.risk_index
    steps = np.diff(sets.baseline(sets.risks(predictor[:, None]))[:, 0])
    by_stratum = (
        pd.Series(steps).groupby([risk_index.times, risk_index.strata[risk_index.events]]).sum()
    )
    table = by_stratum.unstack().reindex(columns=range(len(names))).fillna(0.0).cumsum()
    fitter.baseline_cumulative_hazard_ = table.set_axis(names, axis=1)
    labels = names if len(names) > 1 else ["baseline survival"]
    fitter.baseline_survival_ = np.exp(-table).set_axis(labels, axis=1)


def set_covariance(fitter: Any, covariance: Array) -> None:
    """Set the covariance, in the order of ``params_``.

    The errors, intervals and Wald tests then follow it.
    """
    labels = fitter.variance_matrix_.index
    fitter.variance_matrix_ = pd.DataFrame(covariance, labels, labels)
    if hasattr(fitter, "regressors"):
        fitter.standard_errors_ = pd.Series(np.sqrt(np.diag(covariance)), labels, name="se")
        fitter.confidence_intervals_ = fitter._compute_confidence_intervals()  # noqa: SLF001


def parametric_covariance(
    fitter: Any, fitters: Fitters, model: FittedModel, names: list[str]
) -> Array:
    """Return our covariance in the fitter's parameters. It calls the covariates ``names``."""

    def theirs(theta: Array) -> Array:
        log_shape, log_scale, slopes = accelerated_time_parameters(model, theta)
        if not names:
            return np.stack(fitters.univariate_parameters(log_shape, log_scale), axis=-1)
        by_label = {(fitters.location, name): slopes[..., i] for i, name in enumerate(names)}
        by_label[fitters.location, "Intercept"] = log_scale
        by_label[fitters.ancillary or "", "Intercept"] = fitters.sign * log_shape
        return np.stack([by_label[label] for label in fitter.params_.index], axis=-1)

    return model.estimate.delta(theirs)[1]


_EFRON_ONLY = (
    "lifelines has only Efron's rule for tied failures, so the estimates of model_ differ from "
    "those in coef_."
)


def _add_column(frame: pd.DataFrame, name: str, values: Array | None) -> str | None:
    if values is None:
        return None
    while name in frame.columns:
        name += "_"
    frame[name] = values
    return name


def _outcomes(model: str, fit: FittedModel) -> tuple[Array, dict[str, Array | None]]:
    """Return the input's rows to fit, and their outcomes under lifelines' names for them."""
    columns: dict[str, Array | None]
    if (grouped := fit.grouped) is not None:
        table = grouped.likelihood_rows()
        table = take(table, table.failed | (table.lower > table.entry))
        columns = {"duration": table.lower, "event": table.failed}
        if fit.record.is_grouped:
            # lifelines takes the logarithm of each bound, and differentiates it.
            least = 1e-50 * table.upper.min()
            columns = {"lower_bound": table.lower.clip(least), "upper_bound": table.upper}
        entry = table.entry if table.entry.any() else None
        return fit.rows[table.pattern], columns | {"entry": entry, "weights": table.counts}
    record, rows = fit.record.repeated(fit.record.weights)
    seen = record.events | (record.times > record.start) | (model == COX) & (record.times == 0)
    record = take(record, seen)
    columns = {"duration": record.times, "event": record.events, "entry": record.entry}
    if record.sampling is not None:
        columns["weights"] = record.sampling / record.sampling.mean()
    if (
        model == COX
        and record.groups is not None
        and (record.clustered or record.entry is not None)
    ):
        columns["cluster"] = record.groups
    return rows[seen], columns


def _build_cox(
    frame: pd.DataFrame, strata: list[str], options: dict[str, Any], fit: CoxModel
) -> Any:
    times, events, entry, weights = (
        None if options.get(key) is None else frame[options[key]].to_numpy()
        for key in ("duration_col", "event_col", "entry_col", "weights_col")
    )
    assert times is not None
    groups = frame.groupby(strata or np.zeros(len(frame)), observed=True)
    risk_index = RiskSetIndex(Sample(times, events, entry), groups.ngroup().to_numpy())
    sets = RiskSets.observed(risk_index, weights)
    if fit.has_ties and not fit.fits.sets.efron:
        emit(as_warnings(_EFRON_ONLY))
    if (start := options.pop("entry_col")) is None:
        fitter = lifelines.CoxPHFitter(strata=strata or None)
        fitter.fit(frame, robust=weights is not None, **options)
        set_null_likelihood(_inner(fitter), sets)
        return fitter
    # The other fitter's baseline ignores entry. This one has nobody at risk at their start.
    if (times == 0).any():
        frame[start] = frame[start].where(frame[start] > 0, -1.0)
    options["stop_col"], options["id_col"] = (
        options.pop("duration_col"),
        options.pop("cluster_col", None),
    )
    fitter = lifelines.CoxTimeVaryingFitter(strata=strata or None)
    fitter.fit(frame, start_col=start, **options)
    set_null_likelihood(fitter, sets)
    if strata or weights is not None:
        names = list(groups.size().index) if strata else ["baseline hazard"]
        set_baselines(fitter, sets, fitter.predict_log_partial_hazard(frame).to_numpy(), names)
    if fit.estimate.sandwich is not None:
        set_covariance(fitter, fit.estimate.delta(fit.coefficients)[1])
    return fitter


def _inner(fitter: Any) -> Any:
    """Return the object to which a ``CoxPHFitter`` hands its work, or else the fitter itself."""
    return vars(fitter).get("_model", fitter)


def _build_parametric(
    model: str,
    frame: pd.DataFrame,
    outcomes: dict[str, Array | None],
    options: dict[str, Any],
    spreads: pd.Series,
    fit: FittedModel,
) -> Any:
    """Fit the lifelines fitter, which divides each covariate by its value in ``spreads``."""
    fitters, formula = PARAMETRIC[model], options.pop("formula")
    log_shape, log_scale, log_ratios = accelerated_time_parameters(fit, fit.estimate.theta)
    method = "fit" if "duration" in outcomes else "fit_interval_censoring"
    if spreads.empty:
        first, second, *_ = outcomes.values()
        return getattr(fitters.univariate(), method)(
            first,
            second,
            entry=outcomes["entry"],
            weights=outcomes.get("weights"),
            initial_point=np.array(fitters.univariate_parameters(log_shape, log_scale)),
        )

    # With a covariate far from 0, rounding alone keeps the gradient above the default bound.
    options |= {"fit_options": {"gtol": 1e-3}, "robust": fit.record.sampling is not None}
    # Without a formula lifelines sorts the columns by name, and puts its intercept last.
    slopes = spreads * log_ratios
    location = np.r_[log_scale, slopes] if formula else np.r_[slopes.sort_index(), log_scale]
    initial = {fitters.location: location}
    regressors: dict[str, Any] = {}
    if fitters.ancillary is not None:
        initial[fitters.ancillary] = np.array([fitters.sign * log_shape])
        regressors[fitters.ancillary] = "1"
    if issubclass(fitters.regression, ParametericAFTRegressionFitter):
        options["formula"] = formula
    else:
        regressors[fitters.location] = formula or sorted(spreads.index)
        options["regressors"] = regressors
    return getattr(fitters.regression(), method)(frame, initial_point=initial, **options)


def build_fitter(
    model: str, inputs: Inputs, new_rows: NewRows, fit: FittedModel, names: dict[str, str]
) -> Any:
    """Start lifelines at our estimate: from its own start it can stop far from the optimum."""
    if model != COX and model not in PARAMETRIC:
        raise AttributeError(
            f"model_ does not exist for model={model!r}, since lifelines has no fitter for the "
            f"{fit.name} distribution that takes all the data that fit does: read the estimates "
            "and their intervals in result_.estimates."
        )
    design, strata = inputs.design, inputs.strata_columns
    rows, outcomes = _outcomes(model, fit)
    same_rows = fit.record.counts is None and np.unique(rows).size == rows.size == len(strata)
    # lifelines hides the strata from its formula.
    prebuilt = not design.is_plain_formula or strata.columns.isin(design.frame.columns).any()
    prebuilt |= new_rows.column_of_other_rows is not None
    encoding = Encoding(design, new_rows, prebuilt or (design.learns_from_rows and not same_rows))
    frame = encoding.fitted_rows().assign(**dict(strata.items())).iloc[rows].copy()
    if frame.index.has_duplicates:
        frame = frame.reset_index(drop=True)
    labels = {"duration": names.get("times", "time"), "event": names.get("events", "event")}
    labels["cluster"] = names.get("groups", "cluster")
    options: dict[str, Any] = {
        f"{key}_col": _add_column(frame, labels.get(key, names.get(key, key)), values)
        for key, values in outcomes.items()
    }
    options["formula"] = encoding.formula
    # lifelines optimises on columns divided by their standard deviation.
    spreads = pd.Series(design.matrix.iloc[rows].std().to_numpy(), encoding.names)
    if isinstance(fit, CoxModel):
        options["initial_point"] = fit.reported_coef * spreads.to_numpy()
        fitter = _build_cox(frame, list(strata.columns), options, fit)
    else:
        fitter = _build_parametric(model, frame, outcomes, options, spreads, fit)
        if fit.estimate.sandwich is not None:
            robust = parametric_covariance(fitter, PARAMETRIC[model], fit, encoding.names)
            set_covariance(fitter, robust)
    if encoding.formula is not None and not spreads.empty:
        use_encoding(_inner(fitter), encoding)
    return fitter
