"""The answer to whether a threshold, a cured share or a second population is needed."""

from typing import NamedTuple


class ExtraResult(NamedTuple):
    """The likelihood-ratio test of a model against the plain distribution that it extends.

    Attributes
    ----------
    noun : what the model adds.
    plain, plain_name : the plain distribution, as ``model=`` names it and as a sentence does.
    pvalue : None if the test cannot be done.
    """

    noun: str
    plain: str
    plain_name: str
    pvalue: float | None

    def is_needless(self, alpha: float) -> bool:
        return self.pvalue is not None and self.pvalue > alpha

    def conclusion(self, alpha: float) -> str:
        if self.pvalue is None:
            return (
                f"Whether {self.noun} is needed is not tested. That takes independent units that "
                f"count alike, and a fit of the plain {self.plain_name} model."
            )
        evidence = f"against the plain {self.plain_name} model, p = {self.pvalue:.2g}"
        if self.is_needless(alpha):
            return (
                f"The data do not show that {self.noun} is needed ({evidence}). Prefer the "
                f"simpler model={self.plain!r}."
            )
        return f"With {self.noun} the fit is better than chance would make it ({evidence})."
