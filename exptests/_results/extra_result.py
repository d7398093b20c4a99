"""The answer to whether a threshold, a cured share or a second population is needed."""

from typing import NamedTuple

# The level at which a comparison is ranked, and its advice is chosen.
LEVEL = 0.05


class ExtraResult(NamedTuple):
    """The likelihood-ratio test of a model against the plain distribution that it extends.

    Attributes
    ----------
    noun : what the model adds.
    plain, plain_name : the plain distribution, as ``model=`` names it and as a sentence does.
    pvalue : None if the test cannot be done.
    plain_pvalue : that of the plain distribution's own check, if a comparison has one. It stands
        in where the test cannot be done.
    """

    noun: str
    plain: str
    plain_name: str
    pvalue: float | None
    plain_pvalue: float | None = None

    def is_needed(self, alpha: float) -> bool:
        return self.pvalue is not None and self.pvalue <= alpha

    def is_needless(self, alpha: float) -> bool:
        pvalue = self.plain_pvalue if self.pvalue is None else self.pvalue
        return pvalue is not None and pvalue > alpha

    @property
    def evidence(self) -> str:
        if self.pvalue is None:
            return f"the plain {self.plain_name} model's own check has p = {self.plain_pvalue:.2g}"
        return f"against the plain {self.plain_name} model, p = {self.pvalue:.2g}"

    def conclusion(self, alpha: float) -> str:
        if self.is_needless(alpha):
            return (
                f"The data do not show that {self.noun} is needed ({self.evidence}). Prefer the "
                f"simpler model={self.plain!r}."
            )
        if self.is_needed(alpha):
            return (
                f"With {self.noun} the fit is better than chance would make it ({self.evidence})."
            )
        return (
            f"Whether {self.noun} is needed is not tested. That takes independent units that "
            f"count alike, and a fit of the plain {self.plain_name} model. Prefer that model, "
            "unless its own check rejects it."
        )
