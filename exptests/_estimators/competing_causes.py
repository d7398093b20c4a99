"""`CompetingCauses`: a `LifetimeModel` for each cause of failure, and their joint answers."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from exptests._base_estimator import set_fitted_attributes
from exptests._checks.model.fit_call import FitCall
from exptests._data.arguments import Arguments, is_numeric_column, read_arguments
from exptests._data.causes import Cause, as_code, read_causes
from exptests._data.columns import read_counts
from exptests._data.record import TieSensitivity
from exptests._estimators.cause_predictions import CausePredictions
from exptests._estimators.lifetime_model import (
    LifetimeModel,
    TakesCovariates,
    call_of,
    feature_attributes,
    fit_from_call,
    fit_of,
    with_settings_of,
)
from exptests._estimators.predicting import PredictionMethods, Question, predictions_of
from exptests._exceptions import FitError
from exptests._intervals.contrasts import DIFFERENCE
from exptests._intervals.quantities import Confidence
from exptests._intervals.shared_cells import refuse_coarse_times
from exptests._messages import comma_separated, emit, of_cause
from exptests._parameter_checks import check_number
from exptests._report.plots.incidence_plot import plot_incidences
from exptests._report.summary import Text
from exptests._types import RandomState
from exptests._work.host import entry_point
from exptests._work.seeds import CAUSES, Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A column with more codes than this is taken for something else, such as free text.
_MAX_CAUSES = 50
# In lower case: codes that mark a survivor, and those that do unless some other code does.
_SURVIVOR_CODES = (
    r"none|false|nan|<na>|n/?a|-+|ok|cens(or(ed)?)?|suspen(ded|sion)|surviv(ed|or)|unfailed"
    r"|no([ _-](failure|event))?|not[ _-]failed|in[ _-]service"
    r"|(still )?(alive|working|running|active)"
)
_SHORT_SURVIVOR_CODES = r"[0sc]|-1"


@dataclass(eq=False, repr=False)
class CompetingCauses(PredictionMethods, TakesCovariates):
    """A model of units that can fail in several ways, of which the first ends their life.

    Each cause k has its own hazard h_k among the units that are still working, which is fitted with
    the other failures as suspensions (Prentice and others, 1978). A unit outlives the age t with
    the chance S(t) = exp(-Σ H_k(t)), and has failed from cause k by then with the chance ∫ S h_k
    dt, its *cumulative incidence*. Neither needs the causes to be independent. The bounds come from
    draws of each model's parameters, in proportion to their likelihood.

    `fit` takes the column of causes as ``events``. It refuses intervals, clusters and sampling
    weights, and times that are rounded too coarsely to fit the causes apart. `quantile`, `survival`
    and `forecast` are of failure from any cause.

    Parameters
    ----------
    models : str, LifetimeModel or dict, default "weibull"
        One model for every cause, or a dict with the model of each, by its code.
    censored : str or int, default 0
        The code of a unit that has not failed. A blank means the same.
    formula, resolution, rounding, censored_times, random_state
        As in `LifetimeModel`, for all the causes. A model's own formula comes first.

    Attributes
    ----------
    models_ : dict from code to LifetimeModel
        Each cause's fitted model. Its curves are those of that cause acting alone.

    Examples
    --------
    >>> from exptests import datasets
    >>> model = CompetingCauses("weibull", censored="none", random_state=0)
    >>> model = model.fit(datasets.load_device_g(), "kilocycles", "cause")
    >>> model.incidence(300).round(2)[["cause", "estimate"]]
       cause  estimate
    0  surge      0.51
    1   wear      0.23
    """

    models: Any = "weibull"
    _: KW_ONLY
    censored: Any = 0
    formula: str | None = None
    resolution: Any = "auto"
    rounding: str = "auto"
    censored_times: str = "auto"
    random_state: RandomState = None

    @entry_point
    def incidence(
        self,
        times: Any,
        X: Any = None,
        *,
        given: Any = None,
        level: float = 0.95,
        bound: str = "two-sided",
    ) -> pd.DataFrame:
        """The share of the units that have failed from each cause by each age, with its bounds.

        The arguments and the table are those of `survival`, with the further column ``cause``.
        """
        question = Question(X, given, Confidence(level, bound), None, DIFFERENCE)
        return cause_predictions_of(self).incidence(times, question)

    @entry_point
    def summary(self, level: float = 0.95) -> str:
        """Return the summary of each cause's model, with intervals at this ``level``."""
        check_is_fitted(self)
        return Text("\n\n".join(model.summary(level) for model in self.models_.values()))

    @entry_point
    def plot(self, *, level: float = 0.95) -> "Figure":
        """Draw each cause's incidence against Aalen and Johansen's estimate, which needs no model.

        With covariates, the model's curve is the one that it expects of the units at risk.
        """
        causes, level = cause_predictions_of(self).causes, check_number("level", level, below=1)
        draws = {code: of.fit.predictor.hazard_draws[0] for code, of in causes.items()}
        return plot_incidences(draws, level)

    def _fit(self, arguments: Arguments) -> Self:
        fit_causes(self, arguments, TieSensitivity.FIRST_FAILURES)
        for code, model in self.models_.items():
            emit(of_cause(code, fit_of(model).model.messages))
        return self


