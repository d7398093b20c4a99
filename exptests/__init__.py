"""Calibrated tests of exponentiality, and of the fit of survival models."""

from exptests import datasets, distributions, plots
from exptests._base import GoFTest
from exptests._calibration.bootstrappers import (
    Bootstrapper,
    ParametricBootstrap,
    SequentialBootstrap,
)
from exptests._calibration.samplers import (
    ExponentialSampler,
    NullSampler,
    RandomCensoringSampler,
    TypeICensoringSampler,
    TypeIICensoringSampler,
)
from exptests._calibration.simulation import Simulation
from exptests._combine.omnibus import OmnibusTest
from exptests._combine.suite import GoFSuite
from exptests._data.dates import lifetimes_from_dates
from exptests._data.follow_up import split_follow_up
from exptests._data.sample import Sample
from exptests._diagnosis.check import ModelCheck
from exptests._diagnosis.comparison import ModelComparison
from exptests._families.catalogue import all_tests
from exptests._families.comparisons import (
    AhsanullahTest,
    DeshpandeTest,
    HollanderProschanTest,
    RossbergTest,
)
from exptests._families.edf import (
    CramerVonMisesTest,
    FinkelsteinSchaferTest,
    FroziniTest,
    KimberMichaelTest,
    KolmogorovSmirnovTest,
)
from exptests._families.entropy import BaratpourRadTest, CorreaEntropyTest, VasicekEntropyTest
from exptests._families.likelihood import CoxOakesTest, SmoothTest, WeibullLikelihoodRatioTest
from exptests._families.linear import GiniTest, KocharTest, LorenzTest, SurvivalExtropyTest
from exptests._families.moments import (
    AtkinsonTest,
    MoranTest,
    PietraTest,
    ShapiroWilkTest,
    ShiftedShapiroWilkTest,
    ZardashtTest,
)
from exptests._families.quantiles import (
    DeWetVenterTest,
    HegazyGreenTest,
    WassersteinTest,
    WeightedWassersteinTest,
    WongWongTest,
)
from exptests._families.residual_life import (
    ConditionalMomentKernelTest,
    ConditionalMomentTest,
    KlarTest,
    MeanResidualLifeCvMTest,
    MeanResidualLifeKSTest,
)
from exptests._families.spacings import EpsteinTest, GnedenkoTest, HarrisTest, PatwardhanTest
from exptests._families.transforms import (
    BaringhausHenzeTest,
    EppsPulleyTest,
    HenzeMeintanisLaplaceTest,
    HenzeMeintanisTest,
    HenzeTest,
)
from exptests._families.weighted_edf import (
    AndersonDarlingTest,
    WeightedAndersonDarlingTest,
    WeightedKSTest,
)
from exptests._models.adapter import CoxSnellAdapter
from exptests._models.transformer import CoxSnellResiduals
from exptests._output.comparison_result import ModelComparisonResult
from exptests._output.model_result import ModelCheckResult
from exptests._output.power import PowerResult
from exptests._output.result import GoFResult, SuiteResult
from exptests._power.sample_size import required_sample_size
from exptests._power.study import PowerStudy
from exptests._warnings import CalibrationWarning, ExpTestsWarning, TiesWarning

__version__ = "0.3.0"

__all__ = [
    "AhsanullahTest",
    "AndersonDarlingTest",
    "AtkinsonTest",
    "BaratpourRadTest",
    "BaringhausHenzeTest",
    "Bootstrapper",
    "CalibrationWarning",
    "ConditionalMomentKernelTest",
    "ConditionalMomentTest",
    "CorreaEntropyTest",
    "CoxOakesTest",
    "CoxSnellAdapter",
    "CoxSnellResiduals",
    "CramerVonMisesTest",
    "DeWetVenterTest",
    "DeshpandeTest",
    "EppsPulleyTest",
    "EpsteinTest",
    "ExpTestsWarning",
    "ExponentialSampler",
    "FinkelsteinSchaferTest",
    "FroziniTest",
    "GiniTest",
    "GnedenkoTest",
    "GoFResult",
    "GoFSuite",
    "GoFTest",
    "HarrisTest",
    "HegazyGreenTest",
    "HenzeMeintanisLaplaceTest",
    "HenzeMeintanisTest",
    "HenzeTest",
    "HollanderProschanTest",
    "KimberMichaelTest",
    "KlarTest",
    "KocharTest",
    "KolmogorovSmirnovTest",
    "LorenzTest",
    "MeanResidualLifeCvMTest",
    "MeanResidualLifeKSTest",
    "ModelCheck",
    "ModelCheckResult",
    "ModelComparison",
    "ModelComparisonResult",
    "MoranTest",
    "NullSampler",
    "OmnibusTest",
    "ParametricBootstrap",
    "PatwardhanTest",
    "PietraTest",
    "PowerResult",
    "PowerStudy",
    "RandomCensoringSampler",
    "RossbergTest",
    "Sample",
    "SequentialBootstrap",
    "ShapiroWilkTest",
    "ShiftedShapiroWilkTest",
    "Simulation",
    "SmoothTest",
    "SuiteResult",
    "SurvivalExtropyTest",
    "TiesWarning",
    "TypeICensoringSampler",
    "TypeIICensoringSampler",
    "VasicekEntropyTest",
    "WassersteinTest",
    "WeibullLikelihoodRatioTest",
    "WeightedAndersonDarlingTest",
    "WeightedKSTest",
    "WeightedWassersteinTest",
    "WongWongTest",
    "ZardashtTest",
    "all_tests",
    "datasets",
    "distributions",
    "lifetimes_from_dates",
    "plots",
    "required_sample_size",
    "split_follow_up",
]
