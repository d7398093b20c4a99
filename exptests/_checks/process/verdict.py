"""List the checks of a process, and make one result of them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from exptests._checks.process.estimates import estimate_rate
from exptests._checks.process.evidence import GAPS, SERIAL, SYSTEMS, TREND, Evidence
from exptests._checks.process.findings import (
    gaps_finding,
    serial_finding,
    silence_at_an_edge,
    systems_finding,
    trend_finding,
)
from exptests._checks.process.scores import (
    FEWEST_GAPS,
    EventScorer,
    EventSource,
    FleetScores,
    LimitScores,
    ResampledScores,
)
from exptests._intervals.parameters import Estimates
from exptests._messages import Messages, as_notes, emit
from exptests._models.process.history import History
from exptests._models.process.observation_windows import Watched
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
from exptests._report import summary as report
from exptests._report.model_result import ModelCheckResult, Subject, check_fields
from exptests._resampling import policy
from exptests._resampling.bootstrappers import Bootstrapper, default_bootstrapper
from exptests._resampling.null_distributions import TailTable
from exptests._resampling.simulation import Source
from exptests._types import Array
from exptests._work.seeds import UNROUNDING, Seed

# Spells that are this share of the gaps' departure may be its whole cause.
_SPELLS_EXPLAIN = 0.5
_RANDOMISED = (
    "The statistic is randomised: its limit distribution needs exact times, so each event was "
    "drawn inside its cell. Fix random_state before you look at the result."
)


class _Kind(NamedTuple):
    """A check's share of the level, its term in the table, and the fault that it looks for."""

    share: float
    term: str
    fault: str


_KINDS = {
    TREND: _Kind(0.53, "rate by age", "the rate {} with age"),
    GAPS: _Kind(0.31, "distribution", "events come in bursts, or more regularly than by chance"),
    SERIAL: _Kind(0.165, "successive gaps", "a gap depends on those before it"),
    SYSTEMS: _Kind(0.38, "counts", "the systems differ in their rates"),
}


