"""The likelihood-ratio interval of a threshold or a cured share.

A Wald interval would be wrong near either end of its range, and does not exist at one.
"""

import numpy as np
from scipy import optimize, special

from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._numerics.newton import ascend

# The drop in log-likelihood at a 95% bound. If the estimate is the first failure itself, twice the
# drop is chi-squared on two degrees of freedom, and not on one.
_DROP, _DROP_FROM_FIRST_FAILURE = special.chdtri([1, 2], 0.05) / 2
_MOST_STEPS = 16


def extra_interval(fit: GroupedFit) -> tuple[float, float]:
    """Return the 95% bounds of the last named parameter, on its link's scale."""
    likelihood, theta = fit.at_estimate, fit.estimate.theta[None]
    search = likelihood.search(fit.fitted.batch)
    limits = search.limits
    assert limits is not None
    estimate, low, high = theta[0, -1], limits.low[0, -1], limits.high[0, -1]
    highest = search.objective(theta, np.zeros(1, np.intp))[0][0]
    least = highest - (_DROP_FROM_FIRST_FAILURE if estimate >= high else _DROP)

    def bound(end: float) -> float:
        """Walk towards an end of the range until the profile is too low, and then solve."""
        inside = theta.copy()

        def excess(value: float) -> float:
            start = np.append(inside[0, :-1], value)[None]
            held = limits.holding(theta.size - 1, start)
            found, _, height = ascend(search.objective, start, False, True, held)
            if height[0] >= least:
                inside[:] = found
            return float(max(height[0] - least, -1e3))

        for step in range(1, _MOST_STEPS):
            last = inside[0, -1]
            trial = (last + end) / 2 if np.isfinite(end) else last + 0.05 * 2**step
            if trial == last:
                break
            if excess(trial) < 0:
                return float(optimize.brentq(excess, last, trial, xtol=1e-8))
        return end

    bounds = np.tile(theta, (2, 1))
    bounds[:, -1] = bound(low), bound(high)
    lower, upper = likelihood.to_named(bounds)[:, -1]
    return lower, upper
