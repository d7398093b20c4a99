"""Calibrated tests of exponentiality, and of the fit of survival models."""

from exptests import datasets, distributions, plots
from exptests._data.dates import lifetimes_from_dates
from exptests._data.follow_up import split_follow_up
from exptests._data.sample import Sample
from exptests._estimators.check_each import check_each
from exptests._estimators.competing_causes import CompetingCauses
from exptests._estimators.cox_snell import CoxSnellAdapter, CoxSnellResiduals
from exptests._estimators.lifetime_model import LifetimeModel
from exptests._estimators.model_check import ModelCheck
from exptests._estimators.model_comparison import ModelComparison
from exptests._estimators.prediction_check import PredictionCheck, calibration_score
from exptests._estimators.process_check import ProcessCheck
from exptests._exceptions import CalibrationWarning, ExpTestsWarning, FitError, TiesWarning
from exptests._models.process.rescaling import rescale_events
from exptests._power.power_result import PowerResult
from exptests._power.study import PowerStudy, required_sample_size
from exptests._pvalues.joint_test import Finding
from exptests._report.comparison_result import ModelComparisonResult
from exptests._report.gof_result import GoFResult, SuiteResult
from exptests._report.model_result import ModelCheckResult
from exptests._resampling.bootstrappers import (
    Bootstrapper,
    ParametricBootstrap,
    SequentialBootstrap,
)
from exptests._resampling.samplers import (
    ExponentialSampler,
    NullSampler,
    RandomCensoringSampler,
    TypeICensoringSampler,
    TypeIICensoringSampler,
)
from exptests._resampling.simulation import Simulation
from exptests._statistics.averaged_likelihood import HazardShapeTest
from exptests._statistics.base import GoFTest
from exptests._statistics.edf import (
    AndersonDarlingTest,
    CramerVonMisesTest,
    FinkelsteinSchaferTest,
    FroziniTest,
    KimberMichaelTest,
    KolmogorovSmirnovTest,
    WeightedAndersonDarlingTest,
    WeightedKSTest,
)
from exptests._statistics.entropy import BaratpourRadTest, CorreaEntropyTest, VasicekEntropyTest
from exptests._statistics.integral_transforms import (
    BaringhausHenzeTest,
    EppsPulleyTest,
    HenzeMeintanisLaplaceTest,
    HenzeMeintanisTest,
    HenzeTest,
)
from exptests._statistics.likelihood_ratio import (
    CoxOakesTest,
    SmoothTest,
    WeibullLikelihoodRatioTest,
)
from exptests._statistics.linear import GiniTest, KocharTest, LorenzTest, SurvivalExtropyTest
from exptests._statistics.moments import (
    AtkinsonTest,
    MoranTest,
    PietraTest,
    ShapiroWilkTest,
    ShiftedShapiroWilkTest,
    ZardashtTest,
)
from exptests._statistics.omnibus import OmnibusTest
from exptests._statistics.quantiles import (
    DeWetVenterTest,
    HegazyGreenTest,
    WassersteinTest,
    WeightedWassersteinTest,
    WongWongTest,
)
from exptests._statistics.residual_life import (
    ConditionalMomentKernelTest,
    ConditionalMomentTest,
    KlarTest,
    MeanResidualLifeCvMTest,
    MeanResidualLifeKSTest,
)
from exptests._statistics.spacings import EpsteinTest, GnedenkoTest, HarrisTest, PatwardhanTest
from exptests._statistics.suite import GoFSuite, all_tests
from exptests._statistics.u_statistics import (
    AhsanullahTest,
    DeshpandeTest,
    HollanderProschanTest,
    RossbergTest,
)

__version__ = "0.4.0"

__all__ = [
    "AhsanullahTest",
    "AndersonDarlingTest",
    "AtkinsonTest",
    "BaratpourRadTest",
    "BaringhausHenzeTest",
    "Bootstrapper",
    "CalibrationWarning",
    "CompetingCauses",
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
    "Finding",
    "FinkelsteinSchaferTest",
    "FitError",
    "FroziniTest",
    "GiniTest",
    "GnedenkoTest",
    "GoFResult",
    "GoFSuite",
    "GoFTest",
    "HarrisTest",
    "HazardShapeTest",
    "HegazyGreenTest",
    "HenzeMeintanisLaplaceTest",
    "HenzeMeintanisTest",
    "HenzeTest",
    "HollanderProschanTest",
    "KimberMichaelTest",
    "KlarTest",
    "KocharTest",
    "KolmogorovSmirnovTest",
    "LifetimeModel",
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
    "PredictionCheck",
    "ProcessCheck",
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
    "calibration_score",
    "check_each",
    "datasets",
    "distributions",
    "lifetimes_from_dates",
    "plots",
    "required_sample_size",
    "rescale_events",
    "split_follow_up",
]
