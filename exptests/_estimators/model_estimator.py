"""The base classes of the estimators that check models.

`ModelEstimator` turns its parameters into a `LifetimeModel` and a test of the residuals, fits the
model or takes over one that is fitted already, and leaves the check itself to its subclass.
"""

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from exptests._base_estimator import Estimator, ReportingEstimator, set_fitted_attributes
from exptests._checks.model.fit_call import FitCall, LabelledFit
from exptests._data.arguments import Arguments, read_arguments
from exptests._data.columns import read_frame
from exptests._data.record import TieSensitivity
from exptests._estimators.lifetime_model import (
    LazyFitter,
    LifetimeModel,
    TakesCovariates,
    call_of,
    disagreement,
    feature_attributes,
    fit_from_call,
    fit_of,
    record_model,
    with_settings_of,
)
from exptests._interop.fitted_data import data_mismatch_error
from exptests._interop.read_fitted import equivalent_call, read_fitted, refit
from exptests._interop.scikit_survival import last_step
from exptests._intervals.parameters import fitted_parameters
from exptests._intervals.predictor import Predictor
from exptests._parameter_checks import check_instance
from exptests._pvalues.statistic import Settings
from exptests._recording.readings import Recording
from exptests._resampling.bootstrappers import Bootstrapper, ParametricBootstrap
from exptests._statistics.averaged_likelihood import HazardShapeTest
from exptests._statistics.procedure import Procedure, describe
from exptests._types import Array, RandomState
from exptests._work.seeds import Seed


class ChecksModels(ReportingEstimator, TakesCovariates):
    """An estimator that takes covariates, and has the parameters ``test`` and ``bootstrapper``."""

    def _default_parts(self) -> dict[str, Estimator]:
        return {"test": HazardShapeTest(), "bootstrapper": ParametricBootstrap()}


