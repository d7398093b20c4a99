"""The scores of a process that follows the model: from resamples, or from their limit."""

import numpy as np

from exptests._calibration.reference import REFERENCE_SEED
from exptests._calibration.simulation import Simulation
from exptests._data.censoring_transforms import AS_DRAWN
from exptests._data.sample import Sample
from exptests._data.sources import Source
from exptests._numerics.products import matrix_power, product
from exptests._processes import event_scores as column
from exptests._processes.event_scores import EventScorer, smooth_scores
from exptests._processes.history import History
from exptests._processes.system_scores import DEVIANCE, Fleet
from exptests._resampling import policy
from exptests._types import Array

# The draws that standardise the scores. They only weigh them: the whole is then calibrated.
_PILOT_EVENTS, _FEWEST_DRAWS, _MOST_DRAWS = 150_000, 300, 3000
# The trapezoid rule in log x, for the expectation of a function of a standard exponential x.
_NODES = np.exp(np.arange(-25.0, 3.6, 0.2))
_WEIGHTS = 0.2 * _NODES * np.exp(-_NODES)
_MOST_WINDOWS = 500


class EventSource(Source):
    """Rows of event scores, which have about this mean and covariance."""

    mean: Array
    covariance: Array

    @property
    def cheap(self) -> bool:
        return self.width <= policy.MAX_VALUES_IN_CHEAP_RESAMPLE


class ResampledScores(EventSource):
    def __init__(self, history: History, scorer: EventScorer) -> None:
        self._history, self._scorer, self.width = history, scorer, history.ages.size
        self.description = "resamples" + ", recorded as the data were" * (history.cells is not None)
        pilot = Simulation(np.asarray, self, AS_DRAWN, REFERENCE_SEED)
        draws = pilot.draw(
            min(max(_PILOT_EVENTS // self.width, _FEWEST_DRAWS), _MOST_DRAWS), n_jobs=1
        )
        self.mean = draws.mean(axis=0)
        self.covariance = product((draws - self.mean).T, draws - self.mean) / len(draws)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        with np.errstate(all="ignore"):
            return Sample(self._scorer(self._history.resample(size, rng)))


def _covariance(first: list[Array], fitted: Array | None) -> Array:
    """Return the covariance of a block of scores, whose first are these functions of the nodes.

    ``fitted`` is the score of a fitted parameter at the nodes, with a row for each window.
    """
    functions = np.vstack([*first, smooth_scores(_NODES[:, None]).T[len(first) - 1 :]])
    functions -= product(functions, _WEIGHTS[:, None])
    covariance = product(functions * _WEIGHTS, functions.T)
    if fitted is None:
        return covariance
    fitted = fitted - product(fitted, _WEIGHTS[:, None])
    overlap = product(functions, (fitted.mean(axis=0) * _WEIGHTS)[:, None])
    return np.asarray(covariance - overlap * overlap.T / np.sum(np.mean(fitted**2, 0) * _WEIGHTS))


def _shape_scores(history: History) -> Array | None:
    """Return the log age at each node, in windows that stand for those of all the events."""
    if history.shape is None:
        return None
    order = np.argsort(history.windows.log_ratio)
    places = (np.arange(_MOST_WINDOWS) + 0.5) / _MOST_WINDOWS * history.ages.size
    windows = history.windows[order[np.searchsorted(np.cumsum(history.counts[order]), places)]]
    ages = windows.quantile(np.exp(-_NODES)[:, None], history.shape)
    return np.asarray(np.log(ages.clip(1e-300)).T)


class LimitScores(EventSource):
    """Draws from the limit distribution, in which the checks are independent."""

    description = "draws"
    width = column.N_SCORES

    def __init__(self, history: History, scorer: EventScorer) -> None:
        self.mean, self.covariance = np.zeros(self.width), np.zeros((self.width, self.width))
        self.covariance[column.TREND, column.TREND] = _covariance([-_NODES], _shape_scores(history))
        shapes = [(_NODES - 1) * np.log(_NODES), -np.log(_NODES) / np.euler_gamma]
        self.covariance[column.GAPS, column.GAPS] = _covariance(shapes, _NODES[None])
        # A longer memory has all the pairs of a shorter one.
        pairs = np.maximum(scorer.n_pairs, 1)
        serial = slice(column.SERIAL.start, column.SERIAL.start + pairs.size)
        shared = np.minimum.outer(pairs, pairs) / np.maximum.outer(pairs, pairs)
        self.covariance[serial, serial] = np.sqrt(shared)
        self._root = matrix_power(self.covariance, 0.5)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        scores = product(rng.standard_normal((size, self.width)), self._root)
        scores[:, column.LONGEST], scores[:, column.DISPERSION] = rng.gumbel(size=size), 1.0
        return Sample(scores)


class FleetScores(Source):
    """The event scores, and after them those of the systems' counts.

    The first are conditional on the counts, so the two are drawn independently.
    """

    def __init__(self, events: Source, fleet: Fleet) -> None:
        self._events, self._fleet = events, fleet.stand_in()
        self.n_systems = self._fleet.expected.size
        self.description, self.width = events.description, events.width + self.n_systems
        # The largest of more deviances is larger by twice the logarithm of the factor.
        self._more = 2 * np.log(fleet.expected.size / self.n_systems)

    @property
    def cheap(self) -> bool:
        return self._events.cheap and self.n_systems <= policy.MAX_SYSTEMS_IN_CHEAP_RESAMPLE

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        within = self._events.draw(size, rng).times
        with np.errstate(all="ignore"):
            between = self._fleet.resample_scores(size, rng)
        between[:, DEVIANCE] += self._more
        return Sample(np.column_stack([within, between]))
