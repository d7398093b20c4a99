"""One question that is put to a model, and its answer in words."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

from exptests._scores.departures import Departure


class Finding(str):
    """The answer to one check. It is a string, which also knows its row of the table.

    Attributes
    ----------
    check, term : str
        The columns of those names in ``result_.table``.

    Examples
    --------
    >>> from exptests import ModelCheck, datasets
    >>> check = ModelCheck(random_state=0).fit(datasets.load_ph_lognormal(), "time")
    >>> check.result_.findings[0].check
    'distribution'
    """

    check: str
    term: str

    def __new__(cls, text: str, check: str = "", term: str = "") -> Self:
        finding = super().__new__(cls, text)
        finding.check, finding.term = check, term
        return finding


class Standing(NamedTuple):
    """Where a check stands once all have been run.

    Attributes
    ----------
    place : its row in the table, in which 0 has the strongest evidence.
    pvalue_of : the unadjusted p-value that another value of its statistic would have.
    """

    place: int
    adjusted_pvalue: float
    pvalue_of: Callable[[float], float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Check:
    """A check, with its statistic on the data.

    Attributes
    ----------
    name, term : what kind of fault it looks for, and where.
    share : its part of the level, relative to those of the other checks.
    departure : the size of the fault that it sees.
    fault : that fault as a clause, to follow "There is no evidence that".
    explain : the finding if it is significant, with the remedy. Only the strongest are asked.
    precedence : among equal p-values, the largest departure times this comes first, as the
        likeliest cause of the others.
    resampled : if false, the statistic is -log p by a formula that holds its own level.
    """

    name: str
    term: str
    statistic: float
    share: float
    departure: Departure
    fault: str
    explain: Callable[[Standing], str]
    precedence: float = 1.0
    resampled: bool = True
