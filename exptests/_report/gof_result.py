"""The results of a test of exponentiality and of a suite of them, with their summaries."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, cast

import pandas as pd

from exptests._data.hazard_estimates import HazardShape, Rate
from exptests._data.sample import has_entry, is_complete
from exptests._intervals.predictor import Predictor
from exptests._messages import note_texts
from exptests._parameter_checks import DEFAULT_ALPHA, check_number
from exptests._pvalues.problem import Problem
from exptests._pvalues.runner import GoFOutcome
from exptests._recording.readings import AS_EXACT
from exptests._report import summary
from exptests._report.summary import PValueResult, json_records, outcome_fields, problem_fields
from exptests._resampling.null_distributions import NullDistribution
from exptests._types import Array
from exptests._work.host import entry_point

_Value = TypeVar("_Value")


class _FromShape(Generic[_Value]):
    """A field of a result that, unless it is given, comes from the hazard's shape when it is read.

    Naming the shape takes longer than a test whose null distribution is cached.
    """

    def __init__(self, read: Callable[[HazardShape], _Value]) -> None:
        self._read = entry_point(read)

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, result: object, value: _Value | None) -> None:
        vars(result)[self._name] = value

    def __get__(self, result: object, owner: type | None = None) -> _Value:
        # A dataclass reads the default from the class, where there is no result.
        value = result and (vars(result)[self._name] or self._read(vars(result)["_shape"]))
        return cast(_Value, value)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GoFResult(PValueResult):
    """The frozen outcome of a test, found on a fitted estimator as ``result_``.

    Attributes
    ----------
    test : str
        The test, with its own parameters.
    statistic, pvalue : float
        The p-value is never 0 or NaN.
    pvalue_interval : tuple of float
        A 95% Clopper-Pearson interval for the Monte Carlo error; (p, p) for a closed distribution.
    null_distribution : ndarray or None
        The simulated statistics, read-only; None for a closed distribution.
    rate : float
        The maximum-likelihood number of failures for each unit of exposure (a day, if the times
        were timedeltas).
    mean_life : float
        1 / ``rate``: the mean time to failure, or between failures (MTBF).
    threshold, rate_after_threshold : float or None
        For `ShiftedShapiroWilkTest`, the estimated age before which nothing fails, and the failure
        rate from that age on. Its summary gives these in place of ``rate``, which is from age 0.
    null_rate : float or None
        The known rate, if one was tested.
    estimates : DataFrame or None
        Of a fitted model, as in `ModelCheckResult`.
    n_obs, n_events : int
        The numbers of units and of failures in the data.
    method : str
        How the p-value was obtained, with the treatment of censoring and rounding.
    recording : str
        How the times were read: as exact, or as rounded, with the readings that are allowed for.
    model : str or None
        The fitted model, if residuals were tested.
    alternative : str
        ``"two-sided"``, ``"increasing"`` or ``"decreasing"``, said of the hazard.
    hazard_trend : str
        ``"rising"``, ``"falling"`` or ``"neither"``, as for a bathtub or a hump, which `summary`
        names. A late start and an abrupt end count as rising, and early failures as falling. It
        means something only after a rejection.
    n_redrawn : int
        Resamples that were replaced, because the statistic or the refit was undefined.
    notes, warnings : tuple of str
        What was done to the data, and the warnings that the fit raised.
    process : ndarray or None
        The standardised process of `WeightedKSTest`.
    a : float or None
        The tuning parameter that ``a="auto"`` chose.
    driver : str or None
        Where the evidence comes from: the kind of hazard that `HazardShapeTest` favours, the
        largest component of `OmnibusTest`, or a suite's most significant test. For the first two it
        may be a local check: ``"early-failures"``, ``"outlying-cell"`` or ``"silence"``.
    components : dict or None
        Each part's contribution to the statistic of `OmnibusTest`.

    Examples
    --------
    >>> from exptests import GiniTest
    >>> result = GiniTest().fit([9, 10, 11, 12, 14, 15]).result_
    >>> result.reject(), result.hazard_trend
    (True, 'rising')
    """

    test: str
    statistic: float
    pvalue: float
    pvalue_interval: tuple[float, float]
    rate: float
    n_obs: int
    n_events: int
    method: str
    recording: str = AS_EXACT
    model: str | None
    alternative: str
    hazard_trend: _FromShape[str] = _FromShape(lambda shape: shape.trend)
    n_redrawn: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    process: Array | None = None
    a: float | None = None
    components: Mapping[str, float] | None = None
    driver: _FromShape[str | None] = _FromShape(
        lambda shape: shape.name if shape.favoured else None
    )
    null_rate: float | None = None
    threshold: float | None = None
    rate_after_threshold: float | None = None
    _null: NullDistribution = field(repr=False)
    _shape: HazardShape = field(repr=False)
    # The finding of a local check, if that is more significant than the statistic.
    _local_finding: str | None = field(default=None, repr=False)
    _covariates: tuple[str, ...] = field(repr=False)
    _rate: Rate = field(repr=False)
    # The rate that the summary shows, which with a threshold is the rate after it.
    _shown_rate: Rate = field(repr=False)
    _unit: str | None = field(repr=False)
    _predictor: Predictor | None = field(repr=False)

    @property
    def mean_life(self) -> float:
        return 1 / self.rate

    @property
    @entry_point
    def estimates(self) -> pd.DataFrame | None:
        return None if self._predictor is None else self._predictor.estimates().table.copy()

    @entry_point
    def critical_value(self, alpha: float = 0.05) -> float | tuple[float, float]:
        """The bound, or for a two-sided test the pair, beyond which `reject` is true.

        It is infinite if there were too few resamples to reject at ``alpha``. A general test also
        rejects if a local check does, whatever its statistic.
        """
        return self._null.critical_value(check_number("alpha", alpha, below=1))

    @entry_point
    def rate_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The chi-square interval for `rate`, from r failures in a total time T.

        It runs from χ²(2r) / 2T to the same at the other tail, which is exact for complete data
        and for a test that stopped at a failure. If a survivor was taken off at any other time,
        the upper bound has 2r + 2 degrees of freedom, as in reliability standards. Grouped
        failures count for as many exact ones as would give their likelihood's curvature.
        """
        return self._rate.interval(confidence)

    def mean_life_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The reciprocal of `rate_interval`. For a one-sided 90% bound, take an end at 0.8."""
        lower, upper = self.rate_interval(confidence)
        return 1 / upper, 1 / lower if lower else math.inf

    @entry_point
    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain Python values, ready for JSON, without the null draws."""
        table = self.estimates
        estimates = None if table is None else json_records(table)
        return super().to_dict() | {"estimates": estimates}

    def _report(self, alpha: float) -> summary.Report:
        rejected, (null, alternative) = self.reject(alpha), self._hypotheses()
        rows = [
            ("Null", null),
            ("Alternative", alternative),
            ("Observations", summary.counts_in_words(self.n_obs, self.n_events)),
            ("Times", self.recording),
        ]
        tables, notes = [], self.notes
        if self._predictor is None:
            rows += self._rate_rows(rejected)
        else:
            estimates = self._predictor.estimates()
            life_rows, life_notes = summary.life_rows_and_notes(
                None if rejected else self._predictor
            )
            rows.append(("Covariates", ", ".join(self._covariates) or "none"))
            rows += summary.definition_rows(estimates) + life_rows
            tables.append(summary.printed_estimates(estimates))
            notes += note_texts(estimates.messages) + life_notes
        tuning = "" if self.a is None else f" (a = {self.a:g} chosen)"
        pvalue_label = "P-value" if self.model is None else summary.PVALUE_OF_FIT
        rows += [
            ("Statistic", f"{self.statistic:.4g}{tuning}"),
            (pvalue_label, summary.format_pvalue(self.pvalue, self.pvalue_interval)),
            ("Critical values", ", ".join(map(self._format_critical_value, (0.1, 0.05, 0.01)))),
            ("Method", self.method),
        ]
        if self.components is not None:
            components = (f"{name} {value:.2f}" for name, value in self.components.items())
            rows.append(("Components", ", ".join(components)))
        paragraphs = [self._conclusion(alpha), *summary.message_paragraphs(notes, self.warnings)]
        return summary.Report(self.test, rows, paragraphs, tuple(tables))

    def _hypotheses(self) -> tuple[str, str]:
        """Return the null hypothesis and the alternative in words."""
        subject, null = "the lifetimes", "the lifetimes are exponential: the hazard is constant"
        if self.model is not None:
            subject = "the Cox-Snell residuals"
            null = f"the {self.model} model is right, so its Cox-Snell residuals are exponential"
        alternative = f"{subject} are not exponential"
        if self.threshold is not None:
            null = "nothing fails before a threshold, and after it the hazard is constant"
            alternative += " after any threshold"
        if self.null_rate is not None:
            null = f"the lifetimes are exponential, at a rate of {self.null_rate:.6g}"
            alternative += ", or have another rate"
        if self.alternative != "two-sided":
            alternative = f"the hazard of {subject} is {self.alternative}"
        return null, alternative

    def _rate_rows(self, rejected: bool) -> list[tuple[str, str]]:
        """Return the rows of any threshold, the fitted rate, and if not rejected the mean life."""
        rate, (lower, upper) = self._shown_rate.value, self._shown_rate.interval()
        rate_unit, time_unit = (f" a {self._unit}", f" {self._unit}s") if self._unit else ("", "")
        rows = []
        if self.threshold is not None:
            rows.append(("Threshold", f"{self.threshold:.6g}{time_unit}, the first failure"))
            rate_unit += " after it"
        rows.append(("Fitted rate", summary.format_estimate([rate, lower, upper], rate_unit)))
        if not rejected:
            start = self.threshold or 0.0
            means = [start + 1 / value if value else math.inf for value in (rate, upper, lower)]
            mean_life = summary.format_estimate(means, time_unit)
            rows.append(("Mean life (MTBF)", f"{mean_life}, if the rate is constant"))
        return rows

    def _format_critical_value(self, alpha: float) -> str:
        critical = self._null.critical_value(alpha)
        if isinstance(critical, tuple):
            return f"{alpha:.0%}: {critical[0]:.4g} and {critical[1]:.4g}"
        return f"{alpha:.0%}: {critical:.4g}"

    def _conclusion(self, alpha: float) -> str:
        subject = "Exponentiality" if self.model is None else f"The {self.model} model"
        if self.threshold is not None:
            subject += " after a threshold"
        if self.null_rate is not None:
            subject = f"A constant rate of {self.null_rate:.6g}"
        if self.reject(alpha):
            departure = self._departure(alpha)
            return f"{subject} is rejected at the {100 * alpha:g}% level. {departure}"
        return (
            f"{subject} is not rejected at the {100 * alpha:g}% level. That does not confirm it: "
            "the sample may be too small to show a departure."
        )

    def _departure(self, alpha: float) -> str:
        """Say how the data depart from the null: locally, or in the hazard's level or shape."""
        if self._local_finding is not None:
            return self._local_finding
        shape = summary.shape_in_words(self._shape, of_residuals=self.model is not None)
        shape_is_driver, sentences = self.driver == self._shape.name, [shape]
        if self.null_rate is not None:
            lower, upper = self.rate_interval(1 - alpha)
            if not lower <= self.null_rate <= upper:
                level = (
                    f"The fitted rate is {self.rate / self.null_rate:.3g} times that. To see "
                    "whether it is constant, test again without rate."
                )
                sentences = [level, shape] if shape_is_driver else [level]
        if self.driver is not None and not shape_is_driver:
            part = self.driver if isinstance(self, SuiteResult) else f"the {self.driver} component"
            sentences.append(f"The strongest evidence comes from {part}.")
        return " ".join(sentences)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SuiteResult(GoFResult):
    """The `GoFResult` of a `GoFSuite`: its statistic is the smallest raw p-value.

    Attributes
    ----------
    pvalue : float
        The overall p-value, which is the smallest adjusted one.
    table : DataFrame
        One test a row, with columns ``test``, ``statistic``, ``pvalue`` and ``adjusted_pvalue``.

    Examples
    --------
    >>> from exptests import GoFSuite
    >>> GoFSuite(random_state=0).fit([9, 10, 11, 12, 14, 15]).result_.table.shape
    (26, 4)
    """

    _table: pd.DataFrame = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @entry_point
    def to_dict(self) -> dict[str, Any]:
        values = super().to_dict()
        return values | {"table": self._table.to_dict("records")}

    def _report(self, alpha: float) -> summary.Report:
        of_test = super()._report(alpha)
        return replace(of_test, tables=(*of_test.tables, self._table))


