"""Run the checks of a process together, and make one result of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from exptests._calibration.bootstrappers import Bootstrapper
from exptests._calibration.default_stopping import until_settled
from exptests._calibration.observation import Observation
from exptests._calibration.plan import Plan
from exptests._calibration.runner import run_checks
from exptests._calibration.statistic import of_checks
from exptests._calibration.tails import Tail
from exptests._checks import USUAL_LEVEL
from exptests._data.sources import Source
from exptests._messages import Messages, as_notes, emit
from exptests._processes.event_scores import FEWEST_GAPS, EventScorer
from exptests._processes.evidence import GAPS, SERIAL, SYSTEMS, TREND, Evidence
from exptests._processes.fleet_findings import missing_systems, systems_finding
from exptests._processes.gap_findings import gaps_finding, serial_finding, silence_at_an_edge
from exptests._processes.history import History
from exptests._processes.null_scores import EventSource, FleetScores, LimitScores, ResampledScores
from exptests._processes.rate_estimates import estimate_rate
from exptests._processes.system_scores import Fleet
from exptests._processes.trend_findings import trend_finding
from exptests._processes.watching import Watched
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
    recording: tuple[str, ...]
    messages: Messages = ()


def _choose_null(watched: Watched, scorer: EventScorer, seed: Seed) -> _Null:
    history, recording = watched.history, watched.recording
    if history.ages.size <= _MANY_EVENTS:
        source = ResampledScores(history, scorer)
        return _Null(source, history, f"bootstrap ({{n_draws:,}} {source.description})", recording)
    limit, method = LimitScores(history, scorer), "asymptotic ({n_draws:,} draws from the limit)"
    if history.cells is None:
        return _Null(limit, history, method, recording)
    drawn = history.randomised(seed.generator(UNROUNDING))
    recording = tuple(f"randomised within {words}" for words in recording)
    return _Null(limit, drawn, method, recording, as_notes(_RANDOMISED))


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


def check_process(
    watched: Watched,
    fleet: Fleet,
    asked: list[str] | None,
    bootstrapper: Bootstrapper | None,
    seed: Seed,
    power_law_call: str,
) -> ModelCheckResult:
    """Observe the checks, plan and run their simulation, and put what they find into words."""
    log, history, scorer = watched.log, watched.history, EventScorer(watched.history)
    checks, not_checked = _possible_checks(watched, scorer, asked)
    null = _choose_null(watched, scorer, seed)
    rescaled = null.history.rescaled(null.history.ages[None])
    source: Source = null.source
    scores, n_systems = scorer(rescaled), history.counts.size
    if SYSTEMS in checks:
        source, scores = FleetScores(source, fleet), np.column_stack([scores, fleet.scores()])
        if source.n_systems < n_systems:
            null = null._replace(method=f"{null.method}; counts of {source.n_systems:,} systems")
        if bootstrapper is None and n_systems > _MANY_SYSTEMS:
            bootstrapper = until_settled(very_costly=True)
    evidence = Evidence(checks, null.source.mean, null.source.covariance, n_systems, scorer.n_pairs)
    observation = Observation(
        of_checks("ProcessCheck", evidence, [(check, Tail("upper")) for check in checks]),
        evidence(scores)[0].tolist(),
        watched.messages + missing_systems(watched, fleet) + null.messages,
        _shares(checks, history, scorer),
    )
    outcome = run_checks(Plan(source, null.method, bootstrapper=bootstrapper), observation, seed)
    if outcome.pvalue > USUAL_LEVEL:
        outcome = replace(
            outcome, messages=outcome.messages + silence_at_an_edge(watched, rescaled)
        )

    n_used = {SYSTEMS: history.totals.sum(), TREND: history.ages.size}
    sizes = {k: evidence.departure(k, scores, n_used.get(k, scorer.n_gaps)) for k in checks}
    pairs = zip(checks, observation.values, strict=True)
    rows = [(check, _KINDS[check].term, value, sizes[check].size) for check, value in pairs]
    words: dict[str, Callable[[], str]] = {
        TREND: lambda: trend_finding(watched, power_law_call),
        GAPS: lambda: gaps_finding(watched, evidence, scores, lambda: scorer.longest(rescaled)),
        SERIAL: lambda: serial_finding(history, evidence, scores),
        SYSTEMS: lambda: systems_finding(watched, fleet, sizes[SYSTEMS].size, power_law_call),
    }
    with PANDAS_LOCK:
        table = checks_table(rows, outcome.details["table"], _precedence(sizes))[1]
        order, adjusted = table.check.tolist(), table.adjusted_pvalue.tolist()
        faults = tuple(words[check]() for check in order)
        end = log.moment(history.last_age, history.last_age / 2000)[0]
        estimates = estimate_rate(fleet, log.clock.unit, end)
        mtbf = estimates.table[["estimate", "lower", "upper"]].to_numpy()[-1]
    result = ModelCheckResult(
        **outcome_fields(outcome, *null.recording),
        model="power-law" if history.power_law else "constant-rate",
        n_obs=log.ages.size + int(np.sum(~history.stopped)),
        n_events=log.ages.size,
        findings=tuple(
            fault if pvalue <= USUAL_LEVEL else _no_evidence(check, history.power_law, pvalue)
            for check, pvalue, fault in zip(order, adjusted, faults, strict=True)
        ),
        not_checked=not_checked,
        _table=table,
        _estimates=estimates,
        _subject=_subject(watched, mtbf),
        _faults=faults,
        _largest_departures=tuple(sizes[check].upper for check in order),
    )
    emit(outcome.messages)
    return result
