"""A model's estimates as results and plots show them, with their Wald intervals."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.rate import Rate
from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.parametric.extra_interval import extra_interval
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._messages import Messages, as_notes
from exptests._types import Array

_Z = special.ndtri(0.975)
_FEW_FAILURES, _FEW_IF_NOT_REGULAR = 30, 200
_WALD = (
    "With so few failures the parameters' intervals are too narrow: at 10, a 95% one for a Weibull "
    "shape or scale covers about 90%."
)
_NOT_REGULAR = (
    "The intervals of this model's parameters are approximate. At 50 failures, a 95% one covers "
    "about 90% for a cured share, and as little as 73% for a shape or a scale beside a threshold "
    "or in a mixture. The bounds of quantile and survival do better."
)


@dataclass(frozen=True, eq=False)
class Estimates:
    """What a result keeps of a fitted model.

    Attributes
    ----------
    table : the table that the user sees, with a row for each named parameter.
    log_ratios : each coefficient's log ratio and its bounds, shape (n_covariates, 3). Unlike the
        table's ratios, they cannot overflow.
    ratio : what those ratios are of.
    log_ratio : how the logarithm of each ratio follows from its coefficient.
    reciprocals : the name under which the reciprocal of a parameter is shown too.
    meaning : what a distribution's parameters mean.
    messages : what to doubt in the intervals.
    unit : the unit of time, if the times were timedeltas.
    spans : the range of each covariate's values.
    """

    table: pd.DataFrame
    log_ratios: Array
    ratio: str
    log_ratio: str
    reciprocals: Mapping[str, str]
    meaning: str | None
    messages: Messages
    unit: str | None
    spans: tuple[float, ...]

    def spanning(self, others: Iterable["Estimates"]) -> "Estimates":
        """Widen each interval to span those under the other plausible readings of the times."""
        if not (others := list(others)):
            return self
        table, logs = self.table.set_index("parameter"), self.log_ratios.copy()
        for other in others:
            theirs = other.table.set_index("parameter")
            # A covariate may have the name of a parameter, so rows are matched only if they differ.
            theirs = theirs if theirs.index.equals(table.index) else theirs.reindex(table.index)
            for side, column, widest in (("lower", 1, np.fmin), ("upper", 2, np.fmax)):
                names = [side, f"ratio_{side}"]
                table[names] = widest(table[names].to_numpy(), theirs[names].to_numpy())
                logs[:, column] = widest(logs[:, column], other.log_ratios[:, column])
        return replace(self, table=table.reset_index(), log_ratios=logs)


def _wald(model: FittedModel, function: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the estimates and their two bounds, shape (3, n_values), and the standard errors."""
    values, covariance = model.estimate.delta(function)
    errors = np.sqrt(np.diag(covariance))
    errors[: model.columns.size][model.columns.isin(model.estimate.unbounded)] = np.inf
    return np.array([values, values - _Z * errors, values + _Z * errors]), errors


def estimates_table(parameters: list[Any], values: list[Array]) -> pd.DataFrame:
    """Make the table that the user sees, from its columns in order. Any left out are NaN."""
    names = "estimate", "standard_error", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"
    columns = dict.fromkeys(names, np.nan) | dict(zip(names, values, strict=False))
    return pd.DataFrame({"parameter": parameters} | columns)


def summarise(model: FittedModel, rate: Rate) -> Estimates:
    """Tabulate the estimates. If the model is a constant ``rate``, that gives a better interval."""
    p, distribution = model.columns.size, model.distribution
    links = {} if distribution is None else distribution.parameters
    is_rate = (
        distribution is not None and distribution.memoryless and not p and model.clusters is None
    )
    with np.errstate(all="ignore"):
        (bounds, errors), logs = (
            _wald(model, model.named_parameters),
            _wald(model, model.log_ratios)[0],
        )
        if isinstance(model, ParametricModel) and (extra := model.distribution.extra):
            if extra.parameter and model.estimate.at_limit[-1]:
                errors[-1] = bounds[1:, -1] = np.nan
            if extra.parameter and model.clusters is None:
                bounds[1:, -1] = extra_interval(model.tabulated)
        for i, link in enumerate(links.values(), start=p):
            errors[i] *= link.inverse_slope(bounds[0, i])
            bounds[:, i] = link.inverse(bounds[:, i])
        if is_rate:
            bounds[1:, 0] = bounds[0, 0] * rate.value / np.array(rate.interval()[::-1])
        ratios = np.exp(np.pad(logs, [(0, 0), (0, len(links))], constant_values=np.nan))
    table = estimates_table([*model.labels, *links], [bounds[0], errors, *bounds[1:], *ratios])
    few = distribution is not None and not is_rate and model.record.n_failures < _FEW_FAILURES
    rough = distribution and distribution.extra and model.record.n_failures < _FEW_IF_NOT_REGULAR
    return Estimates(
        table,
        logs.T,
        "hazard ratio" if model.proportional_hazards else "time ratio",
        "coefficient" if distribution is None else distribution.log_ratio,
        {} if distribution is None else distribution.reciprocals,
        None
        if distribution is None
        else "with all covariates at 0, " * bool(p) + distribution.meaning,
        as_notes(_NOT_REGULAR) if rough else as_notes(_WALD) * few,
        model.record.unit,
        tuple(np.ptp(model.values, axis=0).tolist()),
    )


def fitted_parameters(model: FittedModel) -> dict[str, Any]:
    """Return ``coef_``, and a fitted attribute such as ``shape_`` for each named parameter."""
    attributes = {"coef_": pd.Series(model.reported_coef, model.columns, name="coef")}
    if (distribution := model.distribution) is not None:
        values = model.named_parameters(model.estimate.theta)[model.columns.size :]
        attributes |= {f"{name}_": value for name, value in distribution.constants.items()}
        # Covariates far from 0 can put a scale beyond the range of a float.
        with np.errstate(over="ignore"):
            for (name, link), value in zip(distribution.parameters.items(), values, strict=True):
                attributes[f"{name}_"] = float(link.inverse(value))
    return attributes
