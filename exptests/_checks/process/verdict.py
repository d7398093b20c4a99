"""The verdict on a process: which checks apply, their joint null distribution, and the result."""

from functools import partial
from typing import NamedTuple

import numpy as np

from exptests._checks.process.estimates import estimate_rate
from exptests._checks.process.findings import (
    gaps_finding,
    serial_finding,
    silence_at_an_edge,
    systems_finding,
    trend_finding,
)
from exptests._checks.process.likelihood_ratios import (
    GAPS,
    SERIAL,
    SYSTEMS,
    TREND,
    AveragedLikelihoodRatios,
)
from exptests._checks.process.scores import (
    MIN_GAPS,
    EventScorer,
    FleetScores,
    LimitScores,
    NullEventScores,
    ResampledScores,
)
from exptests._intervals.parameters import Estimates
from exptests._messages import Messages, as_notes, emit
from exptests._models.process.history import History
from exptests._models.process.observation_windows import ObservedProcess
from exptests._models.score_test import Departure
from exptests._pvalues.joint_test import (
    Check,
    Checklist,
    JointNull,
    Standing,
    draws_from,
    reference_draws,
    run_checks,
)
from exptests._pvalues.runner import declaration
from exptests._recording.readings import AS_EXACT, OF_SYSTEMS, grid_in_method, grids_in_words
from exptests._report import summary
from exptests._report.model_result import ModelCheckResult, SummaryParts, check_fields
from exptests._resampling import policy
from exptests._resampling.bootstrappers import Bootstrapper, default_bootstrapper
from exptests._resampling.null_distributions import TailTable
from exptests._resampling.simulation import Source
from exptests._types import Array
from exptests._work.seeds import UNROUNDING, Seed

# Serial dependence is listed before the gaps if its departure is more than this share of theirs,
# since it may then be their whole cause.
_MIN_SHARE_EXPLAINED_BY_SPELLS = 0.5
_RANDOMISED_NOTE = (
    "The statistic is randomised: its limit distribution needs exact times, so each event was "
    "drawn inside its cell. Fix random_state before you look at the result."
)


class _Description(NamedTuple):
    """A check's share of the level, its term in the table, and the fault that it looks for."""

    share: float
    term: str
    fault: str


_DESCRIPTIONS = {
    TREND: _Description(0.53, "rate by age", "the rate {} with age"),
    GAPS: _Description(
        0.31, "distribution", "events come in bursts, or more regularly than by chance"
    ),
    SERIAL: _Description(0.165, "successive gaps", "a gap depends on those before it"),
    SYSTEMS: _Description(0.38, "counts", "the systems differ in their rates"),
}


def check_process(
    readings: list[ObservedProcess],
    asked: list[str] | None,
    bootstrapper: Bootstrapper | None,
    seed: Seed,
    power_law_call: str,
) -> ModelCheckResult:
    """Run the ``asked`` checks, or all that apply, on a process under each of its readings.

    ``power_law_call`` is the code that a finding offers for fitting a power law to the same data.
    """
    observed = [_ObservedChecks(process, asked, seed, power_law_call) for process in readings]
    outcome = run_checks([checks.checklist(bootstrapper) for checks in observed], seed)
    log, history = readings[outcome.reading].log, readings[outcome.reading].history
    estimates = _estimates(readings[0]).spanning(map(_estimates, readings[1:]))
    mtbf = estimates.table[["estimate", "lower", "upper"]].to_numpy()[-1]
    grids = [process.grid for process in readings if process.grid is not None]
    result = ModelCheckResult(
        **check_fields(outcome),
        recording=grids_in_words(grids, log.clock.unit, OF_SYSTEMS) if grids else AS_EXACT,
        model="power-law" if history.power_law else "constant-rate",
        n_obs=log.ages.size + int(np.sum(~history.ends_at_event)),
        n_events=log.ages.size,
        not_checked=observed[outcome.reading].not_checked,
        _estimates=estimates,
        _subject=_subject(readings[0], mtbf),
    )
    emit(outcome.messages)
    return result


