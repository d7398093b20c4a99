"""The verdict on a process: which checks apply, their joint null distribution, and the result."""

from functools import partial
from typing import NamedTuple

import numpy as np

from exptests._checks.process.cycles import (
    CYCLE_NEEDS,
    CycleScorer,
    StrongestCycle,
    cycle_statistic,
    strongest_cycle,
)
from exptests._checks.process.estimates import estimate_rate
from exptests._checks.process.findings import (
    CodeForModel,
    cycle_finding,
    gaps_finding,
    serial_finding,
    silence_at_an_edge,
    systems_finding,
)
from exptests._checks.process.known_rate import (
    impossible_events,
    known_trend_finding,
    level_departure,
    level_finding,
)
from exptests._checks.process.likelihood_ratios import (
    CYCLE,
    GAPS,
    LEVEL,
    SERIAL,
    SYSTEMS,
    TREND,
    AveragedLikelihoodRatios,
)
from exptests._checks.process.scores import (
    CYCLE_COLUMN,
    MIN_GAPS,
    TREND_COLUMNS,
    EventScorer,
    FleetScores,
    LevelScores,
    LimitScores,
    NullEventScores,
    ResampledScores,
    trend_scores,
)
from exptests._checks.process.tested_events import TestedEvents, tested_events
from exptests._checks.process.trend_finding import trend_finding
from exptests._intervals.parameters import Estimates
from exptests._messages import as_notes, emit
from exptests._models.process.history import History
from exptests._models.process.local_time import cycles_of
from exptests._models.process.observation_windows import ObservedProcess
from exptests._models.process.rate_model import VARYING, deviances
from exptests._models.score_test import Departure
from exptests._parameter_checks import DEFAULT_ALPHA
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
from exptests._work.host import cached_property
from exptests._work.seeds import Seed

# Serial dependence is listed before the gaps if its departure is more than this share of theirs,
# since it may then be their whole cause.
_MIN_SHARE_EXPLAINED_BY_SPELLS = 0.5
_RANDOMISED_NOTE = (
    "The statistic is randomised: its null distribution needs exact times, so each event was "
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
    CYCLE: _Description(0.1, "period", "the rate has a cycle"),
    LEVEL: _Description(0.5, "count", "the model's rate is too high or too low"),
}


def check_process(
    readings: list[ObservedProcess],
    asked: list[str] | None,
    bootstrapper: Bootstrapper | None,
    seed: Seed,
    code_for: CodeForModel,
) -> tuple[ModelCheckResult, StrongestCycle | None]:
    """Run the ``asked`` checks, or all that apply, on a process under each of its readings.

    ``code_for`` writes the call that a finding offers, to check another model on the same data. The
    result comes with the cycle, if one was found.
    """
    observed = [_ObservedChecks(process, asked, seed, code_for) for process in readings]
    outcome = run_checks([checks.checklist(bootstrapper) for checks in observed], seed)
    log, history = readings[outcome.reading].log, readings[outcome.reading].history
    estimates = _estimates(readings[0]).spanning(map(_estimates, readings[1:]))
    mtbf = estimates.table[["estimate", "lower", "upper"]].to_numpy()[-1]
    grids = [process.grid for process in readings if process.grid is not None]
    result = ModelCheckResult(
        **check_fields(outcome),
        recording=grids_in_words(grids, log.clock.unit, OF_SYSTEMS) if grids else AS_EXACT,
        model=readings[0].model.title,
        n_obs=log.ages.size + int(np.sum(~history.ends_at_event)),
        n_events=log.ages.size,
        not_checked=observed[outcome.reading].not_checked,
        _estimates=estimates,
        _subject=_subject(readings[0], mtbf),
    )
    emit(outcome.messages)
    is_found = (result.table.adjusted_pvalue[result.table.check == CYCLE] <= DEFAULT_ALPHA).any()
    return result, observed[outcome.reading].cycle if is_found else None


