"""The built-in tests: every class in this folder that the package imports."""

import inspect

from exptests._statistics import (
    edf,
    entropy,
    integral_transforms,
    likelihood_ratio,
    linear,
    moments,
    quantiles,
    residual_life,
    weighted_edf,
)
from exptests._statistics.base import GoFTest
from exptests._statistics.omnibus import OmnibusTest

# The default suite. It is the papers' list, so it does not grow.
PAPER_TESTS: tuple[type[GoFTest], ...] = (
    residual_life.ConditionalMomentTest,
    residual_life.ConditionalMomentKernelTest,
    edf.KolmogorovSmirnovTest,
    edf.CramerVonMisesTest,
    residual_life.MeanResidualLifeKSTest,
    residual_life.MeanResidualLifeCvMTest,
    integral_transforms.EppsPulleyTest,
    weighted_edf.WeightedKSTest,
    weighted_edf.WeightedAndersonDarlingTest,
    linear.GiniTest,
    moments.ShapiroWilkTest,
    likelihood_ratio.CoxOakesTest,
    entropy.VasicekEntropyTest,
    integral_transforms.BaringhausHenzeTest,
    integral_transforms.HenzeMeintanisTest,
    integral_transforms.HenzeMeintanisLaplaceTest,
    quantiles.DeWetVenterTest,
    quantiles.WassersteinTest,
    quantiles.WeightedWassersteinTest,
    likelihood_ratio.SmoothTest,
    linear.SurvivalExtropyTest,
    moments.ZardashtTest,
    entropy.BaratpourRadTest,
    edf.FinkelsteinSchaferTest,
    entropy.CorreaEntropyTest,
    weighted_edf.AndersonDarlingTest,
)


def _descendants(kind: type) -> set[type[GoFTest]]:
    return {kind}.union(*map(_descendants, kind.__subclasses__()))


def all_tests() -> list[type[GoFTest]]:
    """The 48 test classes: the four papers' 26, 21 classical ones, and `HazardShapeTest`.

    They are in alphabetical order. `OmnibusTest`, which combines several, is not in the list.

    Examples
    --------
    >>> len(all_tests())
    48
    """
    ours = {k for k in _descendants(GoFTest) if k.__module__.startswith(f"{__package__}.")}
    # The examples of the base class define tests of their own.
    ours = {k for k in ours if k.__module__ not in (GoFTest.__module__, OmnibusTest.__module__)}
    return sorted((k for k in ours if not inspect.isabstract(k)), key=lambda k: k.__name__)
