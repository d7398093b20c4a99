"""The check of a cycle: whether the rate repeats itself each day, week, year or other period.

The score of a frequency f is Σ exp(2πi f t) over the events' local times t, less its expectation
under the model. Its *power*, |score|² / n, is then about a standard exponential (Schuster, 1897). A
cycle shows at its first few *harmonics*, which are the multiples of its own frequency.

Bursts and spells raise the power at every frequency, and must not pass for a cycle. So the power
of the harmonics is divided by that of the *background*: frequencies that lie between them.
"""

from typing import NamedTuple

import numpy as np

from exptests._data.rounding_step import CELL_START
from exptests._models.process.event_log import DATETIMES
from exptests._models.process.history import History
from exptests._models.process.local_time import Cycle, LocalTime, cycles_of
from exptests._models.process.observation_windows import (
    ObservedProcess,
    apparent_step,
    distinct_times,
)
from exptests._models.score_test import Departure
from exptests._numerics.batches import cache_blocks
from exptests._types import Array

# In every check of a process, a degree of freedom lowers the log of a likelihood ratio by this.
PENALTY_PER_DF = 1.2
_MAX_HARMONICS = 3
# A record may fall short of whole cycles by this share of one, as by the wait for a first event.
_SHORTFALL = 0.1
# The way from one harmonic to the next is divided into at most this number of steps. A record of
# fewer cycles has one step for each, since it cannot tell closer frequencies apart.
_MAX_DIVISIONS = 5
CYCLE_NEEDS = "a record of two cycles, and times that are recorded to a third of a cycle or finer"
# The allowance for sampling error that is subtracted from the background, in standard errors.
_BACKGROUND_ALLOWANCE = 2.0
# The number of events from which a step is sought, if no ties have shown one.
_N_EVENTS_FOR_STEP = 200
# To integrate a power law, all the windows are cut into about this number of pieces, and each into
# a number between these two.
_N_PIECES, _MIN_PIECES, _MAX_PIECES = 2**18, 32, 1024
# Under this share of the peak, the rate is called next to nothing.
_MIN_QUOTED_TROUGH = 0.02


class _Pieces(NamedTuple):
    """Stretches of local time in which the model's rate is steady, and their expected events."""

    middles: Array
    lengths: Array
    expected: Array

    def score(self, frequency: float) -> complex:
        """Return the expectation of Σ exp(2πi f t)."""
        means = np.sinc(frequency * self.lengths) * np.exp(2j * np.pi * frequency * self.middles)
        return complex(means @ self.expected)

    def by_part(self, cycle: Cycle) -> Array:
        """Return the expected events in each part of a cycle."""
        widths = np.maximum(self.lengths / cycle.length, 1e-6)
        ends = self.middles / cycle.length + np.array([-widths, widths]) / 2
        n_cycles, phases = np.divmod(ends, 1)
        # The time, in cycles, that had a phase below each edge, up to either end of a piece.
        below_edges = [
            np.diff(n_cycles * edge + phases.clip(max=edge), axis=0)[0] @ (self.expected / widths)
            for edge in np.linspace(0, 1, cycle.n_parts + 1)
        ]
        return np.diff(below_edges)