def _possible_checks(
    watched: Watched, scorer: EventScorer, asked: list[str] | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the checks that the data allow, and why the others that are wanted cannot be made."""
    needs = {
        GAPS: (scorer.n_gaps >= FEWEST_GAPS, f"{FEWEST_GAPS} gaps between events of one system"),
        SERIAL: (scorer.n_pairs[0] >= FEWEST_GAPS, f"{FEWEST_GAPS} pairs of successive gaps"),
        SYSTEMS: (watched.history.counts.size > 1, "two systems, named by groups"),
    }
    usual = [check for check in _KINDS if check != SYSTEMS or watched.log.labels is not None]
    wanted = [check for check in _KINDS if check in (asked or usual)]
    lacking = {check: what for check, (met, what) in needs.items() if check in wanted and not met}
    reasons = tuple(f"{check}, which needs {what}." for check, what in lacking.items())
    if len(lacking) == len(wanted):
        raise ValueError(f"checks has none that these data allow: {' '.join(reasons)} Add 'trend'.")
    return tuple(check for check in wanted if check not in lacking), reasons


def _shares(checks: tuple[str, ...], history: History, scorer: EventScorer) -> Array:
    """Share out the level. Where systems have few events each, there are fewer gaps to check."""
    used = {GAPS: scorer.n_gaps, SERIAL: scorer.n_pairs[0]}
    shares = np.array(
        [_KINDS[check].share * used.get(check, history.ages.size) for check in checks]
    )
    return np.asarray(shares / shares.sum())


class _Null(NamedTuple):
    """The source of the events' null scores, the history to compare with it, and words on both."""

    source: EventSource
    history: History
    method: str
    recording: str | None
    messages: Messages = ()


def _choose_null(watched: Watched, scorer: EventScorer, seed: Seed) -> _Null:
    history = watched.history
    recording = None if watched.grid is None else grid_in_method(watched.grid, OF_SYSTEMS)
    if history.ages.size <= policy.EVENTS_AT_LIMIT:
        source = ResampledScores(history, scorer)
        return _Null(source, history, f"bootstrap ({{n_draws:,}} {source.description})", recording)
    limit, method = LimitScores(history, scorer), "asymptotic ({n_draws:,} draws from the limit)"
    if history.cells is None:
        return _Null(limit, history, method, recording)
    drawn = history.randomised(seed.generator(UNROUNDING))
    return _Null(limit, drawn, method, f"randomised within {recording}", as_notes(_RANDOMISED))


def _precedence(check: str, departures: dict[str, Departure]) -> float:
    """Put spells before bunched gaps that they may explain. Bunched gaps make no spells."""
    if check != SERIAL or GAPS not in departures:
        return 1.0
    spells, gaps = departures[SERIAL].size, departures[GAPS].size
    return 1.001 * gaps / spells if _SPELLS_EXPLAIN * gaps < spells < gaps else 1.0


def _subject(watched: Watched, mtbf: Array) -> Subject:
    log, history = watched.log, watched.history
    exposure, days = history.windows.length.sum(), " days" * bool(log.clock.unit)
    time = f"{exposure:,.0f}{days}" if 1e3 <= exposure < 1e12 else f"{exposure:.4g}{days}"
    whose = f"{log.counts.size:,} systems, watched for {time} in all"
    if log.counts.size == 1:
        until = "the last event" if history.stopped[0] else "a set time"
        whose = f"one system, watched for {time}, up to {until}"
    answer = "MTBF at the end" if history.power_law else "MTBF", report.to_quote(mtbf, days)
    return Subject("ProcessCheck", "", f"{log.ages.size:,} events of {whose}", (answer,))


class _Reading:
    """The checks on the data, under one reading of the times."""

    def __init__(self, watched: Watched, asked: list[str] | None, seed: Seed) -> None:
        self._watched, self._scorer = watched, EventScorer(watched.history)
        self._names, self.not_checked = _possible_checks(watched, self._scorer, asked)
        self._events = null = _choose_null(watched, self._scorer, seed)
        self._rescaled = null.history.rescaled(null.history.ages[None])
        self._scores = self._scorer(self._rescaled)
        if SYSTEMS in self._names:
            self._scores = np.column_stack([self._scores, watched.fleet.scores()])
        moments, n_systems = (null.source.mean, null.source.covariance), watched.history.counts.size
        self._evidence = Evidence(self._names, *moments, n_systems, self._scorer.n_pairs)

    def _departure(self, name: str) -> Departure:
        history = self._watched.history
        n_used = {SYSTEMS: history.totals.sum(), TREND: history.ages.size}
        return self._evidence.departure(name, self._scores, n_used.get(name, self._scorer.n_gaps))

    def _explain(self, name: str, power_law_call: str, _: Standing) -> str:
        watched, evidence, scores = self._watched, self._evidence, self._scores
        if name == TREND:
            return trend_finding(watched, power_law_call)
        if name == SYSTEMS:
            return systems_finding(watched, self._departure(name).size, power_law_call)
        if name == SERIAL:
            return serial_finding(watched.history, evidence, scores)
        longest = partial(self._scorer.longest, self._rescaled)
        return gaps_finding(watched, evidence, scores, longest)

    def checklist(self, bootstrapper: Bootstrapper | None, power_law_call: str) -> Checklist:
        watched, names = self._watched, self._names
        departures = {name: self._departure(name) for name in names}
        shares, change = _shares(names, watched.history, self._scorer), "changes"
        if watched.history.power_law:
            change = "departs from a power law"
        checks = [
            Check(
                name=name,
                term=_KINDS[name].term,
                statistic=float(statistic),
                share=share,
                departure=departures[name],
                fault=_KINDS[name].fault.format(change),
                explain=partial(self._explain, name, power_law_call),
                precedence=_precedence(name, departures),
            )
            for name, statistic, share in zip(
                names, self._evidence(self._scores)[0], shares, strict=True
            )
        ]
        if TREND in names:
            checks.append(silence_at_an_edge(watched, self._rescaled))
        return Checklist(
            checks,
            partial(self._null, bootstrapper),
            watched.messages + self._events.messages,
            declaration(watched.grid, takes_censored_times=False),
            self._events.recording,
        )

    def _null(self, bootstrapper: Bootstrapper | None) -> JointNull:
        source: Source = self._events.source
        method, n_systems = self._events.method, self._watched.history.counts.size
        if SYSTEMS in self._names:
            source = FleetScores(source, self._watched.fleet)
            if source.n_systems < n_systems:
                method += f"; counts of {source.n_systems:,} systems"
        simulate = draws_from(source, self._evidence)
        bootstrapper = bootstrapper or default_bootstrapper(source)
        # No check here has a formula, so the whole balance between them rests on these draws.
        most = policy.CHEAP_REFERENCE_DRAWS if source.cheap else policy.COSTLY_REFERENCE_DRAWS
        draws = reference_draws(simulate, bootstrapper, most, per_resample=4)
        return JointNull(simulate, bootstrapper, list(map(TailTable.of_draws, draws.T)), method)


def _estimates(watched: Watched) -> Estimates:
    end = watched.log.moment(watched.history.last_age, watched.history.last_age / 2000)[0]
    return estimate_rate(watched.fleet, watched.log.clock.unit, end)


def check_process(
    readings: list[Watched],
    asked: list[str] | None,
    bootstrapper: Bootstrapper | None,
    seed: Seed,
    power_law_call: str,
) -> ModelCheckResult:
    """Run the ``asked`` checks, or all that apply, on a record under each of its readings."""
    observed = [_Reading(watched, asked, seed) for watched in readings]
    outcome = run_checks([own.checklist(bootstrapper, power_law_call) for own in observed], seed)
    log, history = readings[outcome.reading].log, readings[outcome.reading].history
    estimates = _estimates(readings[0]).spanning(map(_estimates, readings[1:]))
    mtbf = estimates.table[["estimate", "lower", "upper"]].to_numpy()[-1]
    grids = [own.grid for own in readings if own.grid is not None]
    result = ModelCheckResult(
        **check_fields(outcome),
        recording=grids_in_words(grids, log.clock.unit, OF_SYSTEMS) if grids else AS_EXACT,
        model="power-law" if history.power_law else "constant-rate",
        n_obs=log.ages.size + int(np.sum(~history.stopped)),
        n_events=log.ages.size,
        not_checked=observed[outcome.reading].not_checked,
        _estimates=estimates,
        _subject=_subject(readings[0], mtbf),
    )
    emit(outcome.messages)
    return result
