"""The sample size that reaches a wanted power."""

from typing import Any

from exptests._parameters import MAX_OBSERVATIONS, check_count, check_number
from exptests._power.study import PowerStudy, tabulate
from exptests._statistics.base import GoFTest
from exptests._types import RandomState
from exptests._work.seeds import Seed


def required_sample_size(
    test: GoFTest,
    alternative: Any,
    power: float = 0.8,
    *,
    censoring: tuple[str, float] | None = None,
    alpha: float = 0.05,
    n_replications: int = 10_000,
    max_n: int = 5000,
    random_state: RandomState = None,
) -> int:
    """The smallest n at which ``test`` rejects ``alternative`` with the wanted power.

    The search doubles n and then bisects, with a `PowerStudy` at each step. At the defaults the
    Monte Carlo error of the answer is about 2%.

    Parameters
    ----------
    test : GoFTest
    alternative : frozen ``scipy.stats`` distribution
    power : float, default 0.8
    max_n : int, default 5000
        Where the search gives up, with an error.
    censoring, alpha, n_replications, random_state
        As in `PowerStudy`.

    Examples
    --------
    >>> from scipy import stats
    >>> from exptests import GiniTest
    >>> round(required_sample_size(GiniTest(), stats.weibull_min(1.4), random_state=0), -1)
    50
    """
    check_number("power", power, above=check_number("alpha", alpha, below=1), below=1)
    check_count("max_n", max_n, 2, MAX_OBSERVATIONS)
    study = PowerStudy(
        {"test": test},
        {"alternative": alternative},
        max_n,
        censoring=censoring,
        alpha=alpha,
        n_replications=n_replications,
        random_state=Seed.read(random_state).entropy,
    )

    def power_at(n: int) -> float:
        # At the smallest sizes some samples are undefined, and rightly count as not rejected.
        return float(tabulate(study.set_params(sample_sizes=n))[0].table.power.min())

    too_few = getattr(test, "min_samples", 2) - 1
    enough = min(max(16, too_few + 1), max_n)
    while (reached := power_at(enough)) < power:
        if enough == max_n:
            raise ValueError(
                f"power={power} is not reached by max_n={max_n:,}, where it is {reached:.2f}: "
                "raise max_n, or use a test that is better against this alternative."
            )
        too_few, enough = enough, min(2 * enough, max_n)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if power_at(middle) >= power else (middle, enough)
    return enough