def _steady_pieces(history: History, local_time: LocalTime) -> _Pieces:
    """Cut the windows where the clocks change, and a power law's into many more pieces."""
    shape, history = history.shape, history.of_systems(history.counts > 0)
    windows, systems = history.windows, history.systems
    n_pieces = 1 if shape is None else np.clip(_N_PIECES // systems.size, _MIN_PIECES, _MAX_PIECES)
    # A power law bends most at first.
    knots = windows.quantile(np.linspace(0, 1, n_pieces + 1)[:, None] ** 2, shape)
    knots = np.vstack([knots, local_time.changes[:, None] - local_time.origins[systems]])
    knots = np.sort(knots.clip(windows.start, windows.end), axis=0)
    expected = np.diff(windows.cdf(knots, shape), axis=0) * history.counts
    middles, kept = local_time.at(systems, (knots[1:] + knots[:-1]) / 2), expected > 0
    return _Pieces(middles[kept], np.diff(knots, axis=0)[kept], expected[kept])


def _step_of_stamps(process: ObservedProcess) -> float:
    """Return the step of the recorded times, or 0. Dates have one even if none of them are tied."""
    log, cells = process.log, process.history.cells
    if cells is not None:
        return cells.step
    first = slice(_N_EVENTS_FOR_STEP)
    times = log.ages[first] + log.origin[log.event_systems[first]]
    return apparent_step(log, distinct_times(log, times)) or 0.0


class CycleRates(NamedTuple):
    """The events seen and expected in each part of a cycle, such as each hour of the day."""

    cycle: Cycle
    counts: Array
    expected: Array


class CycleScorer:
    """Computes the powers of the cycles, for the process or for any resample of it.

    Attributes
    ----------
    n_harmonics : for each cycle that the record allows, the number of harmonics that its step does.
    """

    def __init__(self, process: ObservedProcess) -> None:
        history, self._process = process.history, process
        self._local_time, self._step = LocalTime.of(process.log), _step_of_stamps(process)
        self._systems = history.per_event(history.systems)
        self._pieces = _steady_pieces(history, self._local_time)
        typical_window = np.median(history.event_windows.length)
        self.n_harmonics, self._expected_scores = {}, {}
        for cycle in cycles_of(process.log, process.model.period):
            # A harmonic needs more than two steps in each of its waves.
            n_harmonics = int(min((np.rint(self._n_steps(cycle)) - 1) / 2, _MAX_HARMONICS))
            n_divisions = int(min(typical_window / cycle.length + _SHORTFALL, _MAX_DIVISIONS))
            if n_harmonics > 0 and n_divisions >= 2:
                multiples = np.arange(1, n_harmonics * n_divisions + 1)
                expected = list(map(self._pieces.score, multiples / (n_divisions * cycle.length)))
                self.n_harmonics[cycle] = n_harmonics
                self._expected_scores[cycle] = np.reshape(expected, (n_harmonics, n_divisions))

    def powers(self, ages: Array) -> dict[Cycle, Array]:
        """Return each cycle's powers for each row of ages, shape (size, n_harmonics, n_divisions).

        The last axis has the background's frequencies below a harmonic, and then the harmonic.
        """
        size, n_events = ages.shape
        times, powers = self._local_time.at(self._systems, ages), {}
        for cycle, expected in self._expected_scores.items():
            longest_wave = len(expected[0]) * cycle.length
            sums = sum(
                _sums_of_waves(times[:, block] / longest_wave, expected.size)
                for block in cache_blocks(n_events)
            )
            scores = np.reshape(sums, (size, *expected.shape)) - expected
            powers[cycle] = np.abs(scores) ** 2 / n_events
        return powers

    def draw_from_limit(self, size: int, rng: np.random.Generator) -> Array:
        """Draw the `cycle_statistic` of independent powers."""
        shapes = {cycle: (size, *scores.shape) for cycle, scores in self._expected_scores.items()}
        return cycle_statistic({c: rng.standard_exponential(shape) for c, shape in shapes.items()})

    def rates(self, cycle: Cycle) -> CycleRates:
        """Count the events in each part of a cycle. A stamp stands for the step that it begins."""
        history, grid = self._process.history, self._process.grid
        cycle = cycle._replace(n_parts=int(min(cycle.n_parts, np.rint(self._n_steps(cycle)))))
        shift = self._step * (0.5 if grid is None else -CELL_START[grid.rounding])
        phases = (self._local_time.at(self._systems, history.ages) + shift) / cycle.length
        parts = np.floor(phases * cycle.n_parts).astype(np.intp) % cycle.n_parts
        pieces = self._pieces._replace(middles=self._pieces.middles + shift)
        return CycleRates(cycle, np.bincount(parts, minlength=cycle.n_parts), pieces.by_part(cycle))

    def part_in_words(self, cycle: Cycle, part: int) -> str:
        """Say when a part of a cycle comes. One that has no name is placed by its first time."""
        if cycle.name:
            return cycle.part_in_words(part)
        log, history = self._process.log, self._process.history
        width, system, start = (
            cycle.length / cycle.n_parts,
            history.systems[0],
            history.windows.start[0],
        )
        if log.clock.time_type != DATETIMES:
            return f"between {part * width:.3g} and {(part + 1) * width:.3g} into each cycle"
        age = start + ((part + 0.5) * width - self._local_time.at(system, start)) % cycle.length
        date = log.clock.format_date(log.origin[system] + age, width)
        return f"at the point of the cycle that first came near {date}"

    def _n_steps(self, cycle: Cycle) -> float:
        return cycle.length / self._step if self._step else np.inf


def _sums_of_waves(phases: Array, n_multiples: int) -> Array:
    """Return Σ exp(2πi k phase) along each row, for k from 1; shape (size, n_multiples)."""
    # NumPy's sine is many times as fast in single precision, which is ample within one turn.
    angles = (phases - np.rint(phases)).astype(np.float32) * np.float32(2 * np.pi)
    first = np.empty(angles.shape, np.complex64)
    first.real, first.imag = np.cos(angles), np.sin(angles)
    waves, ones, sums = np.ones_like(first), np.ones(phases.shape[1], np.complex64), []
    for _ in range(n_multiples):
        waves *= first
        sums.append(waves @ ones)
    return np.column_stack(sums)


def _background(powers: Array) -> Array:
    """Return the factor, at least 1, by which the background's power exceeds its null mean."""
    between = powers[:, :, :-1].reshape(len(powers), -1)
    allowance = _BACKGROUND_ALLOWANCE / np.sqrt(between.shape[1])
    return np.asarray(np.maximum(between.mean(axis=1, keepdims=True) - allowance, 1.0))


def _log_ratios(powers: Array) -> Array:
    """Return the log-likelihood ratios of a cycle with one harmonic, with two, and so on."""
    return np.cumsum(powers[:, :, -1] / _background(powers) - 2 * PENALTY_PER_DF, axis=1)


def cycle_statistic(powers: dict[Cycle, Array]) -> Array:
    """Return the log of the likelihood ratio, averaged over the cycles and their harmonics."""
    return np.asarray(np.logaddexp.reduce(np.hstack(list(map(_log_ratios, powers.values()))), 1))


class StrongestCycle(NamedTuple):
    """The cycle with the largest likelihood ratio, and the number of harmonics that give it."""

    scorer: CycleScorer
    cycle: Cycle
    n_harmonics: int
    departure: Departure

    def swing_in_words(self) -> str:
        """Say when the rate is at its highest and its lowest, by the curve of its harmonics."""
        cycle, counts, expected = self.scorer.rates(self.cycle)
        ratios = np.where(expected > 0, counts / expected, 1.0)
        curve = np.fft.irfft(np.fft.rfft(ratios)[: self.n_harmonics + 1], cycle.n_parts)
        peak, trough = int(curve.argmax()), int(curve.argmin())
        # A few harmonics overshoot a sharp change.
        curve = curve.clip(ratios.min(), ratios.max())
        highest, lowest = (self.scorer.part_in_words(cycle, part) for part in (peak, trough))
        if curve[trough] < _MIN_QUOTED_TROUGH * curve[peak]:
            return f"It peaks {highest}, and falls to next to nothing {lowest}."
        ratio = curve[peak] / curve[trough]
        decimals = 0 if ratio > 10 else 1 if ratio > 1.5 else 2
        return f"It peaks {highest}, at about {ratio:.{decimals}f} times its lowest, {lowest}."


def strongest_cycle(
    scorer: CycleScorer, powers: dict[Cycle, Array], n_events: int
) -> StrongestCycle:
    """Choose among the cycles, from the powers of one history."""
    cycle = max(powers, key=lambda cycle: _log_ratios(powers[cycle]).max())
    excess = np.sum(powers[cycle][:, :, -1] - _background(powers[cycle]))
    size = float(np.sqrt(2 * max(excess, 0.0) / n_events))
    n_harmonics = int(_log_ratios(powers[cycle]).argmax()) + 1
    return StrongestCycle(scorer, cycle, n_harmonics, Departure(size, size + 2 / n_events**0.5))
