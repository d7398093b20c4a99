"""What a search for the maximum tells a distribution, to get its starts and its doubts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from exptests._types import Array


@dataclass(frozen=True, eq=False)
class PlainFit:
    """Each sample's fit with the further parameters held, so that it is the plain distribution.

    Attributes
    ----------
    working : the intercept and the ancillary parameters, each of shape (n_samples, 1).
    first_failure : the u by which a unit is known to have failed, shape (n_samples, 1).
    residuals, counts : the failures' Cox-Snell residuals and numbers, shape (n_samples, n_terms).
    """

    working: tuple[Any, ...]
    first_failure: Array
    residuals: Array
    counts: Array

    @cached_property
    def _in_order(self) -> tuple[Array, Array]:
        order = np.argsort(np.where(self.counts > 0, self.residuals, np.inf), axis=1)
        totals = np.cumsum(np.take_along_axis(self.counts, order, 1), axis=1)
        return np.take_along_axis(self.residuals, order, 1), totals / totals[:, -1:]

    def failure_quantiles(self, shares: Array) -> Array:
        """Return the failures' residuals at these quantiles, shape (n_samples, n_shares)."""
        residuals, reached = self._in_order
        places = np.column_stack([(reached < own[..., None]).sum(axis=1) for own in shares.T])
        return np.take_along_axis(residuals, places.clip(max=residuals.shape[1] - 1), 1)


class Evidence(NamedTuple):
    """What shows whether the data identify a fit's parameters.

    Attributes
    ----------
    errors : the standard error of each ancillary parameter, or 0 for one that is at a limit.
    largest_residual : the highest cumulative hazard that any unit reached.
    """

    errors: Array
    largest_residual: float
