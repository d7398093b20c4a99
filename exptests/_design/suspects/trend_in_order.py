"""Notice a trend from row to row, as in the successive gaps of a system that is ageing."""

import numpy as np
from scipy import special, stats

from exptests._data.record import Record
from exptests._messages import Messages, as_notes, as_warnings
from exptests._types import Array

_FEWEST_VALUES = 10
# The p-values at which a trend in the order given gets a warning, and a note.
_PLAIN_TREND, _LIKELY_TREND = 1e-4, 0.01
# The normal score that a trend must keep within the two sides of a step.
_GRADUAL = 1.645
_MOST_RANKED = 2000
# Half of the steps rise in any random sequence, with or without a trend, and most in sorted runs.
_SORTED = 0.7


def _scores_in_order(times: Array) -> Array | None:
    """Return Savage's scores of up to 2,000 times; None if they are sorted, even by group."""
    picks = np.arange(0, times.size, -(-times.size // _MOST_RANKED))
    steps = np.sign(times[picks[1:]] - times[picks[1:] - 1])
    if abs(steps.sum()) >= (2 * _SORTED - 1) * np.count_nonzero(steps):
        return None
    expected = np.cumsum(1 / np.arange(picks.size, 0, -1))
    return np.asarray(np.interp(stats.rankdata(times[picks]) - 1, np.arange(picks.size), expected))


def _trend(scores: Array, n_before_step: int = 0) -> float:
    """Return the z-score of the scores' correlation with their positions, on each side of a step.

    The positions count both as they are and by their logarithm, in which the log gaps of a
    power-law process are linear.
    """
    positions = np.arange(1.0, scores.size + 1)
    logs = np.log(positions)
    both = np.array([scores, positions / positions.std() + logs / logs.std()])
    for side in np.split(both, [n_before_step] if n_before_step else [], axis=1):
        side -= side.mean(axis=1, keepdims=True)
    spread = np.sqrt(np.prod(np.sum(both**2, axis=1)))
    return float(np.sum(both[0] * both[1]) * np.sqrt(scores.size - 1) / spread) if spread else 0.0


def _likeliest_step(scores: Array) -> int:
    before = np.arange(1, scores.size)
    sums = np.cumsum(scores - scores.mean())[:-1]
    return int(before[np.argmax(sums**2 / (before * (scores.size - before)))])


def trend_in_order(record: Record) -> Messages:
    """Return a warning if the times plainly trend from row to row, or a note if they seem to.

    Only the successive gaps of one system can do so: all are failures, but for an open last one.
    """
    recorded = record.entry, record.counts, record.upper, record.groups
    if record.n_rows < _FEWEST_VALUES or any(part is not None for part in recorded):
        return ()
    if not record.events[:-1].all():
        return ()
    if (scores := _scores_in_order(record.times[record.events])) is None:
        return ()
    score = _trend(scores)
    if (pvalue := 2 * special.ndtr(-abs(score))) > _LIKELY_TREND:
        return ()
    events = "" if record.events[-1] else ", events"
    text = (
        f"The times {'grow' if score > 0 else 'shrink'} in the order given (p = {pvalue:.1g}), and "
        "this result ignores their order. If they are the gaps between one system's failures, it "
        f"is {'improving' if score > 0 else 'getting worse'}, whatever is said here of the hazard: "
        f"check it with ProcessCheck().fit(numpy.cumsum(times){events}). If they are batches, one "
        "after the other, make the batch a covariate."
    )
    # One step and no more is what two batches give, when one is listed after the other.
    is_gradual = np.sign(score) * _trend(scores, _likeliest_step(scores)) > _GRADUAL
    return as_warnings(text) if pvalue < _PLAIN_TREND and is_gradual else as_notes(text)
