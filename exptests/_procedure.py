"""What a single test and a suite share: parameters, reading data, simulating, reporting."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.utils.metadata_routing import UNUSED

from exptests import plots
from exptests._calibration import cautions
from exptests._calibration.bands import Evidence
from exptests._calibration.bootstrappers import Bootstrapper, ParametricBootstrap
from exptests._calibration.laws import NullLaw
from exptests._calibration.problem import Problem, make_continuous
from exptests._calibration.samplers import (
    ExponentialSampler,
    NullSampler,
    RandomCensoringSampler,
)
from exptests._calibration.simulation import Simulation
from exptests._checks import check_choice, check_instance
from exptests._data.hazard_shape import hazard_shape
from exptests._data.rounding import ConstantHazard, Grid
from exptests._data.ties import tie_warnings
from exptests._data.treatments import TOTAL_TIME, TREATMENTS, Prepared, Treatment
from exptests._data.validation import read_sample
from exptests._estimator import Estimator, is_builtin
from exptests._result import GoFResult
from exptests._types import Array, RandomState
from exptests._warnings import PANDAS_LOCK, emit
from exptests._work.seeds import NULL_DRAWS, Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Calibration:
    """A null law, and the account of how it was found."""

    law: NullLaw
    method: str
    n_redrawn: int = 0
    cautions: tuple[Warning, ...] = ()


@dataclass(kw_only=True, eq=False, repr=False)
class Procedure(Estimator, ABC):
    method: str = "auto"
    censoring: str = "auto"
    resolution: Any = None
    rounding: str = "nearest"
    null_sampler: NullSampler | None = None
    bootstrapper: Bootstrapper | None = None
    random_state: RandomState = None

    # Whether null draws may be evaluated in single precision, which is twice as fast.
    _single_precision: ClassVar[bool] = False

    # A pipeline passes these two by position, as X and y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED, "events": UNUSED}

    def fit(self, times: Any, events: Any = None, *, entry: Any = None) -> Self:
        """Run the test and set ``result_``.

        Parameters
        ----------
        times : array-like of shape (n,) or (n, 1)
            Numbers or timedeltas, or a scikit-survival structured array with the events too.
        events : array-like of bool or 0/1, optional
            True for a failure and False for a right-censored time.
        entry : array-like, optional
            The age at which each unit came under observation.
        """
        self._forget_fit()
        resolved = self._resolved()
        problem = resolved._read(times, events, entry)
        if problem.grid is None:
            ties = tie_warnings(problem.sample, resolved._feels_single_ties())
            problem = replace(problem, cautions=tuple(ties))
        return self._fit_problem(problem)

    def plot(self) -> "Figure":
        """Draw the useful panel of diagnostic plots for the fitted data."""
        return plots.plot_panel(self)

    @abstractmethod
    def _solve(self, problem: Problem) -> GoFResult: ...

    @abstractmethod
    def _evaluate(self, prepared: Prepared) -> Array:
        """The statistics of a batch, NaN where they are undefined."""

    @abstractmethod
    def _cache_key(self) -> Hashable:
        """What determines `_evaluate`, or None if that cannot be known."""

    @abstractmethod
    def _feels_single_ties(self) -> bool: ...

    def _answers_for_silence(self) -> bool:
        """Whether failures that stop are against its null, and among its alternatives."""
        plain = self.null_sampler is None or is_builtin(self.null_sampler)
        return plain and getattr(self, "alternative", None) != "increasing"

    def _default_parts(self) -> dict[str, Estimator]:
        return {"bootstrapper": ParametricBootstrap()}

    def _resolved(self) -> Self:
        """This procedure with its parameters checked, and its shared ones settled."""
        check_choice("method", self.method, ("auto", "bootstrap", "exact", "asymptotic"))
        check_choice("censoring", self.censoring, ("auto", *TREATMENTS))
        if self.null_sampler is not None:
            check_instance("null_sampler", self.null_sampler, NullSampler, "ExponentialSampler()")
        if self.bootstrapper is not None:
            check_instance("bootstrapper", self.bootstrapper, Bootstrapper, "ParametricBootstrap()")
            self.bootstrapper._check()
        return self

    def _read(self, times: Any, events: Any, entry: Any) -> Problem:
        seed = Seed.read(self.random_state)
        with PANDAS_LOCK:
            recorded = read_sample(times, events, entry)
            grid = Grid.read(self.resolution, self.rounding, recorded)
        if grid is not None:
            recorded = recorded._take(recorded._canonical_order())
        sample, notes = make_continuous(
            recorded, grid, lambda current, _: ConstantHazard(current.rate), seed
        )
        return Problem(sample, recorded.n_obs, recorded.n_events, seed, grid, notes=notes)

    def _fit_problem(self, problem: Problem) -> Self:
        resolved = self._resolved()
        result = resolved._solve(problem)
        emit(result._cautions)
        # Bands are drawn on total time, whichever form the statistic took.
        sampler = resolved._sampler(problem, problem.total_time)
        return self._record_fit(result_=result, _evidence_=Evidence(problem, sampler))

    def _sampler(self, problem: Problem, treatment: Treatment) -> NullSampler:
        if problem.model is not None:
            if self.null_sampler is not None:
                raise ValueError(
                    "null_sampler cannot be used on residuals, whose null samples must come from "
                    "the fitted model: leave it at None."
                )
            return problem.model.sampler
        if self.null_sampler is None and not treatment.weighted:
            return ExponentialSampler._of_size(treatment.n_events)
        template = RandomCensoringSampler() if self.null_sampler is None else self.null_sampler
        sampler = template._fresh()
        # A subclass may override fit without storing the sample, or without returning self.
        sampler.sample_ = problem.sample._take(problem.sample._canonical_order())
        sampler.fit(sampler.sample_)
        return sampler

    def _simulation(self, sampler: NullSampler, treatment: Treatment, seed: Seed) -> Simulation:
        key = self._cache_key()
        # A user's subclass has no key, and its statistic may need all the digits.
        single = self._single_precision and key is not None
        return Simulation(self._evaluate, sampler, treatment, seed.child(NULL_DRAWS), key, single)

    def _resample(self, simulation: Simulation) -> tuple[Array, Bootstrapper]:
        template = ParametricBootstrap() if self.bootstrapper is None else self.bootstrapper
        bootstrapper = template._fresh()
        draws = np.asarray(bootstrapper.resample(simulation), dtype=np.float64)
        if draws.ndim == 0 or draws.size == 0 or not np.isfinite(draws).all():
            raise ValueError(
                f"bootstrapper={template!r} returned no null statistics, or undefined ones: "
                "return the values of simulation.draw."
            )
        return draws, bootstrapper

    def _fixed_by_model(self, draws: Array, treatment: Treatment) -> Array:
        """Which statistics a model's likelihood equations pin down, leaving rounding error."""
        n = treatment.size
        plain = Simulation(
            self._evaluate, ExponentialSampler._of_size(n), Treatment(TOTAL_TIME, n), Seed(0)
        ).draw(8, n_jobs=1)
        return np.asarray((np.ptp(draws, axis=0) < 1e-6 * np.ptp(plain, axis=0)) & (len(draws) > 1))

    @staticmethod
    def _describe_bootstrap(problem: Problem, sampler: NullSampler, n_draws: int) -> str:
        if problem.model is not None:
            return f"bootstrap ({n_draws:,} refits of the {problem.model.name} model)"
        return f"bootstrap ({n_draws:,} resamples from {type(sampler).__name__})"

    def _common_fields(
        self, problem: Problem, treatment: Treatment, statistic: float, calibration: Calibration
    ) -> dict[str, Any]:
        """The fields of a result that do not depend on the kind of procedure."""
        sample, law, grid = problem.sample, calibration.law, problem.grid
        method = [calibration.method]
        if not sample._complete:
            entry = "" if sample.entry is None else " with delayed entry"
            method.append(f"censoring: {treatment.name}{entry}")
        if grid is not None:
            method.append(f"randomised within resolution {grid.width:g} ({grid.rounding})")
        notes = problem.notes
        if problem.model is None and not treatment.weighted:
            notes += cautions.stopped_by_the_clock(sample, problem.exposures[-1])
        if calibration.n_redrawn:
            notes += (f"{calibration.n_redrawn:,} undefined resamples were redrawn.",)
        doubts = problem.cautions + calibration.cautions
        pvalue, shape = law.pvalue(statistic), hazard_shape(problem.exposures)
        interval = law.interval(statistic, pvalue)
        if self._answers_for_silence():
            doubts += tuple(cautions.missed_silence(shape, problem.model is not None, interval[0]))
        return {
            "statistic": statistic,
            "pvalue": pvalue,
            "pvalue_interval": interval,
            "rate": sample.rate,
            "n_obs": problem.n_obs,
            "n_events": problem.n_events,
            "method": "; ".join(method),
            "model": None if problem.model is None else problem.model.name,
            "hazard_trend": shape.trend,
            "n_redrawn": calibration.n_redrawn,
            "notes": notes,
            "warnings": (*problem.warned, *map(str, doubts)),
            "_cautions": doubts,
            "_shape": shape,
            "_covariates": () if problem.model is None else problem.model.covariates,
            "_law": law,
            "_n_used": sample.n_events,
            "_unit": sample._unit,
        }


SHARED_DEFAULTS = {field.name: field.default for field in fields(Procedure)}
