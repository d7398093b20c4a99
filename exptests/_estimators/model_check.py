"""`ModelCheck`: one verdict on a survival model, and what is wrong with it."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from exptests._checks.model.added_terms import DISTRIBUTION
from exptests._checks.model.curves import ClusteredLifetimes, Curves
from exptests._checks.model.fit_call import LabelledFit
from exptests._checks.model.observed_checks import applicable_checks
from exptests._checks.model.plots import plot_findings
from exptests._checks.model.residuals import RowResiduals
from exptests._checks.model.verdict import run_model_checks
from exptests._design.matrix import as_labels
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._estimators.lifetime_model import LifetimeModel
from exptests._estimators.model_estimator import ModelEstimator
from exptests._estimators.predicting import PredictionMethods, Predictions
from exptests._messages import Messages, as_warnings
from exptests._models.fit_model import COX, read_model_name
from exptests._parameter_checks import check_choice, check_selection
from exptests._pvalues.statistic import Settings
from exptests._report.model_result import ModelCheckResult
from exptests._resampling.bootstrappers import Bootstrapper
from exptests._statistics.procedure import Procedure, plot_data_of
from exptests._types import RandomState
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class ModelCheck(PredictionMethods, ModelEstimator):
    """Check all that a survival model assumes, with one p-value, and name what is wrong.

    A check asks whether a term f(x) g(t) belongs in the log hazard. Its score is
    U = Σ ∫ f(x_i) g(t) dM_i(t), with M the martingale residual, as in Grambsch and Therneau (1994)
    and Lin, Wei and Ying (1993). Its statistic is the largest chi-square over up to three nested
    orders, less 3 for each coefficient after the first. The distribution is checked as in
    `CoxSnellAdapter`. All share one set of null draws, and their p-values are adjusted by a
    weighted form of Westfall and Young's (1993) step-down method.

    Parameters
    ----------
    model : str or LifetimeModel, default "weibull"
        A `LifetimeModel`, which is cloned, or the name of its distribution.
    formula, strata, ties, resolution, rounding, censored_times, random_state
        As in `LifetimeModel`. The checks of a Cox model do not depend on ``ties``.
    checks : str or list of str, optional
        Any of ``"distribution"`` (not for the Cox model), ``"proportional-hazards"`` (where
        hazards are not proportional, ``"common-shape"``), ``"form"``, ``"link"`` and
        ``"interaction"``. By default, all that apply.
    test : GoFTest or GoFSuite, optional
        The distribution check's test of the residuals. `HazardShapeTest` by default.
    method : {"auto", "bootstrap", "asymptotic"}, default "auto"
        Whether the scores' null distribution comes from resamples, each refitted, or from their
        normal limit. ``"auto"`` takes the limit only where it holds its level. Clusters and
        sampling weights always take normal multipliers on each cluster's score.
    bootstrapper : Bootstrapper, optional
        By default the test's. With none, a normal limit gets 9,999 draws, and refits stop at 1,999,
        or sooner if the p-value is plainly over 0.05. One that you give is always obeyed.

    Attributes
    ----------
    result_ : ModelCheckResult
    test_ : GoFTest, GoFSuite or None
        The fitted clone; None if the distribution was not checked, or only by a score test.
    fitted_, residuals_, events_, coef_, shape_, scale_, model_
        As in `CoxSnellAdapter`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> frame = pd.DataFrame({"dose": rng.lognormal(size=100), "age": rng.normal(60, 8, 100)})
    >>> frame["time"] = rng.exponential(1 / frame.dose)
    >>> result = ModelCheck(model="cox", random_state=0).fit(frame, "time").result_
    >>> print(result.findings[0])  # doctest: +ELLIPSIS
    dose is not linear: try its logarithm. Its effect levels off at high values. ...
        ModelCheck("cox", formula="np.log(dose) + age", random_state=0).fit(df, "time")
    >>> ModelCheck(result.findings[0].remedy).fit(frame, "time").result_.reject()
    False
    """

    model: str | LifetimeModel = "weibull"
    _: KW_ONLY
    formula: str | None = None
    strata: Any = None
    ties: str = "auto"
    checks: Any = None
    test: Procedure | None = None
    method: str = "auto"
    bootstrapper: Bootstrapper | None = None
    resolution: Any = "auto"
    rounding: str = "auto"
    censored_times: str = "auto"
    random_state: RandomState = None

    @classmethod
    @entry_point
    def from_fitted(cls, model: Any, df: Any = None, y: Any = None, **parameters: Any) -> Self:
        """Check a model that is fitted already. It is left untouched.

        Parameters
        ----------
        model, df, y
            As in `CoxSnellAdapter.from_fitted`.
        **parameters
            Any but ``model``, ``formula``, ``strata`` and ``ties``, which the fit gives.
        """
        return cls._from_fitted(model, df, y, **parameters)

    @entry_point
    def proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """The classical test that each effect is constant in time: R's ``cox.zph``.

        It has a row for each term and one for ``"GLOBAL"``, with ``chisq``, ``df`` and ``pvalue``.
        These p-values come from the chi-square limit, and are not adjusted. Unlike R's, they
        allow for clusters and sampling weights.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}, default "km"
            The scale of time on which a straight trend is tested.
        """
        check_is_fitted(self)
        return self._residuals_.proportional_hazards(transform)

    @entry_point
    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """The residuals of one unit of each row, in the input's order and with its index.

        Parameters
        ----------
        kind : {"martingale", "deviance", "cox-snell", "dfbeta", "schoenfeld", "scaled-schoenfeld"}
            The last three have a column for each coefficient, and the last two a row for each
            failure. ``"dfbeta"`` is about the coefficient less what it would be without that unit.
        """
        check_is_fitted(self)
        return self._residuals_.table(kind)

    @entry_point
    def plot(self) -> "Figure":
        """Draw the strongest findings, and a parametric model's probability plot."""
        return plot_findings(self)

    def _categories(self) -> list[str]:
        """Return the checks to run. Refuse any that do not apply, and a test with no use."""
        unfitted = self._unfitted_model()
        model = read_model_name(unfitted.distribution)
        is_cox = model == COX
        choices = applicable_checks(is_cox, is_cox or _keeps_hazards_proportional(unfitted))
        given = choices if self.checks is None else self.checks
        categories = check_selection(given, choices, f"model={model!r}")
        if self.test is not None and DISTRIBUTION not in categories:
            cause = "the Cox model does not have" if is_cox else "checks leaves out"
            raise ValueError(
                f"test is for the distribution check, which {cause}: leave it at None, and give "
                "any bootstrapper to ModelCheck."
            )
        return categories

    def _configured_test(self) -> tuple[Procedure, Settings]:
        # Bad parameters are refused here, before the model is fitted.
        self._categories()
        check_choice("method", self.method, ("auto", "bootstrap", "asymptotic"))
        return super()._configured_test()

    def _check(self, test: Procedure, fit: LabelledFit) -> dict[str, Any]:
        model = fit.model
        if self.test is not None and not model.record.is_simple_sample:
            raise ValueError(
                "test needs independent units that count alike, and these data have clusters or "
                "sampling weights: leave it at None, and a score test checks the distribution."
            )
        rows = np.arange(model.record.n_rows)[fit.rows]
        index = pd.RangeIndex(rows.size) if fit.index is None else fit.index
        verdict = run_model_checks(fit, self._categories(), self.method, test, LifetimeModel)
        terms = verdict.terms
        curves = Curves(fit.problem, verdict.model, terms, verdict.checks)
        return {
            "result_": verdict.result,
            "test_": verdict.test,
            "_residuals_": RowResiduals(model, terms, rows, index),
            "_predictions_": Predictions(fit, _rejection_warning(verdict.result)),
            # The plots read these three.
            "_curves_": curves,
            "_plot_data_": plot_data_of(fit.problem, Settings()),
            "_lifetimes_": None if model.clusters is None else ClusteredLifetimes(curves),
        }


def _keeps_hazards_proportional(model: LifetimeModel) -> bool:
    """Say whether a parametric model's covariates only multiply the hazard."""
    distribution = DISTRIBUTIONS[read_model_name(model.distribution)]
    has_own_shapes = bool(distribution.ancillary_names and as_labels(model.strata))
    return distribution.proportional_hazards and not (model.ancillary or has_own_shapes)


def _rejection_warning(result: ModelCheckResult) -> Messages:
    """Return the warning that goes with a rejected model's predictions."""
    if not result.reject():
        return ()
    return as_warnings(
        f"The {result.model} model is rejected (p = {result.pvalue:.2g}), so its answers may be "
        "biased, and their bounds ignore that: see its summary for a remedy."
    )
