"""Find what a plot needs on the estimator that it is given."""

from typing import Any

from sklearn.exceptions import NotFittedError

from exptests._lifetimes.hazard import Hazard
from exptests._parameters import check_number
from exptests._plots.bands import PlotData
from exptests._plots.grouped_lifetimes import lifetimes_of
from exptests._plots.lifetimes import Lifetimes


def single(fitted: Any) -> Any:
    """Return the fitted estimator, or of a comparison the check of its best or first model."""
    if not (hasattr(fitted, "result_") or hasattr(fitted, "_evidence_")):
        raise NotFittedError(
            f"fitted={fitted!r} is not a fitted test or model: call fit, and pass the estimator "
            "itself rather than its result_."
        )
    if not hasattr(fitted, "checks_"):
        return fitted
    return fitted.checks_[fitted.result_.best or next(iter(fitted.checks_))]


def tested(fitted: Any) -> Any:
    """Return the fitted test, which for a model check is its test of the residuals."""
    if (test := getattr(fitted := single(fitted), "test_", fitted)) is None or not hasattr(
        test, "result_"
    ):
        raise ValueError(
            "fitted has no distribution check, whose residuals this plot shows: use its plot "
            "method, or a CoxSnellAdapter."
        )
    return test


def evidence_of(fitted: Any, level: float) -> PlotData:
    evidence: PlotData = tested(fitted)._evidence_
    check_number("level", level, below=1)
    return evidence


def lifetimes_and_model(fitted: Any, level: float) -> tuple[Lifetimes, Hazard]:
    fitted = single(fitted)
    check_number("level", level, below=1)
    lifetimes: Lifetimes = getattr(fitted, "_lifetimes_", None) or lifetimes_of(fitted._evidence_)
    if (hazard := lifetimes.problem.null_hazard) is None:
        raise ValueError(
            "fitted is of a Cox model, which assumes no distribution to draw: fit a parametric "
            "model, as with model='weibull', or use the plot method."
        )
    return lifetimes, hazard
