"""Test a regression model through its Cox-Snell residuals."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.metadata_routing import UNUSED

from exptests._checks import check_instance
from exptests._combine.omnibus import OmnibusTest
from exptests._core.settings import DEFAULTS, Settings
from exptests._estimator import Estimator, forget_fit, record_fit
from exptests._models.fitting import ModelFit, fit_model
from exptests._models.frames import named_columns
from exptests._models.inputs import question_fitted, read_inputs
from exptests._output.plot_diagnostics import plot_panel
from exptests._procedure import Procedure, describe, solve
from exptests._types import RandomState
from exptests._warnings import PANDAS_LOCK, ExpTestsWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In log-likelihood: an estimate about a third of a standard error from the best.
_NOTICEABLE_SHORTFALL = 0.05


def _build_fitter(*arguments: Any) -> Any:
    from exptests._models.lifelines_io.build import build_fitter

    return build_fitter(*arguments)


@dataclass(eq=False)
class _LazyFitter:
    """lifelines takes longer to import and fit than the whole test, so it waits until asked."""

    build: Callable[[], Any] | None = None
    fitter: Any = None

    def get(self) -> Any:
        with PANDAS_LOCK:
            if self.build is not None:
                self.fitter, self.build = self.build(), None
        return self.fitter


@dataclass(eq=False, repr=False)
class CoxSnellAdapter(Estimator):
    """Check a survival model by testing whether its Cox-Snell residuals are exponential.

    The residuals are r_i = H(t_i | x_i), the fitted cumulative hazard (Cox and Snell, 1968).
    Fitting changes their null law, so every resample is drawn from the fitted model, with the
    covariates fixed, and is refitted, as in Smuts, Allison and Santana (2019).

    Parameters
    ----------
    test : GoFTest or GoFSuite, optional
        It is cloned, and its ``bootstrapper`` is used. `OmnibusTest` by default.
    model : {"weibull", "exponential", "lognormal", "loglogistic", "cox"}, default "weibull"
        With z = shape log(t / scale) + x·coef, H is exp(z) for the first two, -log Φ(-z) for
        the log-normal and log(1 + exp(z)) for the log-logistic. The Cox model has Efron's
        likelihood and Breslow's baseline.
    formula : str, optional
        The covariates, as in ``"age + C(stage)"``. By default every other column of ``X``, which
        is also what ``.`` stands for, as in ``". - id"``.
    strata : str or list of str, optional
        Columns whose groups have their own Cox baseline.
    resolution, rounding, censored_times, random_state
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
    coef_ : Series
        By covariate. A positive coefficient shortens life.
    shape_, scale_ : float
        Not for the Cox model. ``scale_`` is for covariates at 0.
    model_ : lifelines fitter
        Fitted to the same data when first read, starting from the estimate above.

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
    model: str = field(default="weibull", kw_only=True)
    formula: str | None = field(default=None, kw_only=True)
    strata: Any = field(default=None, kw_only=True)
    resolution: Any = field(default=None, kw_only=True)
    rounding: str = field(default="nearest", kw_only=True)
    censored_times: str = field(default="auto", kw_only=True)
    random_state: RandomState = field(default=None, kw_only=True)

    # A pipeline passes it by position, as y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED}

    def fit(
        self,
        X: Any,
        times: Any,
        events: Any = None,
        *,
        entry: Any = None,
        counts: Any = None,
        upper: Any = None,
    ) -> Self:
        """Fit the model, and test its residuals.

        Parameters
        ----------
        X : DataFrame, array or None
            The covariates. Text and categorical columns are dummy-coded. None checks a plain
            sample against the model's distribution.
        times, events, entry, counts, upper : array-like, str or int
            As in `GoFTest.fit`, or the label of a column of ``X``, which is then no covariate.
        """
        forget_fit(self)
        test, settings = self._configured_test()
        outcome = {
            "times": times,
            "events": events,
            "entry": entry,
            "counts": counts,
            "upper": upper,
        }
        with PANDAS_LOCK:
            data = read_inputs(X, outcome, self.formula, self.strata)
            fit = fit_model(
                self.model, data.design.matrix, data.record, settings, data.strata, data.warned
            )
        names = named_columns(outcome)
        build = partial(_build_fitter, self.model, data.design, fit, names, data.strata_columns)
        return self._test_residuals(test, fit, _LazyFitter(build), slice(None))

    @classmethod
    def from_fitted(
        cls, model: Any, df: Any = None, test: Procedure | None = None, **parameters: Any
    ) -> Self:
        """Check a model that lifelines has fitted. It is left untouched, and becomes ``model_``.

        Parameters
        ----------
        model : lifelines fitter
            A Weibull, log-normal or log-logistic fitter (AFT or univariate), an
            ``ExponentialFitter``, or a ``CoxPHFitter`` with the Breslow baseline. The parametric
            ones may have been fitted to left- or interval-censored data.
        df : DataFrame
            The data that it was fitted to, in any order. Optional for a univariate fitter.
        test : GoFTest or GoFSuite, optional
            `OmnibusTest` by default.
        **parameters
            ``resolution``, ``rounding``, ``censored_times`` and ``random_state``.
        """
        from exptests._models.lifelines_io.read import read_fitted

        with PANDAS_LOCK:
            data = read_fitted(model, df)
            self = cls(
                test,
                model=data.model,
                formula=data.formula,
                strata=data.strata_labels,
                **parameters,
            )
            configured, settings = self._configured_test()
            warned = question_fitted(df, data.matrix, data.record, data.strata_labels)
            fit = fit_model(data.model, data.matrix, data.record, settings, data.strata, warned)
            # lifelines took the times as recorded, so that is the maximum it should have found.
            best = fit
            if fit.problem.record.grid is not None:
                best = fit_model(data.model, data.matrix, data.record, Settings(), data.strata)
        if (shortfall := data.shortfall(best.estimate)) > _NOTICEABLE_SHORTFALL:
            doubt = ExpTestsWarning(
                f"model stopped {shortfall:.3g} short of its maximum log-likelihood, as lifelines "
                "can with too few steps or a covariate far from 0. The test is of the true "
                "maximum, whose estimates the adapter has: centre the covariates and refit."
            )
            problem = replace(fit.problem, cautions=(*fit.problem.cautions, doubt))
            fit = replace(fit, problem=problem)
        first_copies = np.unique(data.rows, return_index=True)[1]
        return self._test_residuals(configured, fit, _LazyFitter(fitter=model), first_copies)

    @property
    def model_(self) -> Any:
        if "_fitter_" not in vars(self):
            raise AttributeError("model_ does not exist yet: call fit first.")
        return self._fitter_.get()

    def __dir__(self) -> list[str]:
        # A notebook's view reads all that is listed, and reading model_ can fit lifelines.
        built = "_fitter_" in vars(self) and self._fitter_.build is None
        names = (name for name in object.__dir__(self) if built or name != "model_")
        return [name for name in names if hasattr(self, name)]

    def plot(self) -> "Figure":
        """Draw the useful panel of diagnostic plots for the residuals."""
        return plot_panel(self)

    def _default_parts(self) -> dict[str, Estimator]:
        return {"test": OmnibusTest()}

    def _configured_test(self) -> tuple[Procedure, Settings]:
        """A clone of the test, with the adapter's own settings on it, and all of them checked."""
        template = OmnibusTest() if self.test is None else self.test
        check_instance("test", template, Procedure, "OmnibusTest() or GoFSuite()")
        test: Procedure = clone(template)
        # A clone copies a generator, which would repeat its draws on every fit.
        test.random_state = (template if self.random_state is None else self).random_state
        for name in ("resolution", "rounding", "censored_times"):
            default, own, theirs = DEFAULTS[name], getattr(self, name), getattr(test, name)
            if repr(own) != repr(default):
                if repr(theirs) != repr(default) and theirs != own:
                    raise ValueError(
                        f"{name}={own!r} on the adapter disagrees with {theirs!r} on its test: "
                        "give it once."
                    )
                setattr(test, name, own)
        return test, describe(test)[1]

    def _test_residuals(
        self, test: Procedure, fit: ModelFit, fitter: _LazyFitter, rows: Any
    ) -> Self:
        statistic, settings = describe(test)
        fitted = solve(statistic, fit.problem, settings)
        return record_fit(
            self,
            **fit.parameters(),
            **fitted,
            test_=record_fit(test, **fitted),
            residuals_=fit.residuals[rows],
            events_=fit.problem.record.events[rows].copy(),
            _fitter_=fitter,
        )
