"""A *general* test, which is meant for any departure, and so heeds the local checks too.

Its statistic is raised to the value that would be as significant as its strongest local check, each
with its share of the level. That is the joint test of `joint_test`, on the statistic's own scale.
So it is run, cached and reported as any other statistic is.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from exptests._messages import as_notes
from exptests._parameter_checks import DEFAULT_ALPHA
from exptests._pvalues.joint_test import UNRANKED, Check, reference_draws
from exptests._pvalues.local_checks import EARLY_FAILURES
from exptests._pvalues.plan import Plan
from exptests._pvalues.runner import GoFOutcome, simulation_of
from exptests._pvalues.statistic import Statistic
from exptests._resampling import policy
from exptests._resampling.null_distributions import TailTable
from exptests._types import Array
from exptests._work.host import cached_property


class WithLocalChecks:
    """A general test under one plan, joined to local checks that have these ``shares``.

    The statistic itself has a share of 1.
    """

    def __init__(self, plan: Plan, statistic: Statistic, shares: list[float]) -> None:
        self._plan, self._statistic, self.shares = plan, statistic, shares

    @cached_property
    def _scale(self) -> TailTable:
        """The statistic's nominal -log p."""
        assert self._plan.bootstrapper is not None
        simulate = partial(simulation_of, self._plan, self._statistic)
        draws = reference_draws(simulate, self._plan.bootstrapper, policy.REFERENCE_DRAWS_OF_TEST)
        return TailTable.of_draws(draws[:, 0])

    def _equivalent_values(self, minus_log_pvalues: Array) -> Array:
        """Return the statistic that is as significant as each local check, along the last axis."""
        evidence = minus_log_pvalues + np.log(self.shares)
        # A p-value above its check's share is weaker than any value of the statistic.
        if (evidence < 0).all():
            return np.full(evidence.shape, -np.inf)
        return self._scale.inverse(evidence)

    def _of_data(self, checks: list[Check]) -> list[float]:
        return list(self._equivalent_values(np.array([check.statistic for check in checks])))

    def raised(self, value: float, checks: list[Check]) -> float:
        """Return the observed ``value``, raised to that of the strongest of these checks."""
        return float(max([value, *self._of_data(checks)]))

    def _raised_draws(self, values: Array, rng: np.random.Generator) -> Array:
        """Raise null statistics likewise. A local check has an independent, uniform p-value."""
        minus_log_pvalues = rng.standard_exponential((len(self.shares), len(values))).T
        strongest = self._equivalent_values(minus_log_pvalues).max(axis=1, initial=-np.inf)
        return np.asarray(np.maximum(values, strongest))

    @property
    def statistic(self) -> Statistic:
        """The statistic whose null draws are raised."""
        # The scale rests on fewer reference draws if the bootstrapper takes very few.
        n_resamples = getattr(self._plan.bootstrapper, "n_resamples", None)
        identity = self._statistic.identity, *self.shares, n_resamples
        return replace(self._statistic, identity=identity, raise_draws=self._raised_draws)

    def concluded(self, outcome: GoFOutcome, checks: list[Check]) -> GoFOutcome:
        """Raise the outcome's value, and add the findings of the local checks.

        One that is more significant than the statistic is the driver. Early failures get a note
        whenever they are significant, since that names their rows.
        """
        values = self._of_data(checks)
        if max(values, default=-np.inf) == -np.inf:
            return outcome
        pvalues = dict(zip(checks, map(outcome.null.pvalue, values), strict=True))
        strongest = min(checks, key=lambda check: (pvalues[check], -check.tie_breaker))
        details = {}
        # Among equal p-values the statistic comes first, since it names the hazard's shape.
        if pvalues[strongest] < outcome.pvalue:
            details = {"driver": strongest.name, "cause": strongest.explain(UNRANKED)}
            del pvalues[strongest]
        notes = (
            check.explain(UNRANKED)
            for check, pvalue in pvalues.items()
            if check.name == EARLY_FAILURES and pvalue <= DEFAULT_ALPHA
        )
        messages = outcome.messages + as_notes(*notes)
        value = self.raised(outcome.value, checks)
        return replace(outcome, value=value, details=details, messages=messages)
