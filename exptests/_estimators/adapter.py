"""Test a regression model through its Cox-Snell residuals."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from exptests._calibration.bootstrappers import Bootstrapper
from exptests._data.grid import EXACT
from exptests._diagnosis.labelled_fit import LabelledFit
from exptests._estimator import record_fit
from exptests._estimators.lifetime_model import LifetimeModel
from exptests._estimators.model_estimator import ModelEstimator
from exptests._plots.plot_panel import plot_panel
from exptests._statistics.procedure import Procedure, describe, solve
from exptests._types import RandomState

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class CoxSnellAdapter(ModelEstimator):
    """Check a survival model by testing whether its Cox-Snell residuals are exponential.

    The residuals are r_i = H(t_i | x_i), the fitted cumulative hazard (Cox and Snell, 1968).
    Fitting changes their null distribution, so every resample is drawn from the fitted model, with
    the covariates fixed, and is refitted, as in Smuts, Allison and Santana (2019). Large samples
    take the limit of that distribution (Durbin, 1973).

    Parameters
    ----------
    test : GoFTest or GoFSuite, optional
        It is cloned. `HazardShapeTest` by default.
    model, formula, strata, ties
        As in `ModelCheck`.
    bootstrapper, resolution, rounding, censored_times, random_state
        As in `GoFTest`; left at their defaults, the test's are used. The rounding is that of
        the times, which the Cox model takes as they are recorded.

    Attributes
    ----------
    result_ : GoFResult
    test_ : GoFTest or GoFSuite
        The fitted clone.
    residuals_, events_ : ndarray
        The residual of each row, and whether it is a failure, in the input's order. A failure
        in a cell or an interval has its mean residual there.
    fitted_ : LifetimeModel
        The model that was checked.
    coef_, shape_, scale_
        Those of ``fitted_``.
    model_ : lifelines fitter
        Fitted to the same data when first read, starting from the estimate above. After
        `from_fitted`, another package's model that was given.
        For the Gompertz and the further distributions
        it otherwise raises an ``AttributeError``.

    Examples
    --------
    >>> from exptests import ConditionalMomentTest, datasets
    >>> check = CoxSnellAdapter(ConditionalMomentTest(), random_state=0)
    >>> check.fit(datasets.load_ph_lognormal(), "time").result_.reject()
    True
    >>> round(check.shape_, 3)
    0.854
    """

    test: Procedure | None = None
    model: str | LifetimeModel = field(default="weibull", kw_only=True)
    formula: str | None = field(default=None, kw_only=True)
    strata: Any = field(default=None, kw_only=True)
    ties: str = field(default="auto", kw_only=True)
    bootstrapper: Bootstrapper | None = field(default=None, kw_only=True)
    resolution: Any = field(default="auto", kw_only=True)
    rounding: str = field(default="auto", kw_only=True)
    censored_times: str = field(default="auto", kw_only=True)
    random_state: RandomState = field(default=None, kw_only=True)

    @classmethod
    def from_fitted(
        cls,
        model: Any,
        df: Any = None,
        test: Procedure | None = None,
        *,
        y: Any = None,
        **parameters: Any,
    ) -> Self:
        """Check a model that is fitted already. It is left untouched.

        Parameters
        ----------
        model : fitted model
            A `LifetimeModel`, which needs no ``df``.
            Of lifelines: a Weibull, log-normal, log-logistic or generalised gamma fitter, with
            covariates or without; a ``MixtureCureFitter`` on a Weibull or a log-normal; an
            ``ExponentialFitter``, a ``CoxPHFitter`` with the Breslow baseline, or a
            ``CoxTimeVaryingFitter``. Of scikit-survival: a ``CoxPHSurvivalAnalysis`` or a
            ``CoxnetSurvivalAnalysis``, alone or ending a pipeline. Of statsmodels: the results of
            a ``PHReg``. A penalised fit is checked without its penalty.
        df : DataFrame
            The data that it was fitted to, in any order. Optional for a univariate fitter and for
            statsmodels.
        test : GoFTest or GoFSuite, optional
            `HazardShapeTest` by default.
        y : structured array, optional
            For scikit-survival: the events and times, unless they are columns of ``df``.
        **parameters
            Any but ``model``, ``formula``, ``strata`` and ``ties``, which the fit gives.
        """
        return cls._from_fitted(model, df, y, test=test, **parameters)

    def plot(self) -> "Figure":
        """Draw the useful panel of diagnostic plots for the residuals."""
        return plot_panel(self)

    def _check(self, test: Procedure, fit: LabelledFit) -> dict[str, Any]:
        if not (record := fit.model.record).is_simple_sample:
            cause = "clusters, or repeated failures," if record.clustered else "sampling weights,"
            raise ValueError(
                f"The data have {cause} but a test of the pooled residuals needs independent units "
                "that count alike: use ModelCheck, which allows for them."
            )
        statistic, settings = describe(test)
        is_exact = settings.censored_times == EXACT or settings.resolution is None
        messages = fit.model.residual_test_messages(is_exact) + fit.problem.messages
        problem = replace(fit.problem, messages=messages)
        fitted = solve(statistic, problem, settings)
        return fitted | {"test_": record_fit(test, **fitted)}
