"""What the estimators that check a model share: they read data or a fitted model, and fit it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.metadata_routing import UNUSED

from exptests._calibration.bootstrappers import Bootstrapper, ParametricBootstrap
from exptests._calibration.settings import Settings
from exptests._calls import MODEL_CALLS, named_outcome, shows_calls
from exptests._data.arguments import Arguments, read_model_arguments
from exptests._design.frames import as_labels
from exptests._diagnosis.fit_call import Call
from exptests._diagnosis.labelled_fit import LabelledFit
from exptests._estimator import Estimator, Reporting, forget_fit, record_fit
from exptests._fitting.estimates import fitted_parameters
from exptests._fitting.fit_model import COX
from exptests._interop.read_fitted import equivalent_call, read_fitted, refit
from exptests._lifetimes.registry import standard_name
from exptests._parameters import check_choice, check_instance
from exptests._recording.readings import Recording
from exptests._statistics.averaged_likelihood import HazardShapeTest
from exptests._statistics.procedure import Procedure, describe
from exptests._types import RandomState
from exptests._warnings import PANDAS_LOCK
from exptests._work.seeds import Seed


def _build_fitter(*arguments: Any) -> Any:
    from exptests._interop.lifelines_io.build import build_fitter

    return build_fitter(*arguments)


@dataclass(eq=False)
class _LazyFitter:
    """A lifelines fitter that is built when first asked for.

    lifelines takes longer to import and fit than the whole test.
    """

    build: Callable[[], Any] | None = None
    fitter: Any = None

    def get(self) -> Any:
        with PANDAS_LOCK:
            if self.build is not None:
                self.fitter, self.build = self.build(), None
        return self.fitter


class TakesCovariates(Reporting, ABC):
    """The ``fit`` of all that check or compare models."""

    # A pipeline passes it by position, as y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED}

    @shows_calls(MODEL_CALLS)
    def fit(
        self,
        X: Any = None,
        times: Any = None,
        events: Any = None,
        *,
        entry: Any = None,
        counts: Any = None,
        upper: Any = None,
        groups: Any = None,
        weights: Any = None,
    ) -> Self:
        """Fit the model, check it, and set ``result_``.

        With no covariates, call it as a test's: ``fit(times)`` or ``fit(times, events)``.

        Parameters
        ----------
        X : DataFrame, array or None
            The covariates. Text and categorical columns are dummy-coded.
        times, events, entry, counts, upper : array-like, str or int
            As in `GoFTest.fit`, or the label of a column of ``X``, which is then no covariate.
            With ``entry``, a row may be one (entry, times] interval of a unit whose covariates
            change.
        groups : array-like, str or int, optional
            Labels that mark the rows of one unit, which may not overlap; or those of one cluster
            of units that may be dependent, such as a batch or a family.
        weights : array-like, str or int, optional
            Sampling weights. For numbers of identical units, use ``counts``. Only `ModelCheck`
            takes weights and clusters.
        """
        forget_fit(self)
        outcome = named_outcome(times, events, entry, counts, upper, groups, weights)
        with PANDAS_LOCK:
            arguments = read_model_arguments(X, outcome)
        return self._fit(arguments)

    @abstractmethod
    def _fit(self, arguments: Arguments) -> Self: ...

    def _default_parts(self) -> dict[str, Estimator]:
        return {"test": HazardShapeTest(), "bootstrapper": ParametricBootstrap()}


class ModelEstimator(TakesCovariates):
    test: Procedure | None
    model: str
    formula: str | None
    strata: Any
    ties: str
    bootstrapper: Bootstrapper | None
    random_state: RandomState

    def _fit(self, arguments: Arguments) -> Self:
        test, settings = self._configured_test()
        check_choice("ties", self.ties, ("efron", "breslow"))
        if self.ties != "efron" and standard_name(self.model) != COX:
            raise ValueError(f"ties is for model='cox', and not {self.model!r}: leave it out.")
        call = call_of(self, arguments, Recording.of(settings))
        call = replace(call, sensitivity=describe(test)[0].traits.ties)
        with PANDAS_LOCK:
            data, model = call.fit()
        names = arguments.labels
        build = partial(_build_fitter, call.model, data.design, model, names, data.strata_columns)
        with PANDAS_LOCK:
            new_rows = data.new_rows(arguments.X)
        call = call.simplified(data.record)
        seed, index = Seed.read(settings.random_state), arguments.index
        fit = LabelledFit(model, seed, data.design.terms, slice(None), index, call, new_rows)
        return self._record(test, fit, _LazyFitter(build))

    @abstractmethod
    def _check(self, test: Procedure, fit: LabelledFit) -> dict[str, Any]:
        """Run the check, and return its fitted attributes."""

    @classmethod
    def _from_fitted(cls, model: Any, df: Any, y: Any, **parameters: Any) -> Self:
        with PANDAS_LOCK:
            data = read_fitted(model, df, y)
            own = {"model": data.model, "formula": data.formula, "strata": data.strata_labels}
            self = cls(**own, ties="efron" if data.efron else "breslow", **parameters)
            test, settings = self._configured_test()
            recording = Recording.of(settings)
            ours = refit(data, df, recording, describe(test)[0].traits.ties)
            call = equivalent_call(data, df, recording)
        first_copies = np.unique(data.rows, return_index=True)[1]
        index = df.index if data.index is None and isinstance(df, pd.DataFrame) else data.index
        terms = partial(data.terms, data.matrix.columns)
        fit = LabelledFit(
            ours, Seed.read(settings.random_state), terms, first_copies, index, call, data.new_rows
        )
        return self._record(test, fit, _LazyFitter(fitter=model))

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

    def _configured_test(self) -> tuple[Procedure, Settings]:
        """Return a clone of the test with the estimator's settings, and those settings checked."""
        template = HazardShapeTest() if self.test is None else self.test
        if isinstance(template, str):
            raise ValueError(
                f"test={template!r} is not a test, such as HazardShapeTest(). Name a model by "
                f"keyword: {type(self).__name__}(model={template!r})."
            )
        if not isinstance(template, Procedure | type) and hasattr(template, "fit"):
            raise ValueError(
                f"test is a {type(template).__name__}, not a test. To check a fitted model, call "
                f"{type(self).__name__}.from_fitted(model, df)."
            )
        check_instance("test", template, Procedure, "HazardShapeTest() or GoFSuite()")
        test: Procedure = clone(template)
        # A clone copies a generator, which would repeat its draws on every fit.
        test.random_state = (template if self.random_state is None else self).random_state
        for name, own in Recording.of(self).declared.items():
            if (theirs := Recording.of(test).declared.get(name, own)) != own:
                raise ValueError(
                    f"{name}={own!r} on the {type(self).__name__} disagrees with {theirs!r} on "
                    "its test: give it once."
                )
            setattr(test, name, own)
        if self.bootstrapper is not None:
            test.bootstrapper = self.bootstrapper
        if (settings := describe(test)[1]).rate is not None:
            raise ValueError(
                "test has a rate, but a model's scale is fitted: leave rate at None, or give the "
                "times to the test itself."
            )
        return test, settings

    def _record(self, test: Procedure, fit: LabelledFit, fitter: _LazyFitter) -> Self:
        return record_fit(
            self,
            **self._check(test, fit),
            **fitted_parameters(fit.model),
            residuals_=fit.model.cox_snell_residuals[fit.rows],
            events_=fit.model.record.events[fit.rows].copy(),
            _fitter_=fitter,
        )


def call_of(estimator: ModelEstimator, arguments: Arguments, recording: Recording) -> Call:
    """Return the estimator's fit of these data, as a call that can be varied and written out."""
    name, strata = standard_name(estimator.model), tuple(as_labels(estimator.strata))
    X, outcome = arguments.X, arguments.given
    table = "None" if X is None else "df" if hasattr(X, "columns") else "X"
    return Call(name, X, outcome, recording, estimator.formula, strata, estimator.ties, table)
