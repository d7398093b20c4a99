"""How the level is shared out among the checks."""

import math
from collections import defaultdict

import numpy as np

from exptests._design.terms import Term
from exptests._diagnosis import directions as kind
from exptests._diagnosis.directions import AddedTerm
from exptests._fitting.fitted_model import FittedModel
from exptests._numerics.products import whitener
from exptests._numerics.rows import dot
from exptests._types import Array

# Among many checks the distribution has over half, so that a residual test loses little power.
_SHARES = {
    kind.DISTRIBUTION: 1.3,
    kind.PROPORTIONAL: 0.4,
    kind.COMMON_SHAPE: 0.4,
    kind.FORM: 0.28,
    kind.LINK: 0.04,
    kind.INTERACTION: 0.28,
}
# So few checks give each kind an equal share, and so many give it the share above.
_FEW_CHECKS, _MANY_CHECKS = 3, 9
# A term whose effect is this plain counts for this many that show none.
_PLAIN_EFFECT, _MOST_WEIGHT = 9.0, 3.0


def strengths(model: FittedModel, terms: list[Term]) -> dict[Term, float]:
    """Return each term's Wald chi-square, put on the scale of one degree of freedom."""
    found, (coef, covariance) = {}, model.estimate.delta(model.coefficients)
    for term in terms:
        own, df = covariance[np.ix_(term.columns, term.columns)], len(term.columns)
        components = dot(whitener(own, np.diag(own)), coef[term.columns])
        found[term] = float(1 + (np.sum(components**2) - df) / math.sqrt(df))
    return found


def _kind_shares(checks: list[AddedTerm]) -> dict[str, float]:
    """Return each kind of check's share of the level.

    With few checks each is a likely fault, as in a life test. The link only repeats others.
    """
    kinds = list(dict.fromkeys(check.kind for check in checks))
    usual = np.array([_SHARES[name] for name in kinds])
    equal = np.array([_SHARES[name] if name == kind.LINK else 1.0 for name in kinds])
    mix = np.interp(len({check.key for check in checks}), [_FEW_CHECKS, _MANY_CHECKS], [1, 0])
    found = mix * equal / equal.sum() + (1 - mix) * usual / usual.sum()
    return dict(zip(kinds, found, strict=True))


def shares(checks: list[AddedTerm], strength: dict[Term, float]) -> Array:
    """Return each check's share of the level, shape (n_checks,).

    Within a kind, terms that matter get more, since faults are mostly found in those. This costs
    nothing of the level: the checks' scores are uncorrelated with the estimates.
    """

    def weight(term: Term) -> float:
        return float(
            np.interp(strength.get(term, _PLAIN_EFFECT), [0, _PLAIN_EFFECT], [1, _MOST_WEIGHT])
        )

    weights = [math.prod(map(weight, check.terms)) for check in checks]
    totals: dict[str, float] = defaultdict(float)
    for check, own in zip(checks, weights, strict=True):
        totals[check.kind] += own
    of_kind = _kind_shares(checks)
    return np.asarray(np.multiply(weights, [of_kind[c.kind] / totals[c.kind] for c in checks]))
