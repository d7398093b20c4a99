"""What every configurable object shares on top of scikit-learn's ``BaseEstimator``.

Calls of ``fit`` that its signature does not foresee: they work, or are shown the right one.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any, Self, TypeVar, cast

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

Fitted = TypeVar("Fitted", bound="Estimator")


def is_builtin(part: object) -> bool:
    """Say whether the object is of one of the package's own classes, and not a user's subclass."""
    return type(part).__module__.startswith("exptests.")


class Estimator(BaseEstimator):  # type: ignore[misc]  # scikit-learn ships no types
    def _default_parts(self) -> dict[str, "Estimator"]:
        """Return the objects that parameters left at None stand for."""
        return {}

    def set_params(self, **params: Any) -> Self:
        """Set parameters, also nested ones of a part that is still at its default of None."""
        for name, default in self._default_parts().items():
            nested = any(key.startswith(f"{name}__") for key in params)
            if nested and params.get(name, getattr(self, name)) is None:
                params[name] = default
        super().set_params(**params)
        return self


class Reporting(Estimator):
    """An estimator whose ``fit`` sets ``result_``."""

    def summary(self, alpha: float = 0.05) -> str:
        """Return the report of ``result_``, with its conclusion at level ``alpha``."""
        check_is_fitted(self, "result_")
        text: str = self.result_.summary(alpha)
        return text


def record_fit(estimator: Fitted, **attributes: Any) -> Fitted:
    """Set them in one step, so that Ctrl-C cannot leave the estimator half fitted."""
    estimator.__dict__.update(attributes)
    return estimator


def forget_fit(estimator: Estimator) -> None:
    """Drop an earlier fit, so that a failed or interrupted one leaves nothing stale."""
    for name in [name for name in vars(estimator) if name.endswith("_") and name[-2:] != "__"]:
        delattr(estimator, name)


Method = TypeVar("Method", bound=Callable[..., Any])

JOINED = (
    "If you have a list of failures and a list of suspensions, join them: times = [*failures, "
    "*suspensions] and events = [1] * len(failures) + [0] * len(suspensions)."
)
TEST_CALLS = "fit(times, events), or fit(df, 'time', 'event') with the labels of columns"
MODEL_CALLS = (
    "fit(times, events) for a plain sample, or fit(df, 'time', 'event') with the labels of "
    "columns, where the other columns are covariates"
)


OUTCOME_ARGUMENTS = "times", "events", "entry", "counts", "upper", "groups", "weights"


def named_outcome(*values: Any) -> dict[str, Any]:
    """Name the first of the `OUTCOME_ARGUMENTS`, which are given in that order."""
    return dict(zip(OUTCOME_ARGUMENTS, values, strict=False))


def is_label(value: Any) -> bool:
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def _for_the_constructor(estimator: Any, name: str, named: dict[str, Any]) -> str:
    value = repr(named[name]) if isinstance(named[name], str | float | int | list) else "..."
    return (
        f"{name} is a parameter of the estimator, and not of its fit: call "
        f"{type(estimator).__name__}({name}={value[:200]}).fit(...)."
    )


def shows_calls(calls: str) -> Callable[[Method], Method]:
    """Add the right calls to Python's complaint about a wrong one."""

    def decorate(method: Method) -> Method:
        signature = inspect.signature(method)
        keywords = [p.name for p in signature.parameters.values() if p.kind is p.KEYWORD_ONLY]

        @wraps(method)
        def call(*args: Any, **named: Any) -> Any:
            try:
                signature.bind(*args, **named)
            except TypeError as error:
                if settings := [name for name in named if name in args[0].get_params(deep=False)]:
                    raise TypeError(_for_the_constructor(args[0], settings[0], named)) from None
                hint = f" {JOINED}" if "failures" in named else ""
                raise TypeError(
                    f"{method.__name__}() cannot take these arguments ({error}): call {calls}. "
                    f"Give {', '.join(keywords)} by keyword.{hint}"
                ) from None
            return method(*args, **named)

        return cast(Method, call)

    return decorate