class _ObservedChecks:
    """The checks' scores on the data, under one reading of the times."""

    def __init__(
        self, process: ObservedProcess, asked: list[str] | None, seed: Seed, power_law_call: str
    ) -> None:
        self._process, self._power_law_call = process, power_law_call
        self._scorer = EventScorer(process.history)
        self._names, self.not_checked = _possible_checks(process, self._scorer, asked)
        self._plan = plan = _plan_null(process, self._scorer, seed)
        self._rescaled = plan.history.rescaled(plan.history.ages[None])
        self._scores = self._scorer(self._rescaled)
        if SYSTEMS in self._names:
            self._scores = np.column_stack([self._scores, process.fit.count_scores()])
        self._ratios = AveragedLikelihoodRatios(
            checks=self._names,
            mean=plan.source.mean,
            covariance=plan.source.covariance,
            n_systems=process.history.counts.size,
            n_pairs=self._scorer.n_pairs,
        )

    def checklist(self, bootstrapper: Bootstrapper | None) -> Checklist:
        process, names = self._process, self._names
        statistics = self._ratios(self._scores)[0]
        shares = _shares_of_level(names, process.history, self._scorer)
        departures = {name: self._departure(name) for name in names}
        trend_verb = "departs from a power law" if process.history.power_law else "changes"
        checks = [
            Check(
                name=name,
                term=_DESCRIPTIONS[name].term,
                statistic=float(statistic),
                share=share,
                departure=departures[name],
                fault=_DESCRIPTIONS[name].fault.format(trend_verb),
                explain=partial(self._explain, name),
                precedence=_precedence(name, departures),
            )
            for name, statistic, share in zip(names, statistics, shares, strict=True)
        ]
        if TREND in names:
            checks.append(silence_at_an_edge(process, self._rescaled))
        return Checklist(
            checks,
            partial(self._joint_null, bootstrapper),
            process.messages + self._plan.messages,
            declaration(process.grid, takes_censored_times=False),
            self._plan.recording,
        )

    def _departure(self, name: str) -> Departure:
        history = self._process.history
        n_events = {SYSTEMS: history.total_counts.sum(), TREND: history.ages.size}
        return self._ratios.departure(name, self._scores, n_events.get(name, self._scorer.n_gaps))

    def _explain(self, name: str, _: Standing) -> str:
        process = self._process
        if name == TREND:
            return trend_finding(process, self._power_law_call)
        if name == SYSTEMS:
            return systems_finding(process, self._departure(name).size, self._power_law_call)
        if name == SERIAL:
            return serial_finding(process.history, self._ratios, self._scores)
        longest_gap = partial(self._scorer.longest_gap, self._rescaled)
        return gaps_finding(process, self._ratios, self._scores, longest_gap)

    def _joint_null(self, bootstrapper: Bootstrapper | None) -> JointNull:
        source: Source[Array] = self._plan.source
        method = self._plan.method
        if SYSTEMS in self._names:
            source = FleetScores(source, self._process.fit)
            if source.n_systems < self._process.history.counts.size:
                method += f"; counts of {source.n_systems:,} systems"
        simulate = draws_from(source, self._ratios)
        bootstrapper = bootstrapper or default_bootstrapper(source)
        # No check here has a formula, so the whole balance between them rests on these draws.
        max_draws = policy.CHEAP_REFERENCE_DRAWS if source.cheap else policy.COSTLY_REFERENCE_DRAWS
        draws = reference_draws(simulate, bootstrapper, max_draws, per_resample=4)
        return JointNull(simulate, bootstrapper, list(map(TailTable.of_draws, draws.T)), method)