class ModelEstimator(ChecksModels):
    """An estimator that checks one model: the base of `ModelCheck` and `CoxSnellAdapter`."""

    test: Procedure | None
    model: str | LifetimeModel
    formula: str | None
    strata: Any
    ties: str
    bootstrapper: Bootstrapper | None
    random_state: RandomState

    @abstractmethod
    def _check(self, test: Procedure, fit: LabelledFit) -> dict[str, Any]:
        """Run the check, and return its fitted attributes."""

    @property
    def model_(self) -> Any:
        if "_fitter_" not in vars(self):
            raise AttributeError("model_ does not exist yet: call fit first.")
        return self._fitter_.get()

    def __dir__(self) -> list[str]:
        # A notebook's view reads all that is listed, and reading model_ can fit lifelines.
        is_built = "_fitter_" in vars(self) and self._fitter_.build is None
        names = (name for name in object.__dir__(self) if is_built or name != "model_")
        return [name for name in names if hasattr(self, name)]

    # From the parameters to a model and a test.

    def _unfitted_model(self, model: object) -> LifetimeModel:
        """Return a new model with the parameters of ``model``, and those that are given here."""
        if model is None:
            raise ValueError(
                "model is None, as is the remedy of a finding that has none: print that finding, "
                "which says why; or name a model, such as 'weibull'."
            )
        return with_settings_of(self, model, "model")

    def _configured_test(self, model: object) -> tuple[Procedure, Settings]:
        """Return a clone of the test with the estimator's settings, and those settings checked."""
        given = self._given_test()
        test: Procedure = clone(given)
        model = self._unfitted_model(model)
        # The seed comes from the originals, since a clone copies a generator.
        seeds = (self.random_state, given.random_state, model.random_state)
        test.random_state = next((seed for seed in seeds if seed is not None), None)
        for name, value in Recording.of(model).declared.items():
            on_test = Recording.of(test).declared.get(name, value)
            if on_test != value:
                raise disagreement(self, name, value, on_test, "test")
            setattr(test, name, value)
        if self.bootstrapper is not None:
            test.bootstrapper = self.bootstrapper
        settings = describe(test)[1]
        if settings.rate is not None:
            raise ValueError(
                "test has a rate, but a model's scale is fitted: leave rate at None, or give the "
                "times to the test itself."
            )
        return test, settings

    def _test_and_model(self, model: object) -> tuple[Procedure, LifetimeModel]:
        """Return the test and an unfitted model, which agree on the seed and on the rounding."""
        test, settings = self._configured_test(model)
        shared = {**Recording.of(settings).declared, "random_state": settings.random_state}
        return test, self._unfitted_model(model).set_params(**shared)

    def _given_test(self) -> Procedure:
        """Return the parameter ``test`` or its default, and refuse anything that is not a test."""
        test, owner = HazardShapeTest() if self.test is None else self.test, type(self).__name__
        if isinstance(test, str):
            raise ValueError(
                f"test={test!r} is not a test, such as HazardShapeTest(). Name a model by "
                f"keyword: {owner}(model={test!r})."
            )
        if not isinstance(test, Procedure | type) and hasattr(test, "fit"):
            raise ValueError(
                f"test is a {type(test).__name__}, not a test. To check a fitted model, call "
                f"{owner}.from_fitted(model, df)."
            )
        check_instance("test", test, Procedure, "HazardShapeTest() or GoFSuite()")
        return test

    # Fitting a model, or taking over one that is fitted.

    def _fit(self, arguments: Arguments, earlier: FitCall | None = None) -> Self:
        """Fit and check the model, of the same cause as any ``earlier`` call on these data."""
        test, model = self._test_and_model(self.model)
        call = call_of(model, arguments, tie_sensitivity(test))
        if earlier is not None:
            call = replace(call, cause=earlier.cause, causes=earlier.causes)
        fit_from_call(model, call, arguments, Seed.read(model.random_state))
        set_fitted_attributes(model, **feature_attributes(arguments))
        return self._check_and_record(test, model, fit_of(model))

    @classmethod
    def _from_fitted(cls, model: Any, df: Any, y: Any, **parameters: Any) -> Self:
        if isinstance(model, LifetimeModel):
            return cls._from_lifetime_model(model, df, y, **parameters)
        if isinstance(last_step(model), LifetimeModel):
            raise ValueError(
                "model is a pipeline: pass its last step, model[-1], without df. That step's "
                "answers take the columns as the earlier steps have transformed them."
            )
        return cls._from_other_package(model, df, y, **parameters)

    @classmethod
    def _from_other_package(cls, fitter: Any, df: Any, y: Any, **parameters: Any) -> Self:
        """Read another package's model and its data, fit the same model here, and check that."""
        data = read_fitted(fitter, df, y)
        ancillary = data.ancillary
        self = cls(
            model=LifetimeModel(data.model, ancillary=ancillary) if ancillary else data.model,
            formula=data.formula,
            strata=data.strata_labels,
            ties=data.ties,
            **parameters,
        )
        test, settings = self._configured_test(self.model)
        recording = Recording.of(settings)
        fitted = refit(data, df, recording, tie_sensitivity(test))
        call = replace(equivalent_call(data, df, recording), random_state=settings.random_state)
        seed = Seed.read(settings.random_state)
        fit = LabelledFit(
            model=fitted,
            seed=seed,
            terms=partial(data.terms, data.matrix.columns),
            rows=np.unique(data.rows, return_index=True)[1],
            index=df.index if data.index is None and isinstance(df, pd.DataFrame) else data.index,
            call=call,
            new_rows=data.new_rows,
            predictor=Predictor(fitted, seed),
        )
        model = self._unfitted_model(self.model)
        model.set_params(**recording.declared, random_state=settings.random_state)
        record_model(model, fit, LazyFitter(fitter=fitter))
        return self._check_and_record(test, model, fit)

    @classmethod
    def _from_lifetime_model(cls, model: LifetimeModel, df: Any, y: Any, **parameters: Any) -> Self:
        """Check a fitted `LifetimeModel`, and fit it again only if the parameters call for that."""
        fit = fit_of(model)
        if y is not None:
            raise ValueError("y was given, but a LifetimeModel knows its own times: leave y out.")
        if df is not None and fit.call.X is not None:
            refuse_other_table(df, fit.call.X)
        # The user may have changed the model's parameters since its fit, and may fit it again.
        model = copy(model).set_params(**vars(model)["_parameters_"])
        self = cls(model=clone(model), **parameters)
        test, settings = self._configured_test(self.model)
        needs_another_fit = (
            repr(self._unfitted_model(self.model)) != repr(model)
            or Recording.of(settings) != fit.call.recording
            or tie_sensitivity(test) > fit.call.sensitivity
        )
        if needs_another_fit:
            arguments = replace(read_arguments(fit.call.X, fit.call.outcome), index=fit.index)
            return self._fit(arguments, fit.call)
        if settings.random_state is not None:
            call = replace(fit.call, random_state=settings.random_state)
            fit = replace(fit, seed=Seed.read(settings.random_state), call=call)
        return self._check_and_record(test, model, fit)

    def _check_and_record(self, test: Procedure, model: LifetimeModel, fit: LabelledFit) -> Self:
        fit.refuse_if_untestable()
        return set_fitted_attributes(
            self,
            **self._check(test, fit),
            **fitted_parameters(fit.model),
            fitted_=model,
            residuals_=fit.model.cox_snell_residuals[fit.rows],
            events_=fit.model.record.events[fit.rows].copy(),
            _fitter_=vars(model)["_fitter_"],
        )


def tie_sensitivity(test: Procedure) -> TieSensitivity:
    """Return how much ties matter to a test, which decides how fine a rounding the fit heeds."""
    return describe(test)[0].traits.ties


def refuse_other_table(df: Any, fitted_table: Any) -> None:
    """Refuse a table whose rows are not the fit's, which the user may think are being checked."""
    given, fitted = (read_frame(table).dropna(how="all") for table in (df, fitted_table))
    shared = fitted.columns.intersection(given.columns)

    def sorted_row_hashes(table: pd.DataFrame) -> Array:
        return np.sort(pd.util.hash_pandas_object(table[shared], index=False))

    if len(shared) and not np.array_equal(sorted_row_hashes(given), sorted_row_hashes(fitted)):
        raise data_mismatch_error("its rows differ, and this model needs no df")
