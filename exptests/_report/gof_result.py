"""The results of a test and of a suite."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from exptests._data.hazard_estimates import HazardShape, Rate
from exptests._data.sample import has_entry, is_complete
from exptests._intervals.predictor import Predictor
from exptests._messages import note_texts
from exptests._parameter_checks import check_number
from exptests._pvalues.problem import Problem
from exptests._pvalues.runner import GoFOutcome
from exptests._recording.readings import AS_EXACT
from exptests._report import summary as report
from exptests._report.summary import Verdict, outcome_fields, problem_fields, records
from exptests._resampling.null_distributions import NullDistribution
from exptests._types import Array
from exptests._work.host import entry_point


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GoFResult(Verdict):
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
    hazard_trend: str
    n_redrawn: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    process: Array | None = None
    a: float | None = None
    components: Mapping[str, float] | None = None
    driver: str | None = None
    null_rate: float | None = None
    threshold: float | None = None
    rate_after_threshold: float | None = None
    _null: NullDistribution = field(repr=False)
    _shape: HazardShape = field(repr=False)
    # The finding of a local check, if that is more significant than the statistic.
    _cause: str | None = field(default=None, repr=False)
    _covariates: tuple[str, ...] = field(repr=False)
    _rate: Rate = field(repr=False)
    # The summary's rate: with a threshold, the one after it.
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
        estimates = None if table is None else records(table)
        return super().to_dict() | {"estimates": estimates}

    def _rate_rows(self, rejected: bool) -> list[tuple[str, str]]:
        value, (lower, upper) = self._shown_rate.value, self._shown_rate.interval()
        lives = (1 / bound if bound else math.inf for bound in (value, upper, lower))
        life = [(self.threshold or 0.0) + own for own in lives]
        per, units = (f" a {self._unit}", f" {self._unit}s") if self._unit else ("", "")
        assumed, start = ", if the rate is constant", []
        if self.threshold is not None:
            start = [("Threshold", f"{self.threshold:.6g}{units}, the first failure")]
            per += " after it"
        rows = [*start, ("Fitted rate", report.to_quote([value, lower, upper], per))]
        if rejected:
            return rows
        return [*rows, ("Mean life (MTBF)", report.to_quote(life, units) + assumed)]

    def _conclusion(self, alpha: float) -> str:
        subject = "Exponentiality" if self.model is None else f"The {self.model} model"
        subject += " after a threshold" * (self.threshold is not None)
        how = report.shape_in_words(self._shape, self.model is not None)
        shape_drove = self.driver == self._shape.name
        if (known := self.null_rate) is not None:
            subject = f"A constant rate of {known:.6g}"
            lower, upper = self.rate_interval(1 - alpha)
            if not lower <= known <= upper:
                how = (
                    f"The fitted rate is {self.rate / known:.3g} times that. To see whether it is "
                    "constant, test again without rate."
                ) + f" {how}" * shape_drove
        if self.driver is not None and not shape_drove:
            part = self.driver if isinstance(self, SuiteResult) else f"the {self.driver} component"
            how += f" The strongest evidence comes from {part}."
        return report.conclusion(subject, self.reject(alpha), alpha, self._cause or how)

    def _report(self, alpha: float) -> report.Report:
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
        counts = report.observations(self.n_obs, self.n_events)
        rows = [("Null", null), ("Alternative", alternative), ("Observations", counts)]
        rows.append(("Times", self.recording))
        tables, notes = [], self.notes
        if self._predictor is None:
            rows += self._rate_rows(self.reject(alpha))
        else:
            estimates = self._predictor.estimates()
            lives, on_lives = report.lives(None if self.reject(alpha) else self._predictor)
            rows += [("Covariates", ", ".join(self._covariates) or "none")]
            rows += report.meaning(estimates) + lives
            tables.append(report.shown(estimates))
            notes += note_texts(estimates.messages) + on_lives
        chosen = "" if self.a is None else f" (a = {self.a:g} chosen)"
        rows += [
            ("Statistic", f"{self.statistic:.4g}{chosen}"),
            (
                "P-value" if self.model is None else report.PVALUE_OF_FIT,
                report.pvalue(self.pvalue, self.pvalue_interval),
            ),
            ("Critical values", report.critical_values(self._null)),
            ("Method", self.method),
        ]
        if self.components is not None:
            rows += [("Components", ", ".join(f"{k} {v:.2f}" for k, v in self.components.items()))]
        paragraphs = [self._conclusion(alpha), *report.remarks(notes, self.warnings)]
        return report.Report(self.test, rows, paragraphs, tuple(tables))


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

    def _report(self, alpha: float) -> report.Report:
        own = super()._report(alpha)
        return replace(own, tables=(*own.tables, self._table))


def make_result(outcome: GoFOutcome, problem: Problem) -> GoFResult:
    sample, model, details, censoring = problem.sample, problem.model, dict(outcome.details), []
    if not is_complete(sample):
        entry = " with delayed entry" if has_entry(sample) else ""
        censoring.append(f"censoring: {outcome.transform.name}{entry}")
    kind: type[GoFResult] = GoFResult
    threshold, rate, shape = None, problem.rate, problem.shape
    if outcome.statistic.traits.allows_threshold and model is None:
        threshold, rate, shape = problem.after_threshold()
    if "shape" in details:
        shape = shape.named(details.pop("shape"))
        details.setdefault("driver", shape.name)
    if "table" in details:
        table = pd.DataFrame(details["table"])
        driver = str(table.test[table.pvalue.argmin()])
        kind, details = SuiteResult, {"_table": table, "driver": driver}
    fields = outcome_fields(outcome, *censoring)
    fields["statistic"] = outcome.own_value
    return kind(
        **fields,
        **problem_fields(problem),
        test=outcome.statistic.label,
        rate=problem.rate.value,
        alternative=outcome.statistic.alternative,
        hazard_trend=shape.trend,
        null_rate=problem.null_rate,
        threshold=threshold,
        rate_after_threshold=None if threshold is None else rate.value,
        _shape=shape,
        _cause=details.pop("cause", None),
        _covariates=() if model is None else tuple(model.labels),
        _rate=problem.rate,
        _shown_rate=rate,
        _unit=problem.record.unit,
        **details,
    )
