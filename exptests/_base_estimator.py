"""What the package's estimators share, on top of scikit-learn's ``BaseEstimator``.

That is the two base classes, the setting and clearing of fitted attributes, the arguments of
``fit`` that describe the outcome, and the errors that show a user how to call ``fit``.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any, Self, TypeVar, cast

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

EstimatorT = TypeVar("EstimatorT", bound="Estimator")
MethodT = TypeVar("MethodT", bound=Callable[..., Any])

# The arguments of ``fit`` that describe the outcome and not the covariates, in their usual order.
OUTCOME_ARGUMENTS = "times", "events", "entry", "counts", "upper", "groups", "weights"

# Advice for the end of an error about a call of ``fit``.
JOIN_LISTS_ADVICE = (
    "If you have a list of failures and a list of suspensions, join them: times = [*failures, "
    "*suspensions] and events = [1] * len(failures) + [0] * len(suspensions)."
)
TEST_CALLS = "fit(times, events), or fit(df, 'time', 'event') with the labels of columns"
MODEL_CALLS = (
    "fit(times, events) for a plain sample, or fit(df, 'time', 'event') with the labels of "
    "columns, where the other columns are covariates"
)


class Estimator(BaseEstimator):  # type: ignore[misc]  # scikit-learn ships no types
    """An object with parameters, some of which may be estimators that default to None."""

    def _default_parts(self) -> dict[str, "Estimator"]:
        """Return the estimator that each such parameter stands for when it is None."""
        return {}

    def set_params(self, **params: Any) -> Self:
        """Set parameters, also nested ones of a part that is still at its default of None."""
        for name, default in self._default_parts().items():
            sets_nested = any(key.startswith(f"{name}__") for key in params)
            if sets_nested and params.get(name, getattr(self, name)) is None:
                params[name] = default
        super().set_params(**params)
        return self


class ReportingEstimator(Estimator):
    """An estimator whose ``fit`` sets ``result_``."""

    def summary(self, alpha: float = 0.05) -> str:
        """Return the report of ``result_``, with its conclusion at level ``alpha``."""
        check_is_fitted(self, "result_")
        text: str = self.result_.summary(alpha)
        return text


def is_builtin(instance: object) -> bool:
    """Say whether the object is of one of the package's own classes, and not a user's subclass."""
    return type(instance).__module__.startswith("exptests.")


def set_fitted_attributes(estimator: EstimatorT, **attributes: Any) -> EstimatorT:
    """Set the fitted attributes in one step, so that Ctrl-C cannot leave only some of them set."""
    estimator.__dict__.update(attributes)
    return estimator


def clear_fitted_attributes(estimator: Estimator) -> None:
    """Delete the fitted attributes, so that a failed or interrupted fit leaves nothing stale."""
    for name in list(vars(estimator)):
        if name.endswith("_") and not name.endswith("__"):
            delattr(estimator, name)


def named_outcome(*values: Any) -> dict[str, Any]:
    """Return the values by name, given in the order of `OUTCOME_ARGUMENTS`. There may be fewer."""
    return dict(zip(OUTCOME_ARGUMENTS, values, strict=False))


def is_label(value: object) -> bool:
    """Say whether an argument could be the label of a column: a string or an integer."""
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def explains_wrong_calls(calls: str) -> Callable[[MethodT], MethodT]:
    """Return a decorator that explains a call whose arguments do not match a method's signature.

    The ``TypeError`` shows the valid ``calls``, or says that a keyword belongs to the constructor.
    """

    def decorate(method: MethodT) -> MethodT:
        signature = inspect.signature(method)
        keyword_only = [p.name for p in signature.parameters.values() if p.kind is p.KEYWORD_ONLY]

        @wraps(method)
        def call(*args: Any, **keywords: Any) -> Any:
            try:
                signature.bind(*args, **keywords)
            except TypeError as error:
                for name, value in keywords.items():
                    if name in args[0].get_params(deep=False):
                        raise _belongs_to_constructor(args[0], name, value) from None
                hint = f" {JOIN_LISTS_ADVICE}" if "failures" in keywords else ""
                raise TypeError(
                    f"fit() cannot take these arguments ({error}): call {calls}. "
                    f"Give {', '.join(keyword_only)} by keyword.{hint}"
                ) from None
            return method(*args, **keywords)

        return cast(MethodT, call)

    return decorate


def _belongs_to_constructor(estimator: Estimator, name: str, value: object) -> TypeError:
    """Return the error for a parameter of the estimator that was passed to its ``fit``."""
    shown = repr(value) if isinstance(value, str | float | int | list) else "..."
    return TypeError(
        f"{name} is a parameter of the estimator, and not of its fit: call "
        f"{type(estimator).__name__}({name}={shown[:200]}).fit(...)."
    )
