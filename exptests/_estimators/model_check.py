"""`ModelCheck`: one verdict on a survival model, and what is wrong with it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from exptests._base_estimator import set_fitted_attributes
from exptests._checks.model.added_terms import DISTRIBUTION
from exptests._checks.model.causes_verdict import CauseToCheck, run_checks_of_causes
from exptests._checks.model.curves import ClusteredLifetimes, Curves
from exptests._checks.model.fit_call import FitCall, LabelledFit
from exptests._checks.model.observed_checks import applicable_checks
from exptests._checks.model.plots import plot_findings
from exptests._checks.model.residuals import RowResiduals
from exptests._checks.model.verdict import run_model_checks
from exptests._data.arguments import Arguments, read_arguments
from exptests._design.matrix import as_labels
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._estimators.competing_causes import (
    CompetingCauses,
    cause_predictions_of,
    fit_causes,
    model_of_cause,
    naming_cause,
    unfitted_model_of,
)
from exptests._estimators.lifetime_model import LifetimeModel, fit_of
from exptests._estimators.model_estimator import ModelEstimator, refuse_other_table, tie_sensitivity
from exptests._estimators.predicting import PredictionMethods, Predictions
from exptests._models.fit_model import COX, read_model_name
from exptests._parameter_checks import check_choice, check_selection
from exptests._pvalues.statistic import Settings
from exptests._report.model_result import rejection_warning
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
    model : str, LifetimeModel or CompetingCauses, default "weibull"
        A `LifetimeModel`, which is cloned, or the name of its distribution. `CompetingCauses` gets
        one verdict on all its causes, and then only ``result_`` and ``fitted_`` are set.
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

    model: Any = "weibull"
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
        if not isinstance(model, CompetingCauses):
            return cls._from_fitted(model, df, y, **parameters)
        fit = next(iter(cause_predictions_of(model).causes.values())).fit
        if df is not None and fit.call.X is not None:
            refuse_other_table(df, fit.call.X)
        arguments = replace(read_arguments(fit.call.X, fit.call.outcome), index=fit.index)
        self = cls(CompetingCauses(**vars(model)["_parameters_"]), **parameters)
        return self._fit(arguments)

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
        return self._row_residuals().proportional_hazards(transform)

    @entry_point
    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """The residuals of one unit of each row, in the input's order and with its index.

        Parameters
        ----------
        kind : {"martingale", "deviance", "cox-snell", "dfbeta", "schoenfeld", "scaled-schoenfeld"}
            The last three have a column for each coefficient, and the last two a row for each
            failure. ``"dfbeta"`` is about the coefficient less what it would be without that unit.
        """
        return self._row_residuals().table(kind)

    @entry_point
    def plot(self) -> "Figure":
        """Draw the strongest findings, and a parametric model's probability plot.

        For competing causes, draw their incidences.
        """
        if not isinstance(fitted := getattr(self, "fitted_", None), CompetingCauses):
            return plot_findings(self)
        figure = fitted.plot()
        figure.suptitle(f"ModelCheck of the competing causes: p = {self.result_.pvalue:.3g}")
        return figure

    def _row_residuals(self) -> RowResiduals:
        check_is_fitted(self)
        if isinstance(self.fitted_, CompetingCauses):
            raise ValueError(
                "Each cause has its own residuals: ask the check of its model, which is "
                "ModelCheck.from_fitted(check.fitted_.models_[cause])."
            )
        residuals: RowResiduals = self._residuals_
        return residuals

    def _fit(self, arguments: Arguments, earlier: FitCall | None = None) -> Self:
        if not isinstance(self.model, CompetingCauses):
            return super()._fit(arguments, earlier)

        def with_settings(model: object) -> LifetimeModel:
            """Return a cause's model with all the settings that are given around it."""
            return self._test_and_model(model_of_cause(self.model, model))[1]

        given = self.model.models
        models = (
            {code: with_settings(model) for code, model in given.items()}
            if isinstance(given, Mapping)
            else with_settings(given)
        )
        fitted = CompetingCauses(models, censored=self.model.censored)
        fit_causes(fitted, arguments, tie_sensitivity(self._given_test()))
        causes = {}
        for code, model in fitted.models_.items():
            with naming_cause(code):
                fit_of(model).refuse_if_untestable()
            test = self._configured_test(model)[0]
            causes[code] = CauseToCheck(fit_of(model), self._categories(model), test)
        result = run_checks_of_causes(causes, self.method, unfitted_model_of)
        predictions = replace(cause_predictions_of(fitted), warnings=rejection_warning(result))
        return set_fitted_attributes(
            self, result_=result, fitted_=fitted, _predictions_=predictions
        )

    def _categories(self, model: object) -> list[str]:
        """Return the checks to run. Refuse any that do not apply, and a test with no use."""
        unfitted = self._unfitted_model(model)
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

    def _configured_test(self, model: object) -> tuple[Procedure, Settings]:
        # Bad parameters are refused here, before the model is fitted.
        self._categories(model)
        check_choice("method", self.method, ("auto", "bootstrap", "asymptotic"))
        return super()._configured_test(model)

    def _check(self, test: Procedure, fit: LabelledFit) -> dict[str, Any]:
        model = fit.model
        if self.test is not None and not model.record.is_simple_sample:
            raise ValueError(
                "test needs independent units that count alike, and these data have clusters or "
                "sampling weights: leave it at None, and a score test checks the distribution."
            )
        rows = np.arange(model.record.n_rows)[fit.rows]
        index = pd.RangeIndex(rows.size) if fit.index is None else fit.index
        verdict = run_model_checks(
            fit, self._categories(self.model), self.method, test, unfitted_model_of
        )
        terms = verdict.terms
        curves = Curves(fit.problem, verdict.model, terms, verdict.checks)
        return {
            "result_": verdict.result,
            "test_": verdict.test,
            "_residuals_": RowResiduals(model, terms, rows, index),
            "_predictions_": Predictions(fit, rejection_warning(verdict.result)),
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
