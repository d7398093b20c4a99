"""Run the checks of a process together, and make one result of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from exptests._calibration.bootstrappers import Bootstrapper
from exptests._calibration.default_stopping import until_settled
from exptests._calibration.largest_pvalue import largest_pvalue
from exptests._calibration.observation import Observation
from exptests._calibration.plan import Plan
from exptests._calibration.runner import Outcome, run_checks
from exptests._calibration.statistic import of_checks
from exptests._calibration.tails import Tail
from exptests._checks import USUAL_LEVEL
from exptests._data.sources import Source
from exptests._fitting.estimates import Estimates
from exptests._messages import Messages, as_notes, emit
from exptests._processes.event_scores import FEWEST_GAPS, EventScorer
from exptests._processes.evidence import GAPS, SERIAL, SYSTEMS, TREND, Evidence
from exptests._processes.fleet_findings import systems_finding
from exptests._processes.gap_findings import gaps_finding, serial_finding, silence_at_an_edge
from exptests._processes.history import History
from exptests._processes.null_scores import EventSource, FleetScores, LimitScores, ResampledScores
from exptests._processes.rate_estimates import estimate_rate
from exptests._processes.trend_findings import trend_finding
from exptests._processes.watching import Watched
from exptests._recording.reading_in_words import (
    AS_EXACT,
    OF_SYSTEMS,
    grid_in_method,
    grids_in_words,
)
from exptests._results import report
from exptests._results.base_result import outcome_fields
from exptests._results.model_result import ModelCheckResult, Subject, checks_table
from exptests._scores.departures import Departure
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK
from exptests._work.seeds import UNROUNDING, Seed

# Past so many events the scores' limit holds, and past so many systems a draw is costly.
_MANY_EVENTS, _MANY_SYSTEMS = 2000, 100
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
    if history.ages.size <= _MANY_EVENTS:
        source = ResampledScores(history, scorer)
        return _Null(source, history, f"bootstrap ({{n_draws:,}} {source.description})", recording)
    limit, method = LimitScores(history, scorer), "asymptotic ({n_draws:,} draws from the limit)"
    if history.cells is None:
        return _Null(limit, history, method, recording)
    drawn = history.randomised(seed.generator(UNROUNDING))
    return _Null(limit, drawn, method, f"randomised within {recording}", as_notes(_RANDOMISED))


def _precedence(departures: dict[str, Departure]) -> Array:
    """Rank checks of equal p-values. The largest fault is the likeliest cause of the others."""
    sizes = {check: departure.size for check, departure in departures.items()}
    # Busy and quiet spells make the gaps look bunched, but bunched gaps make no spells.
    if _SPELLS_EXPLAIN * sizes.get(GAPS, np.inf) < sizes.get(SERIAL, 0.0) < sizes[GAPS]:
        sizes[GAPS], sizes[SERIAL] = sizes[SERIAL], sizes[GAPS]
    return -np.array(list(sizes.values()))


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


def _no_evidence(check: str, power_law: bool, pvalue: float) -> str:
    fault = _KINDS[check].fault.format("departs from a power law" if power_law else "changes")
    return f"There is no evidence that {fault} (adjusted p = {pvalue:.3g})."


class _ObservedProcess:
    """The checks on the data, under one reading of the times."""

    def __init__(self, watched: Watched, asked: list[str] | None, seed: Seed) -> None:
        self.watched, self.scorer, history = watched, EventScorer(watched.history), watched.history
        self.checks, self.not_checked = _possible_checks(watched, self.scorer, asked)
        self._null = null = _choose_null(watched, self.scorer, seed)
        self.rescaled = null.history.rescaled(null.history.ages[None])
        self.scores = self.scorer(self.rescaled)
        if SYSTEMS in self.checks:
            self.scores = np.column_stack([self.scores, watched.fleet.scores()])
        moments = null.source.mean, null.source.covariance
        self.evidence = Evidence(self.checks, *moments, history.counts.size, self.scorer.n_pairs)
        self.observation = Observation(
            of_checks("ProcessCheck", self.evidence, [(own, Tail("upper")) for own in self.checks]),
            self.evidence(self.scores)[0].tolist(),
            watched.messages + null.messages,
            _shares(self.checks, history, self.scorer),
        )

    def run(self, bootstrapper: Bootstrapper | None, seed: Seed) -> Outcome:
        source: Source = self._null.source
        method, n_systems = self._null.method, self.watched.history.counts.size
        if SYSTEMS in self.checks:
            source = FleetScores(source, self.watched.fleet)
            if source.n_systems < n_systems:
                method += f"; counts of {source.n_systems:,} systems"
            if bootstrapper is None and n_systems > _MANY_SYSTEMS:
                bootstrapper = until_settled(very_costly=True)
        plan = Plan(source, method, bootstrapper=bootstrapper)
        return replace(run_checks(plan, self.observation, seed), recording=self._null.recording)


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
    """Observe the checks, plan and run their simulation, and put what they find into words."""
    all_observed = [_ObservedProcess(watched, asked, seed) for watched in readings]
    chosen, outcome = largest_pvalue(
        [own.observation for own in all_observed],
        [watched.grid for watched in readings],
        lambda i: all_observed[i].run(bootstrapper, seed),
        takes_censored_times=False,
    )
    observed, watched = all_observed[chosen], readings[chosen]
    log, history, checks, scorer = watched.log, watched.history, observed.checks, observed.scorer
    evidence, scores, rescaled = observed.evidence, observed.scores, observed.rescaled
    if outcome.pvalue > USUAL_LEVEL:
        outcome = replace(
            outcome, messages=outcome.messages + silence_at_an_edge(watched, rescaled)
        )

    n_used = {SYSTEMS: history.totals.sum(), TREND: history.ages.size}
    sizes = {k: evidence.departure(k, scores, n_used.get(k, scorer.n_gaps)) for k in checks}
    pairs = zip(checks, observed.observation.values, strict=True)
    rows = [(check, _KINDS[check].term, value, sizes[check].size) for check, value in pairs]
    words: dict[str, Callable[[], str]] = {
        TREND: lambda: trend_finding(watched, power_law_call),
        GAPS: lambda: gaps_finding(watched, evidence, scores, lambda: scorer.longest(rescaled)),
        SERIAL: lambda: serial_finding(history, evidence, scores),
        SYSTEMS: lambda: systems_finding(watched, sizes[SYSTEMS].size, power_law_call),
    }
    with PANDAS_LOCK:
        table = checks_table(rows, outcome.details["table"], _precedence(sizes))[1]
        order, adjusted = table.check.tolist(), table.adjusted_pvalue.tolist()
        faults = tuple(words[check]() for check in order)
        estimates = _estimates(readings[0]).spanning(map(_estimates, readings[1:]))
        mtbf = estimates.table[["estimate", "lower", "upper"]].to_numpy()[-1]
    grids = [own.grid for own in readings if own.grid is not None]
    result = ModelCheckResult(
        **outcome_fields(outcome),
        recording=grids_in_words(grids, log.clock.unit, OF_SYSTEMS) if grids else AS_EXACT,
        model="power-law" if history.power_law else "constant-rate",
        n_obs=log.ages.size + int(np.sum(~history.stopped)),
        n_events=log.ages.size,
        findings=tuple(
            fault if pvalue <= USUAL_LEVEL else _no_evidence(check, history.power_law, pvalue)
            for check, pvalue, fault in zip(order, adjusted, faults, strict=True)
        ),
        not_checked=observed.not_checked,
        _table=table,
        _estimates=estimates,
        _subject=_subject(readings[0], mtbf),
        _faults=faults,
        _largest_departures=tuple(sizes[check].upper for check in order),
    )
    emit(outcome.messages)
    return result