class _ObservedChecks:
    """The checks' scores on the data, under one reading of the times."""

    def __init__(
        self, process: ObservedProcess, asked: list[str] | None, seed: Seed, code_for: CodeForModel
    ) -> None:
        self._process, self._code_for = process, code_for
        self._events = events = tested_events(process, seed)
        history, wanted = events.history, _wanted_checks(process, asked)
        self._scorer = scorer = EventScorer(history)
        cycles = CycleScorer(process) if CYCLE in wanted and events.by_age is None else None
        self._names, self.not_checked = _possible_checks(events, scorer, cycles, wanted)
        self._rescaled = history.rescaled(history.ages[None])
        self._scores = scorer(self._rescaled)
        self.cycle: StrongestCycle | None = None
        if cycles is not None and CYCLE in self._names:
            powers = cycles.powers(history.ages[None])
            self._scores[:, CYCLE_COLUMN] = cycle_statistic(powers)
            self.cycle = strongest_cycle(cycles, powers, history.ages.size)
        if (by_age := events.by_age) is not None:
            self._scores[:, TREND_COLUMNS] = trend_scores(by_age.rescaled(by_age.ages[None])[0])
        if SYSTEMS in self._names:
            self._scores = np.column_stack([self._scores, process.fit.count_scores()])
        if LEVEL in self._names:
            self._scores = np.column_stack([self._scores, deviances(*self._count_and_expected)])
        is_large = history.ages.size > policy.EVENTS_AT_LIMIT
        self._null_scores: NullEventScores = (LimitScores if is_large else ResampledScores)(
            history, scorer, self.cycle and self.cycle.scorer
        )
        self._ratios = AveragedLikelihoodRatios(
            checks=self._names,
            mean=self._null_scores.mean,
            covariance=self._null_scores.covariance,
            n_systems=history.counts.size,
            n_pairs=scorer.n_pairs,
        )

    def checklist(self, bootstrapper: Bootstrapper | None) -> Checklist:
        process, events, names = self._process, self._events, self._names
        statistics = self._ratios(self._scores)[0]
        shares = _shares_of_level(names, events.history, self._scorer)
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
            checks.append(silence_at_an_edge(events, self._rescaled))
        if process.log.impossible_rows:
            checks.append(impossible_events(process.log))
        messages = process.messages
        recording = None if process.grid is None else grid_in_method(process.grid, OF_SYSTEMS)
        if events.is_randomised:
            messages += as_notes(_RANDOMISED_NOTE)
            recording = f"randomised within {recording}"
        return Checklist(
            checks,
            partial(self._joint_null, bootstrapper),
            messages,
            declaration(process.grid, takes_censored_times=False),
            recording,
        )

    @cached_property
    def _count_and_expected(self) -> tuple[Array, Array]:
        """The number of events, and the number that a known rate expects."""
        history = self._events.history
        return history.total_counts, self._process.model.rate * history.windows.length

    def _departure(self, name: str) -> Departure:
        if name == CYCLE and self.cycle:
            return self.cycle.departure
        if name == LEVEL:
            return level_departure(*(value.item() for value in self._count_and_expected))
        history = self._events.history
        n_events = {SYSTEMS: history.total_counts.sum(), TREND: history.ages.size}
        return self._ratios.departure(name, self._scores, n_events.get(name, self._scorer.n_gaps))

    def _explain(self, name: str, _: Standing) -> str:
        process, events = self._process, self._events
        if name == LEVEL:
            return level_finding(*(value.item() for value in self._count_and_expected))
        if name == TREND and process.model.rate is not None:
            return known_trend_finding(events.by_age or events.history, process.model.rate)
        if name == TREND:
            return trend_finding(process, self._code_for)
        if name == CYCLE and self.cycle:
            return cycle_finding(process, self.cycle, self._code_for)
        if name == SYSTEMS:
            return systems_finding(process, self._departure(name).size, self._code_for)
        if name == SERIAL:
            return serial_finding(process, self._ratios, self._scores)
        longest_gap = partial(self._scorer.longest_gap, self._rescaled)
        return gaps_finding(events, self._ratios, self._scores, longest_gap)

    def _joint_null(self, bootstrapper: Bootstrapper | None) -> JointNull:
        source: Source[Array] = self._null_scores
        method, process = self._null_scores.method, self._process
        if SYSTEMS in self._names:
            source = FleetScores(source, process.fit)
            if source.n_systems < process.history.counts.size:
                method += f"; counts of {source.n_systems:,} systems"
        if LEVEL in self._names:
            source = LevelScores(source, self._events.history, self._count_and_expected[1])
        if process.model.name == VARYING:
            n_periods = self._events.history.counts.size
            method += f"; {self._scorer.n_gaps:,} gaps within {n_periods:,} short periods"
        simulate = draws_from(source, self._ratios)
        bootstrapper = bootstrapper or default_bootstrapper(source)
        # No check here has a formula, so the whole balance between them rests on these draws.
        max_draws = policy.CHEAP_REFERENCE_DRAWS if source.cheap else policy.COSTLY_REFERENCE_DRAWS
        draws = reference_draws(simulate, bootstrapper, max_draws, per_resample=4)
        return JointNull(simulate, bootstrapper, list(map(TailTable.of_draws, draws.T)), method)


