"""A statistic with its null distribution, which is what every p-value comes from."""

from dataclasses import dataclass

from exptests._calibration.null_distributions import NullDistribution
from exptests._messages import Messages


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What a test, a suite or a list of checks has found.

    Attributes
    ----------
    value, null : the overall statistic, and its null distribution.
    method, n_redrawn : how that was found, and the number of undefined resamples.
    recording : how the times were read for it, if not as exact.
    """

    value: float
    null: NullDistribution
    method: str
    n_redrawn: int
    messages: Messages
    recording: str | None = None

    @property
    def pvalue(self) -> float:
        return self.null.pvalue(self.value)
