"""The list of built-in tests."""

from exptests._base import GoFTest
from exptests._families import (
    comparisons,
    edf,
    entropy,
    likelihood,
    linear,
    moments,
    quantiles,
    residual_life,
    spacings,
    transforms,
    weighted_edf,
)

PAPER_TESTS: tuple[type[GoFTest], ...] = (
    residual_life.ConditionalMomentTest,
    residual_life.ConditionalMomentKernelTest,
    edf.KolmogorovSmirnovTest,
    edf.CramerVonMisesTest,
    residual_life.MeanResidualLifeKSTest,
    residual_life.MeanResidualLifeCvMTest,
    transforms.EppsPulleyTest,
    weighted_edf.WeightedKSTest,
    weighted_edf.WeightedAndersonDarlingTest,
    linear.GiniTest,
    moments.ShapiroWilkTest,
    likelihood.CoxOakesTest,
    entropy.VasicekEntropyTest,
    transforms.BaringhausHenzeTest,
    transforms.HenzeMeintanisTest,
    transforms.HenzeMeintanisLaplaceTest,
    quantiles.DeWetVenterTest,
    quantiles.WassersteinTest,
    quantiles.WeightedWassersteinTest,
    likelihood.SmoothTest,
    linear.SurvivalExtropyTest,
    moments.ZardashtTest,
    entropy.BaratpourRadTest,
    edf.FinkelsteinSchaferTest,
    entropy.CorreaEntropyTest,
    weighted_edf.AndersonDarlingTest,
)
_CLASSICAL_TESTS: tuple[type[GoFTest], ...] = (
    comparisons.AhsanullahTest,
    moments.AtkinsonTest,
    comparisons.DeshpandeTest,
    spacings.EpsteinTest,
    edf.FroziniTest,
    spacings.GnedenkoTest,
    spacings.HarrisTest,
    quantiles.HegazyGreenTest,
    transforms.HenzeTest,
    comparisons.HollanderProschanTest,
    edf.KimberMichaelTest,
    residual_life.KlarTest,
    linear.KocharTest,
    linear.LorenzTest,
    moments.MoranTest,
    spacings.PatwardhanTest,
    moments.PietraTest,
    comparisons.RossbergTest,
    moments.ShiftedShapiroWilkTest,
    likelihood.WeibullLikelihoodRatioTest,
    quantiles.WongWongTest,
)


def all_tests() -> list[type[GoFTest]]:
    """The 47 test classes: the four papers' 26, then 21 classical ones.

    `OmnibusTest`, which combines several of them, is not in the list.

    Examples
    --------
    >>> len(all_tests())
    47
    """
    return [*PAPER_TESTS, *_CLASSICAL_TESTS]
