"""The events as the checks see them: uniform in each system, if the model is true.

A fitted constant rate or power law leaves them as they are. A varying rate makes a system of each
short period, and a known rate lays the systems end to end.
"""

from typing import NamedTuple

import numpy as np

from exptests._checks.process.cycles import CycleScorer, cycle_statistic
from exptests._checks.process.scores import MIN_GAPS
from exptests._data.rounding_step import step_in_words
from exptests._exceptions import FitError
from exptests._models.process.event_log import DATETIMES
from exptests._models.process.history import History
from exptests._models.process.local_time import DAILY, LocalTime
from exptests._models.process.observation_windows import ObservedProcess
from exptests._models.process.rate_model import VARYING, RateModel
from exptests._models.process.rescaling import end_to_end, total_time_at_risk
from exptests._models.process.short_periods import PERIODS_PER_CYCLE, short_periods
from exptests._parameter_checks import PATTERN_ALPHA
from exptests._resampling import policy
from exptests._work.seeds import UNROUNDING, Seed


class TestedEvents(NamedTuple):
    """The history that is scored and resampled, and the process that it was made from.

    Attributes
    ----------
    by_age : if systems were laid end to end, their total time at risk, which keeps a trend by age.
    is_randomised : whether rounded events were drawn inside their cells, to make exact times.
    """

    process: ObservedProcess
    history: History
    by_age: History | None
    is_randomised: bool

    def locate(self, system: int, age: float) -> tuple[int, float]:
        """Return the log's system and its own age, for a system and an age in the ``history``."""
        if self.by_age is None:
            return int(self.history.systems[system]), age
        fleet = self.process.history
        ends = np.cumsum(fleet.windows.length)
        owner = np.searchsorted(ends, min(age, ends[-1]))
        return int(fleet.systems[owner]), float(fleet.windows.end[owner] + age - ends[owner])


def tested_events(process: ObservedProcess, seed: Seed) -> TestedEvents:
    history = periods_of(process) if process.model.name == VARYING else process.history
    is_joined = process.model.rate is not None and history.counts.size > 1
    # Neither the limit distribution nor a joined record can keep the cells.
    needs_exact_times = is_joined or history.ages.size > policy.EVENTS_AT_LIMIT
    if is_randomised := needs_exact_times and history.cells is not None:
        history = history.randomised(seed.generator(UNROUNDING))
    if is_joined:
        return TestedEvents(
            process, end_to_end(history), total_time_at_risk(history), is_randomised
        )
    return TestedEvents(process, history, None, is_randomised)


def periods_of(process: ObservedProcess) -> History:
    """Return the `short_periods` of a process, or refuse it if they hold too few gaps."""
    unit, cycle_length = process.log.clock.unit, process.model.period
    if cycle_length is None and unit is None:
        raise FitError(
            "A varying rate is taken as steady for an hour at most, but times holds numbers, whose "
            "unit is unknown: give the length of a day as period=, which is 24 for hours. If there "
            "are no days, give 24 times the span in which the rate is steady."
        )
    cycle_length = cycle_length or DAILY.length
    _refuse_shorter_cycle(process, cycle_length)
    periods = short_periods(process.history, LocalTime.of(process.log), cycle_length)
    if (n_gaps := periods.ages.size - periods.counts.size) < MIN_GAPS:
        span = step_in_words(cycle_length / PERIODS_PER_CYCLE, unit)
        raise FitError(
            f"A varying rate may change after every {span}, so only the gaps within such periods "
            f"can be checked. There are {n_gaps}, and {MIN_GAPS} are needed: times has too few "
            "events close together, or is rounded too coarsely. If the rate is steady for longer, "
            "give 24 times that span as period=."
        )
    return periods


def _refuse_shorter_cycle(process: ObservedProcess, cycle_length: float) -> None:
    """Refuse a ``period`` if datetimes plainly have a shorter cycle, which its parts would span."""
    if process.log.clock.time_type != DATETIMES or cycle_length <= DAILY.length:
        return
    scorer = CycleScorer(process._replace(model=RateModel()))
    for cycle, powers in scorer.powers(process.history.ages[None]).items():
        is_shorter = 2 * cycle.length <= cycle_length
        if is_shorter and cycle_statistic({cycle: powers})[0] > -np.log(PATTERN_ALPHA):
            raise FitError(
                f"times has a {cycle.name} cycle, so its rate is not steady for 1/24 of a period "
                f"of {step_in_words(cycle_length, 'day')}, and the gaps would be misjudged: leave "
                "period out. If the times are too coarse for that, count the events of each day, "
                "and check a model of those counts with rescale_events."
            )
