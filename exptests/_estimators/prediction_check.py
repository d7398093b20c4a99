"""Any model's survival curves, judged on units that it has not seen.

`PredictionCheck` gives a p-value and findings. `calibration_score` gives only the size of the
error, as a scorer for scikit-learn.
"""

from copy import copy, deepcopy
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from exptests._base_estimator import (
    Estimator,
    ReportingEstimator,
    clear_fitted_attributes,
    explains_wrong_calls,
    named_outcome,
    set_fitted_attributes,
)
from exptests._checks.predictions.held_out_rows import HeldOutRows, read_held_out
from exptests._checks.predictions.observed_and_expected import risk_groups
from exptests._checks.predictions.plots import plot_calibration
from exptests._checks.predictions.scores import CHECKS
from exptests._checks.predictions.survival_curves import SurvivalCurves, fitted_curves
from exptests._checks.predictions.verdict import check_predictions, observe_predictions
from exptests._estimators.lifetime_model import LifetimeModel
from exptests._estimators.model_check import ModelCheck
from exptests._estimators.predicting import predictions_of
from exptests._interop.fitted_data import not_fitted_error
from exptests._interop.foreign_curves import foreign_curves, last_step_with_input
from exptests._intervals.quantities import read_age
from exptests._messages import emit
from exptests._models.score_test import in_percent
from exptests._parameter_checks import check_number, check_selection
from exptests._recording.readings import Recording
from exptests._report.plots.style import time_label
from exptests._resampling.bootstrappers import Bootstrapper, ParametricBootstrap, check_bootstrapper
from exptests._types import RandomState
from exptests._work.host import entry_point
from exptests._work.seeds import Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CALLS = "fit(X, y) with scikit-survival's y, or fit(df, 'time', 'event') with labels of columns"


def _survival_curves(model: Any, rows: HeldOutRows) -> SurvivalCurves:
    """Return a model's survival curves for the held-out rows. It may end a pipeline or a search."""
    last_step, X = last_step_with_input(model, rows.covariates)
    if not isinstance(last_step, LifetimeModel | ModelCheck):
        return foreign_curves(last_step, X, rows.record.times)
    if not hasattr(last_step, "coef_"):
        raise not_fitted_error()
    if X is rows.covariates:  # No earlier step has transformed them.
        X = rows.labelled_covariates
    fit = predictions_of(last_step).fit
    return fitted_curves(fit.model, fit.new_rows, X, rows.record.n_rows)


