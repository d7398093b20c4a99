"""What every configurable object shares on top of scikit-learn's ``BaseEstimator``."""

from typing import Any, Self, TypeVar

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
