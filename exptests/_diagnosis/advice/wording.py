"""Put each row of a model check's table into words: its fault and the remedy, or no evidence."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from exptests._calibration.null_distributions import NullDistribution
from exptests._design.terms import Term
from exptests._diagnosis.advice.influential_rows import Omission, omissions
from exptests._diagnosis.advice.remedies import Remedies
from exptests._diagnosis.check_rows import CheckRow
from exptests._diagnosis.findings import no_evidence
from exptests._diagnosis.labelled_fit import LabelledFit
from exptests._diagnosis.observed_checks import ObservedChecks
from exptests._fitting.fitted_model import FittedModel
from exptests._types import Array

_SIGNIFICANT = 0.05
# A summary may be asked for at a laxer level, so rows up to this p-value get a remedy too.
_WORTH_A_REMEDY = 0.2
_NO_REMEDY = "none of the usual remedies can be fitted to these data, so try fewer terms or levels"

# From another fit and its terms to the rows that its table would have.
Recheck = Callable[[FittedModel, list[Term]], list[CheckRow]]


class Worded(NamedTuple):
    """The text of each row of the table.

    ``faults`` has every row's finding as it reads if that row is significant.
    """

    findings: tuple[str, ...]
    faults: tuple[str, ...]


def _causes(
    fit: LabelledFit, found: dict[int, tuple[CheckRow, NullDistribution]], recheck: Recheck
) -> dict[int, Omission]:
    """Map each of these findings that is gone without one or two units to those units.

    It is gone if even its unadjusted p-value is no longer significant.
    """
    causes: dict[int, Omission] = {}
    for omission in omissions(fit) if found else ():
        try:
            rows = recheck(omission.model, omission.inputs.design.terms())
        except ValueError:
            continue
        statistics = {(row.check.kind, row.term): row.statistic for row in rows}
        for place, (row, null) in found.items():
            statistic = statistics.get((row.check.kind, row.term))
            if statistic is not None and null.pvalue(statistic) > _SIGNIFICANT:
                causes.setdefault(place, omission)
        if len(causes) == len(found):
            break
    return causes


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


def word_findings(
    fit: LabelledFit,
    observed: ObservedChecks,
    rows: list[CheckRow],
    adjusted: Array,
    nulls: Sequence[NullDistribution],
    recheck: Recheck,
) -> Worded:
    """Put each row into words, with a remedy where one is called for.

    ``adjusted`` has each row's adjusted p-value, and ``nulls`` its own null distribution.
    """
    found = {i: (rows[i], nulls[i]) for i in range(len(rows)) if adjusted[i] <= _SIGNIFICANT}
    remedies, causes = Remedies(fit.call, fit.model, observed), _causes(fit, found, recheck)
    faults, findings, model = [], [], fit.model.name
    for place, (row, pvalue) in enumerate(zip(rows, adjusted, strict=True)):
        words, code = "", list[str]()
        if pvalue <= _WORTH_A_REMEDY:
            remedy = remedies.of(row, place if place in found.keys() - causes else None)
            words, code = (_NO_REMEDY, []) if remedy is None else (remedy.words, remedy.code)
        cause = causes.get(place)
        faults.append(
            _sentences(row, words, code) if cause is None else _caused_by(row, cause, words)
        )
        findings.append(faults[-1] if place in found else no_evidence(row.check, model, pvalue))
    return Worded(tuple(findings), tuple(faults))