def cause_predictions_of(model: CompetingCauses) -> CausePredictions:
    check_is_fitted(model)
    predictions: CausePredictions = vars(model)["_predictions_"]
    return predictions


def unfitted_model_of(call: FitCall) -> LifetimeModel | CompetingCauses:
    """Return the model that this call fits, among those of any other causes."""
    if call.cause is None:
        return LifetimeModel(call.model, **call.parameters)
    calls = {**call.causes, call.cause.code: call}
    models = {code: LifetimeModel(of.model, **of.parameters) for code, of in calls.items()}
    return CompetingCauses(models, censored=call.cause.censored)


def fit_causes(model: CompetingCauses, arguments: Arguments, sensitivity: TieSensitivity) -> None:
    """Fit each cause for a test of this ``sensitivity`` to ties, without raising its warnings."""
    if not pd.api.types.is_scalar(model.censored):
        raise ValueError(
            f"censored={model.censored!r} is not one code: give every survivor the same one, as "
            "with .replace."
        )
    arguments = _with_causes_as_events(arguments)
    codes, has_survivors = _codes(arguments, model.censored)
    if not isinstance(model.models, Mapping):
        _refuse_mistaken_codes(codes, model.censored, has_survivors)
    models = _model_of_each(model, codes)
    calls = {
        code: replace(call_of(own_model, arguments, sensitivity), cause=Cause(code, model.censored))
        for code, own_model in models.items()
    }
    for position, (code, own_model) in enumerate(models.items()):
        # The causes' draws must be independent, even if their models have the same seed.
        seed = Seed.read(own_model.random_state).child(CAUSES, position)
        with naming_cause(code):
            fit_from_call(own_model, replace(calls[code], causes=calls), arguments, seed)
        set_fitted_attributes(own_model, **feature_attributes(arguments))
        if not fit_of(own_model).model.record.is_simple_sample:
            raise ValueError(
                "Competing causes need independent units that count alike, and these data have "
                "clusters, repeated failures or sampling weights: fit each cause's hazard by "
                "itself, with LifetimeModel and events such as df.cause == 1."
            )
    causes = {code: predictions_of(own_model) for code, own_model in models.items()}
    refuse_coarse_times({code: of.fit.predictor.hazard_draws[0] for code, of in causes.items()})
    set_fitted_attributes(
        model,
        models_=models,
        _predictions_=CausePredictions(causes),
        _parameters_=model.get_params(deep=False),
    )


@contextmanager
def naming_cause(code: Hashable) -> Iterator[None]:
    """Say in any `FitError` which cause it is about."""
    try:
        yield
    except FitError as error:
        raise type(error)(f"For cause {code!r}: {error}") from None


