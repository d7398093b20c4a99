"""Many tests on one set of null draws."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from exptests._base import GoFTest
from exptests._calibration import cautions
from exptests._calibration.laws import SimulatedLaw
from exptests._calibration.problem import Problem
from exptests._calibration.tails import Tail
from exptests._combine.members import evaluate_together, name_tests
from exptests._combine.multiplicity import pooled_pvalues, step_down
from exptests._data.treatments import Prepared, Treatment
from exptests._families.catalogue import PAPER_TESTS
from exptests._procedure import SHARED_DEFAULTS, Calibration, Procedure
from exptests._report import Report
from exptests._result import GoFResult
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK, ExpTestsWarning

# These cannot change what a member's p-value means, so the suite's own simply prevail.
_OVERRIDABLE = ("bootstrapper", "random_state")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SuiteResult(GoFResult):
    """The `GoFResult` of a `GoFSuite`: its statistic is the smallest raw p-value.

    Attributes
    ----------
    pvalue : float
        The overall p-value, which is the smallest adjusted one.
    table : DataFrame
        One test a row, with columns ``test``, ``statistic``, ``pvalue`` and ``adjusted_pvalue``.

    Examples
    --------
    >>> GoFSuite(random_state=0).fit([9, 10, 11, 12, 14, 15]).result_.table.shape
    (26, 4)
    """

    _table: pd.DataFrame = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    def to_dict(self) -> dict[str, Any]:
        with PANDAS_LOCK:
            return super().to_dict() | {"table": self._table.to_dict("records")}

    def _report(self, alpha: float) -> Report:
        return replace(super()._report(alpha), table=self._table)


@dataclass(eq=False, repr=False)
class GoFSuite(Procedure):
    """Many tests on one set of null draws, with p-values adjusted for having tried them all.

    Each test's raw p-value comes from the shared draws. The adjusted one is the step-down
    minimum-p of Westfall and Young (1993): the share of draws whose smallest p-value, among that
    test and the less significant ones, is as small. The smallest is the overall p-value.

    Parameters
    ----------
    tests : list of GoFTest, or dict from names to them, optional
        By default the papers' 26; any of those that the data leave undefined is left out with
        a warning. Give the other parameters, which are those of `GoFTest`, to the suite. If it
        leaves one at its default, it takes the value that its tests agree on. A suite always
        simulates.

    Attributes
    ----------
    result_ : SuiteResult

    Examples
    --------
    >>> from exptests import GiniTest, KolmogorovSmirnovTest, datasets
    >>> suite = GoFSuite([KolmogorovSmirnovTest(), GiniTest()], random_state=0)
    >>> suite.fit(datasets.load_bank_waiting()).result_.reject()
    True
    """

    tests: Sequence[GoFTest | type[GoFTest]] | Mapping[Any, GoFTest] | None = None

    if TYPE_CHECKING:
        # Only the copy that `_resolved` makes has it.
        _members: dict[Any, GoFTest] = field(init=False)

    def _resolved(self) -> Self:
        """A copy with named members, and with the settings that it and they share."""
        resolved = copy.copy(self)
        members = name_tests(PAPER_TESTS if self.tests is None else self.tests)
        for name, default in SHARED_DEFAULTS.items():
            values = [getattr(owner, name) for owner in (self, *members.values())]
            chosen = [value for value in values if repr(value) != repr(default)]
            if name not in _OVERRIDABLE and len(set(map(repr, chosen))) > 1:
                raise ValueError(
                    f"The suite and its tests disagree on {name} ({chosen}), but they share one "
                    "sample and one set of draws: set it on the suite alone."
                )
            setattr(resolved, name, chosen[0] if chosen else default)
        Procedure._resolved(resolved)
        if resolved.method not in ("auto", "bootstrap"):
            raise ValueError(
                f"method={resolved.method!r} does not apply to a suite, whose adjustment needs "
                "shared draws: use method='auto'."
            )
        resolved._members = {}
        for label, member in members.items():
            resolved._members[label] = copy.copy(member)
            resolved._members[label].censoring = resolved.censoring
            resolved._members[label]._resolved()
        return resolved

    def _evaluate(self, prepared: Prepared) -> Array:
        return evaluate_together(list(self._members.values()), prepared)

    def _cache_key(self) -> Hashable:
        keys = tuple(member._cache_key() for member in self._members.values())
        return None if None in keys else keys

    def _feels_single_ties(self) -> bool:
        return any(member._feels_single_ties() for member in self._members.values())

    def _observe(self, problem: Problem, treatment: Treatment) -> tuple[Array, list[Warning]]:
        """The members' statistics. Default members that have none leave the suite."""
        observed, refused = {}, {}
        for label, member in self._members.items():
            try:
                observed[label] = member._observe(problem, treatment)[1]
            except ValueError as error:
                if self.tests is not None:
                    raise
                refused[label] = error
        if not observed:
            raise next(iter(refused.values()))
        self._members = {label: self._members[label] for label in observed}
        left_out = [
            ExpTestsWarning(f"{k} is left out of the suite: {v}") for k, v in refused.items()
        ]
        return np.array(list(observed.values())), list(left_out)

    def _solve(self, problem: Problem) -> SuiteResult:
        treatment = next(iter(self._members.values()))._treatment(problem)
        observed, doubts = self._observe(problem, treatment)
        sampler = self._sampler(problem, treatment)
        simulation = self._simulation(sampler, treatment, problem.seed)
        draws, bootstrapper = self._resample(simulation)
        if any(member._strained(problem.sample, treatment) for member in self._members.values()):
            doubts += cautions.heavy_censoring(problem.sample, treatment)
        notes = problem.notes
        if problem.model is not None and (fixed := self._fixed_by_model(draws, treatment)).any():
            draws = np.where(fixed, observed, draws)
            names = ", ".join(
                str(label) for label, f in zip(self._members, fixed, strict=True) if f
            )
            notes += (f"Fitting the model fixes the value of {names}, whose p-value is thus 1.",)

        pooled = np.vstack([observed, draws])
        tails = [member._tail(treatment) for member in self._members.values()]
        pvalues = np.column_stack(list(map(pooled_pvalues, pooled.T, tails)))
        columns = {"test": list(self._members), "statistic": observed, "pvalue": pvalues[0]}
        columns["adjusted_pvalue"] = step_down(pvalues)
        with PANDAS_LOCK:
            table = pd.DataFrame(columns)
        smallest = pvalues.min(axis=1)
        calibration = Calibration(
            SimulatedLaw(smallest[1:], Tail("lower"), bootstrapper.pvalue),
            f"{self._describe_bootstrap(problem, sampler, len(draws))}, Westfall-Young minimum p",
            simulation.n_redrawn,
            tuple(doubts),
        )
        problem = replace(problem, notes=notes)
        return SuiteResult(
            test=f"GoFSuite of {len(table)} tests",
            alternative="two-sided",
            driver=str(table.test[pvalues[0].argmin()]),
            _table=table,
            **self._common_fields(problem, treatment, float(smallest[0]), calibration),
        )
