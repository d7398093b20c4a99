"""How many costly resamples are drawn, unless the user gives a bootstrapper."""

from dataclasses import dataclass

from exptests._calibration.bootstrappers import Bootstrapper, SequentialBootstrap
from exptests._types import Array

COSTLY_DRAWS = 1999
# For samples of so many values, all the draws would take about 20 seconds or more.
_VERY_WIDE = 20_000
_FIRST_LOOK = 399
# The chance that a p-value above the first look's upper bound would have stopped there.
_STOPS_WRONGLY = 0.001


@dataclass(eq=False, repr=False)
class StopsEitherWay(SequentialBootstrap):
    """Also stop after 399 draws if none is as extreme, with p = 1 / 400.

    A sample that goes on ranks behind all that stop there. Those with j extreme draws among the B
    have a chance of at most rʲ / (B + 1), with r the share of the draws after the first look. So
    the p-value of b adds that chance for every j over b.
    """

    def _is_settled(self, counts: Array) -> bool:
        return len(counts) == _FIRST_LOOK and not counts[-1]

    def _next_size(self, n_drawn: int) -> int:
        size = super()._next_size(n_drawn)
        return min(size, _FIRST_LOOK - n_drawn) if n_drawn < _FIRST_LOOK else size

    def pvalue(self, n_extreme: int, n_resamples: int) -> float:
        pvalue, later = super().pvalue(n_extreme, n_resamples), 1 - _FIRST_LOOK / self.n_resamples
        if n_resamples <= _FIRST_LOOK:
            return pvalue
        return pvalue + later ** (n_extreme + 1) / (1 - later) / (self.n_resamples + 1)

    def _interval(self, n_extreme: int, n_resamples: int) -> tuple[float, float]:
        if n_extreme == 0:
            return 0.0, 1 - _STOPS_WRONGLY ** (1 / n_resamples)
        return super()._interval(n_extreme, n_resamples)


def until_settled(very_costly: bool = False, width: int = 0) -> Bootstrapper:
    """Return the default for costly draws of samples with so many values.

    A p-value under 0.1 gets all 1,999 of them, or if they are ``very_costly``, one under 0.05.
    """
    if width > _VERY_WIDE:
        return StopsEitherWay(COSTLY_DRAWS, n_extreme=100)
    return SequentialBootstrap(COSTLY_DRAWS, n_extreme=100 if very_costly else 200)