def _with_causes_as_events(arguments: Arguments) -> Arguments:
    """Read a call of ``fit(times, causes)``, and refuse one that has no causes."""
    given = arguments.given
    if given["upper"] is not None:
        raise ValueError(
            "upper gives intervals, in which it is not known how long a unit that failed from one "
            "cause had escaped the others. If the readouts are evenly spaced, give the one at "
            "which each unit was found failed as times, with rounding='up'. Otherwise fit all the "
            "causes as one, with LifetimeModel."
        )
    if given["events"] is not None:
        return arguments
    if not is_numeric_column(arguments.X):
        raise ValueError(
            "events is missing: give each unit's cause of failure, as in fit(df, 'time', 'cause')."
        )
    return read_arguments(None, given | {"times": arguments.X, "events": given["times"]})


def _codes(arguments: Arguments, censored: Hashable) -> tuple[list[Hashable], bool]:
    """Return the sorted codes of the causes that ended a life, and whether any unit survived."""
    causes, counts = read_causes(arguments.values["events"], censored), arguments.values["counts"]
    if counts is not None and len(counts) == len(causes):
        causes = causes[read_counts(counts) > 0]
    codes = sorted(causes.dropna().unique(), key=lambda code: (isinstance(code, str), code))
    if not 0 < len(codes) <= _MAX_CAUSES:
        raise FitError(
            f"events has {len(codes):,} causes of failure, where there must be from 1 to "
            f"{_MAX_CAUSES}: give a code for each cause, and {censored!r} for a survivor."
        )
    return codes, bool(causes.hasnans)


def _model_of_each(model: CompetingCauses, codes: list[Hashable]) -> dict[Hashable, LifetimeModel]:
    """Return an unfitted model for each of the data's causes, in the order of any dict of them."""
    if isinstance(model.models, Mapping):
        given = {as_code(code): own_model for code, own_model in model.models.items()}
        if unnamed := [code for code in codes if code not in given]:
            raise ValueError(
                f"events has the code {unnamed[0]!r}, for which models has no model: if it marks a "
                f"unit that has not failed, pass censored={unnamed[0]!r}; otherwise give it one."
            )
        if as_code(model.censored) in given:
            raise ValueError(
                f"models has {model.censored!r}, which is also the code of a survivor: give that "
                "as censored=, or censored=None if only a blank marks one."
            )
    else:
        given = dict.fromkeys(codes, model.models)
    return {code: model_of_cause(model, own_model) for code, own_model in given.items()}


def model_of_cause(model: CompetingCauses, given: object) -> LifetimeModel:
    """Return a new model like the ``given`` one, with the settings that all the causes share."""
    own_model = with_settings_of(model, given, "models", own_formula_first=True)
    if model.random_state is not None:
        own_model.random_state = model.random_state
    return own_model


def _refuse_mistaken_codes(codes: list[Hashable], censored: Hashable, has_survivors: bool) -> None:
    """Refuse a cause that looks like the survivors' code, or like another spelling of a cause."""
    spellings = pd.Series([str(code).casefold() for code in codes])
    is_survivor = spellings.str.fullmatch(_SURVIVOR_CODES)
    if not has_survivors:
        is_survivor |= spellings.str.fullmatch(_SHORT_SURVIVOR_CODES)
    if is_survivor.any():
        code = codes[is_survivor.argmax()]
        raise ValueError(
            f"events has the code {code!r}, which would count as a cause of failure: if it marks a "
            f"unit that has not failed, pass censored={code!r}. If it is a cause, give models as a "
            "dict that names it."
        )
    if not has_survivors and as_code(censored) not in (0, None):
        raise ValueError(
            f"censored={censored!r} is in no row of events, whose codes are "
            f"{comma_separated(list(map(repr, codes)))}: give the one that marks a survivor; or "
            "leave censored out, and give any survivors 0 or a blank as their code."
        )
    if (is_repeated := spellings.duplicated(keep=False)).any():
        alike = comma_separated([repr(codes[i]) for i in spellings.index[is_repeated]])
        raise ValueError(
            f"events has codes that differ only in case ({alike}): spell each cause in one way, as "
            "with .str.lower(). If they are different causes, name them in a dict of models."
        )
