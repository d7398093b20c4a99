"""Put a model check's fault into words, with its remedy and any rows that cause it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

from exptests._checks.check import Standing
from exptests._design.terms import Term
from exptests._diagnosis.advice.influential_rows import Omission, omissions
from exptests._diagnosis.advice.remedies import Remedies
from exptests._diagnosis.check_rows import CheckRow
from exptests._diagnosis.labelled_fit import LabelledFit
from exptests._diagnosis.observed_checks import ObservedChecks
from exptests._errors import FitError
from exptests._fitting.fitted_model import FittedModel
from exptests._parameters import USUAL_LEVEL
from exptests._warnings import PANDAS_LOCK

# A summary may be asked for at a laxer level, so rows up to this p-value get a remedy too.
_WORTH_A_REMEDY = 0.2
_NO_REMEDY = "none of the usual remedies can be fitted to these data, so try fewer terms or levels"

# From another fit and its terms to the rows that its table would have.
Recheck = Callable[[FittedModel, list[Term]], list[CheckRow]]


def _sentences(row: CheckRow, words: str, code: list[str]) -> str:
    fault = row.fault.claim + (f": {words}." if words else ".")
    text = " ".join(filter(None, [fault, row.fault.direction])) + row.departure.in_words()
    return "\n    ".join([text, *code])


def _caused_by(row: CheckRow, omission: Omission, words: str) -> str:
    verb, it, its = ("causes", "it", "its") if omission.n_rows == 1 else ("cause", "them", "their")
    text = (
        f"{omission.subject} alone {verb} this finding, which is gone without {it}: correct {its} "
        f"values if they are wrong, or else refit without {it} to see what rests on {it}. If they "
        f"are right: {_sentences(row, words, [])}"
    )
    return "\n    ".join([text, *omission.call.code()])


class Advice:
    """The words for the findings of one model."""

    def __init__(self, fit: LabelledFit, observed: ObservedChecks, recheck: Recheck) -> None:
        self._fit, self._observed, self._recheck = fit, observed, recheck

    @cached_property
    def _remedies(self) -> Remedies:
        return Remedies(self._fit.call, self._fit.model, self._observed)

    @cached_property
    def _omissions(self) -> list[tuple[Omission, list[CheckRow]]]:
        """Each fit without one or two influential units, and its checks."""
        found = []
        for omission in omissions(self._fit):
            with suppress(FitError):
                rows = self._recheck(omission.model, omission.inputs.design.terms())
                found.append((omission, rows))
        return found

    def _cause(self, row: CheckRow, standing: Standing) -> Omission | None:
        """Return the units without which even the unadjusted p-value is no longer significant."""
        for omission, rows in self._omissions:
            for other in rows:
                is_same = (other.check.kind, other.term) == (row.check.kind, row.term)
                if is_same and standing.pvalue_of(other.statistic) > USUAL_LEVEL:
                    return omission
        return None

    def explain(self, row: CheckRow, standing: Standing) -> str:
        if standing.adjusted_pvalue > _WORTH_A_REMEDY:
            return _sentences(row, "", [])
        is_found = standing.adjusted_pvalue <= USUAL_LEVEL
        with PANDAS_LOCK:
            cause = self._cause(row, standing) if is_found else None
            remedy = self._remedies.of(row, standing.place if is_found and not cause else None)
            words, code = (_NO_REMEDY, []) if remedy is None else (remedy.words, remedy.code)
            return _sentences(row, words, code) if cause is None else _caused_by(row, cause, words)
