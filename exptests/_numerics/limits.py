"""Lower and upper limits on the parameters of a search, and the steps that respect them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from exptests._types import Array

# (gradient, minus the Hessian) -> the step of Newton's method
Newton = Callable[[Array, Array], Array]
# The share of the way to a possible pole that one step may go, until it is this near.
_CAUTION, _NEAR = 0.7, 1e-4


@dataclass(frozen=True, eq=False)
class Limits:
    """The range of each parameter of each problem, in arrays of shape (n_rows, n_parameters).

    Attributes
    ----------
    kinked : whether the objective's slope in the last parameter may jump. It may then also have a
        pole at the upper limit, and so steps near that slowly, lest they pass over a maximum.
    """

    low: Array
    high: Array
    kinked: bool = False

    def part(self, rows: Array) -> Self:
        return replace(self, low=self.low[rows], high=self.high[rows])

    def of_parameters(self, chosen: Array | slice) -> Self:
        return replace(self, low=self.low[:, chosen], high=self.high[:, chosen])

    def holding(self, first: int, theta: Array) -> "Limits":
        """Hold the parameters from this position on at their values in ``theta``."""
        low, high = self.low.copy(), self.high.copy()
        low[:, first:] = high[:, first:] = theta[..., first:]
        return Limits(low, high)

    def clip(self, theta: Array) -> Array:
        return np.asarray(np.clip(theta, self.low, self.high))

    def reached(self, theta: Array) -> Array:
        return np.asarray((theta <= self.low) | (theta >= self.high))

    def step(self, newton: Newton, theta: Array, gradient: Array, information: Array) -> Array:
        """Return Newton's step, with those parameters held that would cross a limit they are at."""

        def outward(direction: Array) -> Array:
            at_low, at_high = theta <= self.low, theta >= self.high
            return np.asarray((at_low & (direction <= 0)) | (at_high & (direction >= 0)))

        def of_the_free(free: Array, gradient: Array, information: Array) -> Array:
            own = np.where(free[:, None] & free[..., None], information, np.eye(free.shape[1]))
            return np.asarray(newton(gradient * free, own) * free)

        held = outward(gradient)
        step = of_the_free(~held, gradient, information)
        while (rows := (outward(step) & ~held).any(axis=1)).any():
            held |= outward(step)
            step[rows] = of_the_free(~held[rows], gradient[rows], information[rows])
        return step

    def shortened(self, theta: Array, step: Array) -> Array:
        """Shorten each step so that it ends just past the first limit, to be clipped there."""
        room = self.high - theta
        if self.kinked:
            room = np.where(room > _NEAR, _CAUTION * room, room)
        with np.errstate(all="ignore"):
            shares = np.where(step > 0, room, theta - self.low) / np.abs(step)
        share = np.where(step == 0, 1.0, shares * (1 + 1e-9)).min(axis=1, keepdims=True)
        return np.asarray(step * share.clip(max=1))