@dataclass(eq=False, repr=False)
class PredictionCheck(ReportingEstimator):
    """Check with one p-value that a model's survival curves are right on new units.

    Each check is the score test of a term f(x) g(t) in the log hazard, U = Σ f(x_i) ∫ g dM_i, where
    M_i is a unit's failure less the model's own cumulative hazard while it was watched. Nothing is
    fitted, so the model may be of any kind, and censoring may depend on its covariates.

    ``"level"`` compares all failures with the number predicted. ``"spread"`` asks whether high and
    low risks lie too far apart, ``"time"`` whether failures come earlier or later, and
    ``"risk-by-time"`` whether the risks' difference changes as predicted. ``"covariate"`` looks for
    a missed effect of each column of ``X``. The p-values are adjusted as in `ModelCheck`.

    Parameters
    ----------
    model : fitted model or function
        Anything with scikit-survival's or lifelines' ``predict_survival_function``, a
        `LifetimeModel` or a `ModelCheck`, or a pipeline or a search that ends in one. Or a function
        ``(X, times)`` that is given some rows of ``X`` and sorted times, and returns survival
        probabilities of shape (n_rows, n_times). It is never refitted, and a clone of this
        estimator shares it.
    checks : str or list of str, optional
        Any of the five above. By default, all that apply.
    resolution, rounding, censored_times
        How the times were recorded, as in `GoFTest`. Curves that step only at the rounded times
        themselves are taken to predict the times as they are recorded.
    bootstrapper : Bootstrapper, optional
        By default 9,999 draws from the scores' normal limit.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same result, to rounding error, for any ``n_jobs`` and any order
        of the rows.

    Attributes
    ----------
    result_ : ModelCheckResult
        Its ``estimates`` are the typical error of the hazard, the ratio of observed to expected
        failures, and the calibration slope.

    References
    ----------
    Crowson, Atkinson and Therneau (2016), for calibration in the large and the slope.

    Examples
    --------
    >>> import numpy as np
    >>> def predicted(X, times):
    ...     return np.exp(-np.exp(X) * times)
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 1))
    >>> times = rng.exponential(np.exp(-0.5 * X[:, 0]))
    >>> check = PredictionCheck(predicted, random_state=0).fit(X, times)
    >>> check.result_.findings[0].split(". ")[0]
    'The risks are too spread out, as from overfitting'
    """

    model: Any
    _: KW_ONLY
    checks: Any = None
    resolution: Any = "auto"
    rounding: str = "auto"
    censored_times: str = "auto"
    bootstrapper: Bootstrapper | None = None
    random_state: RandomState = None

    # A pipeline passes it by position, as y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED}

    @entry_point
    @explains_wrong_calls(_CALLS)
    def fit(self, X: Any, times: Any, events: Any = None, *, entry: Any = None) -> Self:
        """Check the model's predictions for these units, and set ``result_``.

        Parameters
        ----------
        X : DataFrame, array or None
            A row for each unit, with the model's columns and any others to check. The rows must
            have been used neither to fit the model nor to tune it.
        times, events, entry : array-like, str or int
            As in `GoFTest.fit`, or the label of a column of ``X``, which the model is then not
            given. ``times`` may be scikit-survival's structured ``y``.
        """
        clear_fitted_attributes(self)
        checks = list(CHECKS)
        if self.checks is not None:
            checks = check_selection(self.checks, checks, "PredictionCheck")
        check_bootstrapper(self.bootstrapper)
        seed, recording = Seed.read(self.random_state), Recording.of(self)
        rows = read_held_out(X, named_outcome(times, events, entry))
        readings = observe_predictions(_survival_curves(self.model, rows), rows, checks, recording)
        result, panels = check_predictions(readings, self.bootstrapper, seed)
        # The plot predicts again, so it needs a copy of the rows, which the user may change.
        rows = deepcopy(rows._replace(frame=pd.DataFrame()))
        for_plot = self.model, rows, readings[0].exposures, panels
        return set_fitted_attributes(self, result_=result, _held_out_=for_plot)

    @entry_point
    def plot(self, horizon: Any = None, *, level: float = 0.95) -> "Figure":
        """Draw observed against predicted risk, and the two strongest checks of its pattern.

        Parameters
        ----------
        horizon : float or timedelta, optional
            The time by which the risk is taken. By default, three quarters of the failures come
            before it. With late entry, the risk starts when a quarter of the units have entered.
        level : float, default 0.95
            The level of each group's own interval.
        """
        check_is_fitted(self, "result_")
        model, rows, exposures, panels = self._held_out_
        level, result = check_number("level", level, below=1), self.result_
        age = None if horizon is None else read_age(horizon, "horizon", rows.record.unit)
        risks = risk_groups(_survival_curves(model, rows), exposures, age, level)
        error = in_percent(result.estimates.estimate[0])
        title = f"The {result.model} model: typical error {error}, p = {result.pvalue:.3g}"
        return plot_calibration(title, risks, panels, level, time_label(rows.record))

    def __sklearn_clone__(self) -> Self:
        # The usual clone would forget the model's fit.
        without_model = copy(self)
        without_model.model = None
        cloned: Self = super(PredictionCheck, without_model).__sklearn_clone__()
        cloned.model = self.model
        return cloned

    def _default_parts(self) -> dict[str, Estimator]:
        return {"bootstrapper": ParametricBootstrap()}


@entry_point
def calibration_score(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    resolution: Any = "auto",
    rounding: str = "auto",
    censored_times: str = "auto",
) -> float:
    """Return minus the typical error of a model's hazard on new units: 0 is perfect.

    It is a scorer, for ``scoring=`` in scikit-learn's ``cross_val_score`` and ``GridSearchCV``. The
    typical error is `PredictionCheck`'s: the root mean square error of the log hazard along all its
    checks, √((χ² - degrees of freedom) / failures). So a score of -0.2 means that the hazard is
    typically off by about 20%. An effect of a column that the model misses counts as an error, so
    one curve for all units does not score well. Nothing is drawn at random.

    Parameters
    ----------
    estimator : fitted model or function
        As ``model`` in `PredictionCheck`.
    X : DataFrame or array
    y : array-like
        scikit-survival's structured array of events and times, or the times if all units failed.
    resolution, rounding, censored_times
        As in `PredictionCheck`. In ``scoring=``, bind them with ``functools.partial``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import cross_val_score
    >>> from exptests import ModelCheck, ParametricBootstrap
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(600, 1))
    >>> times = rng.weibull(2, 600) * np.exp(X[:, 0])
    >>> model = ModelCheck("exponential", bootstrapper=ParametricBootstrap(19))
    >>> cross_val_score(model, X, times, cv=2, scoring=calibration_score).round(1)
    array([-0.7, -0.7])
    """
    recording = Recording(resolution, rounding, censored_times)
    rows = read_held_out(X, named_outcome(y, None, None))
    observed = observe_predictions(
        _survival_curves(estimator, rows), rows, list(CHECKS), recording
    )[0]
    emit(observed.messages)
    # Negation would turn a perfect score into -0.0.
    return 0.0 - observed.scores.typical_error().size
