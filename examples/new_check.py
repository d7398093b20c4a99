"""For a contributor: a new check, by Greenwood's statistic, of how much lifetimes vary."""

import numpy as np
from scipy import stats

from exptests import ParametricBootstrap, datasets
from exptests._models.score_test import Departure
from exptests._pvalues.joint_test import Check, Checklist, JointNull, draws_from, run_checks
from exptests._resampling.simulation import Source
from exptests._work.seeds import Seed


def chi_square(times):
    """The squared coefficient of variation has a mean of about 1, and a variance of about 4 / n."""
    excess = times.var(axis=-1, ddof=1) / times.mean(axis=-1) ** 2 - 1
    return times.shape[-1] * excess**2 / 4


class NullChiSquares(Source):
    def __init__(self, n):
        self.width = n

    def draw(self, size, rng):
        return chi_square(rng.standard_exponential((size, self.width)))


def check_variation(times, seed=0):
    statistic, n = chi_square(times), times.size
    check = Check(
        name="variation",
        term="all units",
        statistic=statistic,
        share=1.0,
        departure=Departure(np.sqrt(statistic / n), (np.sqrt(statistic) + 2) / np.sqrt(n)),
        fault="the lifetimes vary more or less than exponential ones",
        explain=lambda standing: f"The coefficient of variation is {stats.variation(times):.2f}.",
    )
    null = JointNull(
        simulate=draws_from(NullChiSquares(n)),
        bootstrapper=ParametricBootstrap(999),
        scales=[lambda statistics: statistics / 2],
        method="bootstrap ({n_draws:,} resamples)",
    )
    return run_checks([Checklist([check], lambda: null)], Seed(seed))


if __name__ == "__main__":
    outcome = check_variation(datasets.load_bank_waiting().time.to_numpy())
    print(outcome.pvalue, outcome.checks[0].explain(outcome.standings()[0]))
