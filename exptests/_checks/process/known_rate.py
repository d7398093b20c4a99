"""The findings that only a known rate has: its level, its trend, and events that it rules out.

The times are often rescaled by another model, so these findings speak of that model's errors.
"""

import math
import sys

import numpy as np

from exptests._messages import comma_separated
from exptests._models.process.event_log import EventLog
from exptests._models.process.history import History
from exptests._models.score_test import Departure
from exptests._pvalues.joint_test import Check

# The trend's finding gives the count in this number of equal parts of the time.
_N_PARTS = 5
# An impossible event has a p-value of 0, so it rejects with a tiny share of the significance level.
_SHARE_OF_IMPOSSIBLE_EVENTS = 1e-6


def _count_in_words(expected: float) -> str:
    return f"{expected:,.0f}" if 100 <= expected < 1e12 else f"{expected:.3g}"


def level_departure(count: float, expected: float) -> Departure:
    """Return the relative error of the model's rate, and that plus two standard errors."""
    error = abs(count / expected - 1)
    return Departure(error, error + 2 * math.sqrt(count) / expected)


def level_finding(count: float, expected: float) -> str:
    return (
        f"The model's rate is too {'high' if expected > count else 'low'}: it expects "
        f"{_count_in_words(expected)} events, and there were {count:,.0f}. Check its unit of time "
        f"and the end of the record, or multiply it by {count / expected:.3g}."
    )


def known_trend_finding(by_age: History, rate: float) -> str:
    """Compare the events with those expected, from the youngest ages to the oldest."""
    counts = np.histogram(by_age.windows.cdf(by_age.ages, None), _N_PARTS, (0, 1))[0]
    counts[-1] += by_age.ends_at_event[0]
    seen = ", ".join(f"{count:,}" for count in counts[:-1]) + f" and {counts[-1]:,}"
    expected = _count_in_words(rate * by_age.windows.length[0] / _N_PARTS)
    return (
        f"The model's error changes over time. In {_N_PARTS} successive stretches, in each of "
        f"which it expects {expected} events, there were {seen}. Give it a term in the time since "
        "the start."
    )


def impossible_events(log: EventLog) -> Check:
    """Return the check that rejects a model for the events to which it gave no chance."""
    finding = (
        "The model gave no chance, or next to none, to the events in "
        f"{comma_separated(list(log.impossible_rows))}. The table of rescale_events labels each "
        "row by its bin: check those bins' records, and that the expected counts are not shifted "
        "by a bin. If they are right, the model must allow events there."
    )
    return Check(
        name="impossible-events",
        term="bins",
        statistic=-math.log(sys.float_info.min),
        share=_SHARE_OF_IMPOSSIBLE_EVENTS,
        departure=Departure(1.0, 1.0),
        fault="an event came where the model gave no chance",
        explain=lambda _: finding,
        precedence=math.inf,
        resampled=False,
    )
