"""Choose a finding's remedy, by fitting the candidates and checking them again.

A remedy must run without a new warning, must gain enough likelihood to pay for its coefficients,
and must leave less of the fault that it is for. So following the remedies comes to an end: at a
model that passes, or at a fault that none of them is worth mending.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from exptests._checks.model.fit_call import LabelledFit
from exptests._checks.model.observed_checks import CheckRow, ObservedChecks, same_check
from exptests._checks.model.remedies import Remedies, Remedy
from exptests._design.formulas import FormulaError
from exptests._design.matrix import Term
from exptests._exceptions import FitError
from exptests._messages import warning_texts, warnings_suppressed
from exptests._models.fitted_model import (
    FittedModel,
    comparable_log_likelihoods,
    why_not_identified,
)
from exptests._resampling import policy
from exptests._statistics.procedure import Procedure


class RemedyChooser:
    """Chooses the remedies of one fit, whose checks are ``observed`` and have this ``test``."""

    def __init__(self, fit: LabelledFit, observed: ObservedChecks, test: Procedure) -> None:
        self._fit, self._test = fit, test
        self._remedies = Remedies(fit, observed)
        self._fits: dict[str, tuple[FittedModel, list[Term]] | None] = {}

    def has_time_for(self, rank: int) -> bool:
        """Say whether to try the remedies of the finding that has this rank, from 0."""
        affordable = policy.MAX_ROWS_REFITTED // self._fit.model.record.n_rows
        return rank < min(max(affordable, 1), policy.MAX_FINDINGS_REFITTED)

    def untried(self, row: CheckRow) -> Remedy | None:
        """Return the first candidate for a row's fault, without fitting it."""
        return next((remedy for tier in self._remedies.tiers(row) for remedy in tier), None)

    def choose(self, row: CheckRow, is_first: bool) -> Remedy | None:
        """Return a remedy for a row's fault, from the first tier of candidates that has one.

        The first finding gets the tier's best by BIC, and any other the first that will do. So does
        the first, if the table is too large to refit for a second finding.
        """
        compares = is_first and self.has_time_for(rank=1)
        for tier in self._remedies.tiers(row):
            for remedy in self._best_first(tier) if compares else tier:
                if self._is_worth_it(remedy) and self._shrinks(remedy, row):
                    return remedy
        return None

    def _fit_of(self, remedy: Remedy) -> tuple[FittedModel, list[Term]] | None:
        """Return a remedy's fit and its terms, or None if it has none or a new cause for doubt."""
        if (key := remedy.call.expression()) not in self._fits:
            self._fits[key], original = None, self._fit.model
            # formulaic cannot read some labels, such as one with a quotation mark, in a formula.
            with warnings_suppressed(), suppress(FitError, FormulaError):
                inputs, model = remedy.call.fit()
                n_warnings = [len(warning_texts(m.record.messages)) for m in (model, original)]
                if (
                    n_warnings[0] <= n_warnings[1]
                    and (original.estimate.unbounded or not model.estimate.unbounded)
                    and why_not_identified(model) is None
                ):
                    self._fits[key] = model, inputs.columns.terms()
        return self._fits[key]

    def _best_first(self, remedies: Iterable[Remedy]) -> list[Remedy]:
        """Return the remedies that have a fit, in order of BIC. They are all of one likelihood."""
        fits = {remedy: fit[0] for remedy in remedies if (fit := self._fit_of(remedy))}
        penalty = np.log(self._fit.model.record.n_failures)
        criteria = _criteria(list(fits.values()), penalty) if fits else []
        return [
            remedy for _, remedy in sorted(zip(criteria, fits, strict=True), key=lambda x: x[0])
        ]

    def _is_worth_it(self, remedy: Remedy) -> bool:
        """Say whether a remedy has a fit, and a lower BIC if its likelihood can be compared."""
        if (fit := self._fit_of(remedy)) is None:
            return False
        if not remedy.call.has_likelihood_of(self._fit.call):
            return True
        before, after = _criteria([self._fit.model, fit[0]], np.log(fit[0].record.n_failures))
        return bool(after < before)

    def _shrinks(self, remedy: Remedy, row: CheckRow) -> bool:
        """Say whether a remedy leaves less of a row's fault, or nothing that could be checked."""
        fit = self._fit_of(remedy)
        assert fit is not None
        again = same_check(row, *fit, remedy.call.strata_names, self._fit.seed, self._test)
        if again is None:
            return True
        left, before = again.departure.size, row.departure.size
        return left == 0 or left < before


def _criteria(models: list[FittedModel], penalty: float) -> list[float]:
    """Return each model's deviance plus a ``penalty`` for each parameter."""
    n_parameters = np.array([model.effective_parameters for model in models])
    return list(penalty * n_parameters - 2 * comparable_log_likelihoods(models))