def _possible_checks(
    process: ObservedProcess, scorer: EventScorer, asked: list[str] | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the checks that the data allow, and why the others that are wanted cannot be made."""
    unmet_needs = {}
    if scorer.n_gaps < MIN_GAPS:
        unmet_needs[GAPS] = f"{MIN_GAPS} gaps between events of one system"
    if scorer.n_pairs[0] < MIN_GAPS:
        unmet_needs[SERIAL] = f"{MIN_GAPS} pairs of successive gaps"
    if process.history.counts.size < 2:
        unmet_needs[SYSTEMS] = "two systems, named by groups"
    has_groups = process.log.labels is not None
    by_default = [check for check in _DESCRIPTIONS if check != SYSTEMS or has_groups]
    wanted = [check for check in _DESCRIPTIONS if check in (asked or by_default)]
    possible = tuple(check for check in wanted if check not in unmet_needs)
    reasons = tuple(
        f"{check}, which needs {need}." for check, need in unmet_needs.items() if check in wanted
    )
    if not possible:
        raise ValueError(f"checks has none that these data allow: {' '.join(reasons)} Add 'trend'.")
    return possible, reasons


def _shares_of_level(checks: tuple[str, ...], history: History, scorer: EventScorer) -> Array:
    """Share out the level, in proportion also to the events, gaps or pairs that each check uses.

    Where systems have few events each, there are far fewer gaps than events.
    """
    n_used = {GAPS: scorer.n_gaps, SERIAL: scorer.n_pairs[0]}
    shares = np.array(
        [_DESCRIPTIONS[check].share * n_used.get(check, history.ages.size) for check in checks]
    )
    return np.asarray(shares / shares.sum())


def _precedence(check: str, departures: dict[str, Departure]) -> float:
    """Return the factor on a check's departure that ranks spells just above gaps that they explain.

    Spells make the gaps look bunched, but bunched gaps make no spells.
    """
    if check != SERIAL or GAPS not in departures:
        return 1.0
    spells, gaps = departures[SERIAL].size, departures[GAPS].size
    return 1.001 * gaps / spells if _MIN_SHARE_EXPLAINED_BY_SPELLS * gaps < spells < gaps else 1.0


class _NullPlan(NamedTuple):
    """How the null distribution of the event scores is found.

    Attributes
    ----------
    history : the data to compare with it. For the limit, rounded events are drawn in their cells.
    method, recording : the result's words on the draws, and on the rounding.
    """

    source: NullEventScores
    history: History
    method: str
    recording: str | None
    messages: Messages = ()


def _plan_null(process: ObservedProcess, scorer: EventScorer, seed: Seed) -> _NullPlan:
    """Choose between resampling and, for many events, the limit distribution."""
    history = process.history
    recording = None if process.grid is None else grid_in_method(process.grid, OF_SYSTEMS)
    if history.ages.size <= policy.EVENTS_AT_LIMIT:
        source = ResampledScores(history, scorer)
        method = f"bootstrap ({{n_draws:,}} {source.description})"
        return _NullPlan(source, history, method, recording)
    limit, method = LimitScores(history, scorer), "asymptotic ({n_draws:,} draws from the limit)"
    if history.cells is None:
        return _NullPlan(limit, history, method, recording)
    randomised = history.randomised(seed.generator(UNROUNDING))
    recording = f"randomised within {recording}"
    return _NullPlan(limit, randomised, method, recording, as_notes(_RANDOMISED_NOTE))


def _estimates(process: ObservedProcess) -> Estimates:
    last_age = process.history.last_age
    end = process.log.format_age(last_age, last_age / 2000).words
    return estimate_rate(process.fit, process.log.clock.unit, end)


def _subject(process: ObservedProcess, mtbf: Array) -> SummaryParts:
    """Describe the data for the summary, and quote the MTBF with its bounds."""
    log, history = process.log, process.history
    exposure, days = history.windows.length.sum(), " days" if log.clock.unit else ""
    time = f"{exposure:,.0f}{days}" if 1e3 <= exposure < 1e12 else f"{exposure:.4g}{days}"
    if log.counts.size == 1:
        until = "the last event" if history.ends_at_event[0] else "a set time"
        whose = f"one system, watched for {time}, up to {until}"
    else:
        whose = f"{log.counts.size:,} systems, watched for {time} in all"
    answer = "MTBF at the end" if history.power_law else "MTBF", summary.format_estimate(mtbf, days)
    return SummaryParts("ProcessCheck", "", f"{log.ages.size:,} events of {whose}", (answer,))