def _wanted_checks(process: ObservedProcess, asked: list[str] | None) -> list[str]:
    """Return the checks that were asked for, or else those that the model and the data call for."""
    log, model = process.log, process.model
    is_usual = {
        SYSTEMS: log.labels is not None,
        CYCLE: bool(cycles_of(log, model.period)),
        LEVEL: model.rate is not None,
    }
    usual = [check for check in _DESCRIPTIONS if is_usual.get(check, True)]
    wanted = asked or ([GAPS] if model.name == VARYING else usual)
    return [check for check in _DESCRIPTIONS if check in wanted]


def _possible_checks(
    events: TestedEvents, scorer: EventScorer, cycles: CycleScorer | None, wanted: list[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the wanted checks that can be made, and why the others cannot."""
    process, unmet_needs = events.process, {}
    if scorer.n_gaps < MIN_GAPS:
        unmet_needs[GAPS] = f"{MIN_GAPS} gaps between events of one system"
    if scorer.n_pairs[0] < MIN_GAPS:
        unmet_needs[SERIAL] = f"{MIN_GAPS} pairs of successive gaps"
    if process.history.counts.size < 2:
        unmet_needs[SYSTEMS] = "two systems, named by groups"
    if cycles is None or not cycles.n_harmonics:
        has_cycles = cycles_of(process.log, process.model.period)
        unmet_needs[CYCLE] = CYCLE_NEEDS if has_cycles else "datetimes, or its length as period="
    if process.model.rate is None:
        unmet_needs[LEVEL] = "a known rate, as rate="
    if events.by_age is not None:
        separate = "separate systems, and a known rate lays them end to end"
        unmet_needs |= dict.fromkeys([SYSTEMS, CYCLE], separate)
    if process.model.name == VARYING:
        others = [check for check in _DESCRIPTIONS if check != GAPS]
        unmet_needs |= dict.fromkeys(others, "a model of the rate, and a varying one may be any")
    possible = tuple(check for check in wanted if check not in unmet_needs)
    reasons = tuple(
        f"{check}, which needs {unmet_needs[check]}." for check in wanted if check in unmet_needs
    )
    if not possible:
        raise ValueError(
            f"checks has none that these data allow: {' '.join(reasons)} Leave checks out."
        )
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
    """Return the factor on a check's departure that ranks a cause just above its effects.

    Spells make the gaps look bunched, but bunched gaps make no spells. A cycle makes both, and its
    remedy checks the gaps again, so it comes before them however small it is. The factors 1.001 and
    1.002 only break the ties: spells just above the gaps, and a cycle just above both.
    """
    size = departures[check].size
    gaps, spells = (departures[name].size if name in departures else 0.0 for name in (GAPS, SERIAL))
    if check == SERIAL and _MIN_SHARE_EXPLAINED_BY_SPELLS * gaps < size < gaps:
        return 1.001 * gaps / size
    if check == CYCLE and size > 0:
        return max(1.002 * max(gaps, spells) / size, 1.0)
    return 1.0


def _estimates(process: ObservedProcess) -> Estimates:
    last_age = process.history.last_age
    end = process.log.format_age(last_age, last_age / 2000).words
    return estimate_rate(process, end)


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
    answers = (answer,) if process.model.is_fitted else ()
    return SummaryParts("ProcessCheck", "", f"{log.ages.size:,} events of {whose}", answers)
