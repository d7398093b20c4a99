"""Run the checks of a process together, and make one result of them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from exptests._calibration.bootstrappers import Bootstrapper
from exptests._calibration.observation import Observation
from exptests._calibration.plan import Plan, until_settled
from exptests._calibration.runner import run_checks
from exptests._calibration.statistic import of_checks
from exptests._calibration.tails import Tail
from exptests._data.sources import Source
from exptests._messages import Messages, as_notes, emit
from exptests._processes.event_scores import FEWEST_GAPS, EventScorer
from exptests._processes.evidence import GAPS, SERIAL, SYSTEMS, TREND, Evidence
from exptests._processes.fleet_findings import missing_systems, systems_finding
from exptests._processes.gap_findings import gaps_finding, serial_finding
from exptests._processes.null_scores import EventSource, FleetScores, LimitScores, ResampledScores
from exptests._processes.rate_estimates import estimate_rate
from exptests._processes.system_scores import Fleet
from exptests._processes.trend_findings import trend_finding
from exptests._processes.watching import Watched
from exptests._results import report
from exptests._results.base_result import outcome_fields
from exptests._results.model_result import ModelCheckResult, Subject, checks_table
from exptests._warnings import PANDAS_LOCK
from exptests._work.seeds import UNROUNDING, Seed

# Past so many events the scores' limit holds, and past so many systems a draw is costly.
_MANY_EVENTS, _MANY_SYSTEMS = 2000, 100
_RANDOMISED = (
    "The statistic is randomised: the limit distribution needs exact times, so each event was drawn "
    "inside its cell. Fix random_state before you look at the result."
)


class _Kind(NamedTuple):
    share: float
    term: str
    fault: str


_KINDS = {
    TREND: _Kind(0.5, "rate by age", "the rate {} with age"),
    GAPS: _Kind(0.33, "distribution", "events come in bursts, or more regularly than by chance"),
    SERIAL: _Kind(0.12, "successive gaps", "a gap depends on those before it"),
    SYSTEMS: _Kind(0.25, "counts", "the systems differ in their rates"),
}


def _impossible(scorer: EventScorer, watched: Watched, asked: bool) -> Iterator[tuple[str, str]]:
    """Yield each check that these data do not allow, with the reason."""
    if scorer.n_gaps < FEWEST_GAPS:
        yield GAPS, f"it needs {FEWEST_GAPS} gaps between one system's events"
    if scorer.n_pairs[0] < FEWEST_GAPS:
        yield SERIAL, f"it needs {FEWEST_GAPS} pairs of successive gaps"
    if watched.history.counts.size < 2:
        has_groups = asked or watched.log.labels is not None
        yield SYSTEMS, "it needs two systems, named by groups" * has_groups


def _observations(watched: Watched) -> str:
    history, unit = watched.history, " days" * bool(watched.log.clock.unit)
    exposure = history.windows.length.sum()
    time = f"{exposure:,.0f}" if 1e3 <= exposure < 1e12 else f"{exposure:.4g}"
    events, n_systems = f"{watched.log.ages.size:,} events", watched.log.counts.size
    if n_systems > 1:
        return f"{events} of {n_systems:,} systems, watched for {time}{unit} in all"
    return f"{events} of one system, watched for {time}{unit}, up to " + (
        "the last" if history.stopped[0] else "a set time"
    )


def check_process(
    watched: Watched,
    fleet: Fleet,
    kinds: list[str] | None,
    bootstrapper: Bootstrapper | None,
    seed: Seed,
    power_law_call: str,
) -> ModelCheckResult:
    """Observe the checks, plan and run their simulation, and put what they find into words."""
    history, scorer = watched.history, EventScorer(watched.history)
    impossible = dict(_impossible(scorer, watched, kinds is not None))
    reasons = [f"{k}: {impossible[k]}." for k in kinds or _KINDS if impossible.get(k)]
    if not (checks := tuple(k for k in _KINDS if k in (kinds or _KINDS) and k not in impossible)):
        raise ValueError(f"checks has none that these data allow. {' '.join(reasons)} Add 'trend'.")
    messages: Messages = watched.messages + missing_systems(watched, fleet)
    recording, events = watched.recording, None
    if history.ages.size > _MANY_EVENTS:
        if history.cells is not None:
            history = history.randomised(seed.generator(UNROUNDING))
            messages += as_notes(_RANDOMISED)
            recording = tuple(f"randomised within {words}" for words in recording)
        events, method = (
            LimitScores(history, scorer),
            "asymptotic ({n_draws:,} draws from the limit)",
        )
    null: EventSource = events or ResampledScores(history, scorer)
    if events is None:
        method = f"bootstrap ({{n_draws:,}} {null.description})"
    source: Source = null
    rescaled = history.rescaled(history.ages[None])
    scores = scorer(rescaled)
    if SYSTEMS in checks:
        source, scores = FleetScores(null, fleet), np.column_stack([scores, fleet.scores()])
        if bootstrapper is None and history.counts.size > _MANY_SYSTEMS:
            bootstrapper = until_settled()
    evidence = Evidence(checks, null.mean, null.covariance, history.counts.size, scorer.n_pairs)
    statistic = of_checks("ProcessCheck", evidence, [(check, Tail("upper")) for check in checks])
    shares, values = np.array([_KINDS[check].share for check in checks]), evidence(scores)[0]
    observation = Observation(statistic, values.tolist(), messages, shares / shares.sum())
    outcome = run_checks(Plan(source, method, bootstrapper=bootstrapper), observation, seed)

    n_events = {SYSTEMS: history.totals.sum(), TREND: history.ages.size}
    sizes = {k: evidence.departure(k, scores, n_events.get(k, scorer.n_gaps)) for k in checks}
    words: dict[str, Callable[[], str]] = {
        TREND: lambda: trend_finding(watched, power_law_call),
        GAPS: lambda: gaps_finding(watched, evidence, scores, lambda: scorer.longest(rescaled)),
        SERIAL: lambda: serial_finding(evidence, scores),
        SYSTEMS: lambda: systems_finding(watched, fleet, sizes[SYSTEMS].size, power_law_call),
    }
    rows = [
        (k, _KINDS[k].term, value, sizes[k].size) for k, value in zip(checks, values, strict=True)
    ]
    log, change = watched.log, "departs from a power law" if history.power_law else "changes"
    with PANDAS_LOCK, np.errstate(all="ignore"):
        # Among faults that are past all the draws, the largest is most likely the cause of the rest.
        table = checks_table(rows, outcome.details["table"], -np.array([row[3] for row in rows]))[1]
        faults = tuple(words[check]() for check in table.check)
        end = log.moment(history.last_age, history.last_age / 5000)[0]
        estimates = estimate_rate(fleet, log.clock.unit, end)
        mtbf = estimates.table[["estimate", "lower", "upper"]].to_numpy()[-1]
    findings = tuple(
        fault
        if pvalue <= 0.05
        else f"There is no evidence that {_KINDS[check].fault.format(change)} "
        f"(adjusted p = {pvalue:.3g})."
        for check, pvalue, fault in zip(table.check, table.adjusted_pvalue, faults, strict=True)
    )
    label = "MTBF at the end" if history.power_law else "MTBF"
    answer = label, report.to_quote(mtbf, " days" * bool(log.clock.unit))
    result = ModelCheckResult(
        **outcome_fields(outcome, *recording),
        model="power-law" if history.power_law else "constant-rate",
        n_obs=log.ages.size + int(np.sum(~history.stopped)),
        n_events=log.ages.size,
        findings=findings,
        not_checked=tuple(reasons),
        _table=table,
        _estimates=estimates,
        _subject=Subject("ProcessCheck", "", _observations(watched), (answer,)),
        _faults=faults,
        _largest_departures=tuple(sizes[check].upper for check in table.check),
    )
    emit(outcome.messages)
    return result
