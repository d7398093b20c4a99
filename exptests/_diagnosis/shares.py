"""How the level is shared out among the checks."""

import math
from collections import defaultdict

import numpy as np

from exptests._diagnosis import directions as kind
from exptests._diagnosis.directions import Check
from exptests._models.fitting import ModelFit
from exptests._models.terms import Term
from exptests._numerics.products import whitener
from exptests._numerics.rows import dot
from exptests._types import Array

# The distribution has over half, so that little of a plain residual test's power is lost.
_SHARES = {
    kind.DISTRIBUTION: 1.3,
    kind.PROPORTIONAL: 0.4,
    kind.COMMON_SHAPE: 0.4,
    kind.FORM: 0.28,
    kind.LINK: 0.04,
    kind.INTERACTION: 0.28,
}
# A term whose effect is this plain counts for this many that show none.
_PLAIN_EFFECT, _MOST_WEIGHT = 9.0, 3.0


def strengths(fit: ModelFit, terms: list[Term]) -> dict[Term, float]:
    """Each term's Wald chi-square, put on the scale of one degree of freedom."""
    found = {}
    for term in terms:
        own, df = fit.estimate.covariance[np.ix_(term.columns, term.columns)], len(term.columns)
        components = dot(whitener(own, np.diag(own)), fit.estimate.coef[term.columns])
        found[term] = float(1 + (np.sum(components**2) - df) / math.sqrt(df))
    return found


def shares(checks: list[Check], strength: dict[Term, float]) -> Array:
    """Within a kind, terms that matter get more, since faults are mostly found in those.

    This costs nothing of the level: the checks' scores are uncorrelated with the estimates.
    """

    def weight(term: Term) -> float:
        return float(np.interp(strength[term], [0, _PLAIN_EFFECT], [1, _MOST_WEIGHT]))

    weights = [math.prod(map(weight, check.terms)) for check in checks]
    totals: dict[str, float] = defaultdict(float)
    for check, own in zip(checks, weights, strict=True):
        totals[check.kind] += own
    found = np.multiply(weights, [_SHARES[check.kind] / totals[check.kind] for check in checks])
    return np.asarray(found / found.sum())