def finding_of(result: GoFResult) -> str:
    """Return what the summary of a rejection says of the departure."""
    return result._departure(DEFAULT_ALPHA)  # noqa: SLF001 (a method that users must not see)


def make_result(outcome: GoFOutcome, problem: Problem) -> GoFResult:
    """Build the result of a test, which is a `SuiteResult` if the outcome has a table of tests."""
    sample, model = problem.sample, problem.model
    details = outcome.statistic.traits.details(outcome.prepared) | outcome.details
    censoring = []
    if not is_complete(sample):
        entry = " with delayed entry" if has_entry(sample) else ""
        censoring.append(f"censoring: {outcome.transform.name}{entry}")
    result_type: type[GoFResult] = GoFResult
    threshold, rate, shape = None, problem.rate, problem.shape
    if outcome.statistic.traits.allows_threshold and model is None:
        threshold, rate, shape = problem.after_threshold()
    if "shape" in details:
        shape = replace(shape, favoured=details.pop("shape"))
    if "table" in details:
        table = pd.DataFrame(details["table"])
        driver = str(table.test[table.pvalue.argmin()])
        result_type, details = SuiteResult, {"_table": table, "driver": driver}
    fields = outcome_fields(outcome, *censoring)
    fields["statistic"] = outcome.reported_value
    return result_type(
        **fields,
        **problem_fields(problem),
        test=outcome.statistic.label,
        rate=problem.rate.value,
        alternative=outcome.statistic.alternative,
        null_rate=problem.null_rate,
        threshold=threshold,
        rate_after_threshold=None if threshold is None else rate.value,
        _shape=shape,
        _local_finding=details.pop("cause", None),
        _covariates=() if model is None else tuple(model.labels),
        _rate=problem.rate,
        _shown_rate=rate,
        _unit=problem.record.unit,
        **details,
    )
