"""What the estimators that check a model share: each holds a `LifetimeModel`, and has a test."""

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from exptests._base_estimator import Estimator, Reporting, record_fit
from exptests._checks.model.fit_call import LabelledFit
from exptests._data.arguments import Arguments, read_arguments
from exptests._data.columns import read_frame
from exptests._distributions.registry import DISTRIBUTIONS, standard_name
from exptests._estimators.lifetime_model import (
    LazyFitter,
    LifetimeModel,
    TakesCovariates,
    features_of,
    fit_of,
    fit_quietly,
    record_model,
)
from exptests._interop.fitted_data import mismatch
from exptests._interop.read_fitted import equivalent_call, read_fitted, refit
from exptests._interop.scikit_survival import last_step
from exptests._intervals.parameters import fitted_parameters
from exptests._intervals.predictor import Predictor
from exptests._models.fit_model import COX
from exptests._parameter_checks import check_choice, check_instance
from exptests._pvalues.statistic import Settings
from exptests._recording.readings import Recording
from exptests._resampling.bootstrappers import Bootstrapper, ParametricBootstrap
from exptests._statistics.averaged_likelihood import HazardShapeTest
from exptests._statistics.procedure import Procedure, describe
from exptests._types import RandomState
from exptests._work.seeds import Seed


def with_settings(model: LifetimeModel, owner: str, **settings: Any) -> LifetimeModel:
    """Return a clone of the model with those of its ``owner``'s settings that are not defaults."""
    result: LifetimeModel = clone(model)
    # A clone copies a generator, which would repeat its draws on every fit.
    result.random_state = model.random_state
    for name, value in settings.items():
        default, own = getattr(LifetimeModel, name), getattr(model, name)
        if repr(value) == repr(default):
            continue
        if repr(own) not in (repr(default), repr(value)):
            raise ValueError(
                f"{name}={value!r} on the {owner} disagrees with {own!r} on its model: give "
                "it once."
            )
        setattr(result, name, value)
    return result


def _refuse_other_table(df: Any, fitted: Any) -> None:
    """Refuse a table whose rows are not the fit's, which the user may think are being checked."""
    given, own = (read_frame(table).dropna(how="all") for table in (df, fitted))
    shared = own.columns.intersection(given.columns)
    if len(shared):
        now, then = (pd.util.hash_pandas_object(one[shared], index=False) for one in (given, own))
        if not np.array_equal(np.sort(now), np.sort(then)):
            raise mismatch("its rows differ, and this model needs no df")


class ChecksModels(Reporting, TakesCovariates):
    def _default_parts(self) -> dict[str, Estimator]:
        return {"test": HazardShapeTest(), "bootstrapper": ParametricBootstrap()}


class ModelEstimator(ChecksModels):
    test: Procedure | None
    model: str | LifetimeModel
    formula: str | None
    strata: Any
    ties: str
    bootstrapper: Bootstrapper | None
    random_state: RandomState

    def _unfitted_model(self) -> LifetimeModel:
        """Return the model that this estimator's own parameters describe."""
        model = self.model
        if not isinstance(model, LifetimeModel):
            check_choice("model", standard_name(model), (*DISTRIBUTIONS, COX))
            model = LifetimeModel(model)
        own = {"formula": self.formula, "strata": self.strata, "ties": self.ties}
        return with_settings(model, type(self).__name__, **own, **Recording.of(self).declared)

    def _fit(self, arguments: Arguments) -> Self:
        test, settings = self._configured_test()
        model = self._unfitted_model().set_params(**Recording.of(settings).declared)
        model.random_state = settings.random_state
        fit_quietly(model, arguments, describe(test)[0].traits.ties)
        return self._record(test, record_fit(model, **features_of(arguments)), fit_of(model))

    @abstractmethod
    def _check(self, test: Procedure, fit: LabelledFit) -> dict[str, Any]:
        """Run the check, and return its fitted attributes."""

    @classmethod
    def _from_fitted(cls, model: Any, df: Any, y: Any, **parameters: Any) -> Self:
        if isinstance(model, LifetimeModel):
            return cls._from_lifetime_model(model, df, y, **parameters)
        if isinstance(last_step(model), LifetimeModel):
            raise ValueError(
                "model is a pipeline: pass its last step, model[-1], without df. That step's "
                "answers take the columns as the earlier steps have transformed them."
            )
        data = read_fitted(model, df, y)
        own = {"model": data.model, "formula": data.formula, "strata": data.strata_labels}
        self = cls(**own, ties=data.ties, **parameters)
        test, settings = self._configured_test()
        recording = Recording.of(settings)
        fitted = refit(data, df, recording, describe(test)[0].traits.ties)
        call = equivalent_call(data, df, recording)
        first_copies = np.unique(data.rows, return_index=True)[1]
        index = df.index if data.index is None and isinstance(df, pd.DataFrame) else data.index
        labels = partial(data.terms, data.matrix.columns), first_copies, index
        seed = Seed.read(settings.random_state)
        fit = LabelledFit(fitted, seed, *labels, call, data.new_rows, Predictor(fitted, seed))
        ours = self._unfitted_model().set_params(
            **recording.declared, random_state=settings.random_state
        )
        record_model(ours, fit, LazyFitter(fitter=model))
        return self._record(test, ours, fit)

    @classmethod
    def _from_lifetime_model(cls, model: LifetimeModel, df: Any, y: Any, **parameters: Any) -> Self:
        fit = fit_of(model)
        if y is not None:
            raise ValueError("y was given, but a LifetimeModel knows its own times: leave y out.")
        if df is not None and fit.call.X is not None:
            _refuse_other_table(df, fit.call.X)
        # The user may have changed the model's parameters since its fit, and may fit it again.
        model = copy(model).set_params(**vars(model)["_parameters_"])
        self = cls(model=clone(model), **parameters)
        test, settings = self._configured_test()
        same_model = repr(self._unfitted_model()) == repr(model)
        same_reading = Recording.of(settings) == fit.call.recording
        if not (
            same_model and same_reading and describe(test)[0].traits.ties <= fit.call.sensitivity
        ):
            # The test reads finer details of the times, or the parameters ask for another fit.
            arguments = read_arguments(fit.call.X, fit.call.outcome)
            return self._fit(replace(arguments, index=fit.index))
        if settings.random_state is not None:
            fit = replace(fit, seed=Seed.read(settings.random_state))
        return self._record(test, model, fit)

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
        model = self._unfitted_model()
        seeds = (own.random_state for own in (self, template, model))
        test.random_state = next((seed for seed in seeds if seed is not None), None)
        for name, own in Recording.of(model).declared.items():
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

    def _record(self, test: Procedure, model: LifetimeModel, fit: LabelledFit) -> Self:
        return record_fit(
            self,
            **self._check(test, fit),
            **fitted_parameters(fit.model),
            fitted_=model,
            residuals_=fit.model.cox_snell_residuals[fit.rows],
            events_=fit.model.record.events[fit.rows].copy(),
            _fitter_=vars(model)["_fitter_"],
        )
