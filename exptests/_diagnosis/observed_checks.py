"""Choose the checks of a fitted model, and compute them on the data. Nothing is drawn here."""

from collections.abc import Sequence

from exptests._calibration.problem import Problem
from exptests._design.terms import Term
from exptests._diagnosis import directions as kind
from exptests._diagnosis.check_rows import CheckRow, observe_scores, pooled_rows, score_rows
from exptests._diagnosis.directions import choose_blocks
from exptests._diagnosis.distribution_check import DistributionCheck, baseline_check
from exptests._diagnosis.shares import strengths
from exptests._diagnosis.strata import strata_factor
from exptests._errors import FitError
from exptests._statistics.procedure import Procedure, describe
from exptests._types import Array


class ObservedChecks:
    """The checks of these ``kinds``, where ``test`` is that of the distribution.

    Attributes
    ----------
    pooled : the test of the pooled residuals, if it is among the checks.
    scored : the score checks, and ``scorers`` their scorers on each time scale.
    aliased : the checks that are collinear with the model, and so cannot be tried.
    untried : a sentence for each further thing that is not checked.
    strength : each term's Wald chi-square, on one degree of freedom.
    model : the model under the reading of the times that fits best.
    """

    def __init__(
        self,
        problem: Problem,
        terms: list[Term],
        kinds: list[str],
        test: Procedure,
        strata: tuple[str, ...],
    ) -> None:
        model = problem.model
        assert model is not None
        self._problem, self.terms, self.pooled = problem, terms, None
        if kind.DISTRIBUTION in kinds and model.record.is_simple_sample:
            statistic, settings = describe(test)
            self.pooled = DistributionCheck(statistic, problem, settings)
        self.strength, (factor, small_strata) = (
            strengths(model, terms),
            strata_factor(model, strata),
        )
        blocks, untried = choose_blocks(kinds, terms, self.strength, model, factor)
        self._observed, self.untried = observe_scores(blocks, model), untried + small_strata
        self.model, self.scorers, self.scored, self.aliased = self._observed
        if kind.DISTRIBUTION in kinds and self.pooled is None:
            self.scored = baseline_check(self.scorers, self.model) + self.scored
        if self.pooled is None and not self.scored:
            raise FitError(
                f"checks={kinds!r} leaves nothing to check: the model has no term that they apply "
                "to, or holds all that they would try. Leave checks at None."
            )

    def rows(self, cluster_parts: Sequence[Array] | None = None) -> list[CheckRow]:
        """Return a row for each column of the null draws, before those of one check are merged."""
        rows = (
            [] if self.pooled is None else pooled_rows(self._problem, self.pooled, self._observed)
        )
        return [*rows, *score_rows(self._problem, self.model, self.scored, cluster_parts)]
