"""The names in the papers' tables (the files in published/), as objects."""

import math
import re
from pathlib import Path

import pandas as pd
from scipy import stats

import exptests as et
from exptests import distributions

TESTS = {
    "S": et.ConditionalMomentTest,
    "T": et.ConditionalMomentKernelTest,
    "KS": et.KolmogorovSmirnovTest,
    "CM": et.CramerVonMisesTest,
    "W2": et.CramerVonMisesTest,
    "KSbar": et.MeanResidualLifeKSTest,
    "CMbar": et.MeanResidualLifeCvMTest,
    "EP": et.EppsPulleyTest,
    "WKS": et.WeightedKSTest,
    "AD*": et.WeightedAndersonDarlingTest,
    "G": et.GiniTest,
    "SW": et.ShapiroWilkTest,
    "CO": et.CoxOakesTest,
    "GW": et.VasicekEntropyTest,
    "B": et.BaringhausHenzeTest,
    "BH": et.BaringhausHenzeTest,
    "H": et.HenzeMeintanisTest,
    "HM": et.HenzeMeintanisTest,
    "L": et.HenzeMeintanisLaplaceTest,
    "dWV": et.DeWetVenterTest,
    "Wd": et.WassersteinTest,
    "CdW": et.WeightedWassersteinTest,
    "WS": et.SmoothTest,
    "NDSE": lambda **options: et.SurvivalExtropyTest(alternative="increasing", **options),
    "C_n": et.ZardashtTest,
    "T_n": et.BaratpourRadTest,
    "S*": et.FinkelsteinSchaferTest,
    "KLC": et.CorreaEntropyTest,
}

ALTERNATIVES = {
    "Exp": lambda rate: stats.expon(scale=1 / rate),
    "W": stats.weibull_min,
    "Gamma": stats.gamma,
    "LN": stats.lognorm,
    "LNmu": lambda mean: stats.lognorm(math.sqrt(2 / 3 * (math.log(2) - mean))),
    "Chi2": stats.chi2,
    "Beta": stats.beta,
    "PW": lambda theta: stats.powerlaw(1 / theta),
    "LFR": distributions.linear_failure_rate,
    "EL": distributions.exponential_logarithmic,
    "EG": distributions.exponential_geometric,
    "Cos": distributions.cosine_hazard,
}


def table(name, **options):
    return pd.read_csv(Path(__file__).with_name("published") / f"{name}.csv", **options)


def make_test(name, **options):
    """'KS', or 'S_0.25' for S with a = 0.25."""
    if name in TESTS:
        return TESTS[name](**options)
    family, a = name.split("_")
    return TESTS[family](a=float(a), **options)


def make_alternative(name):
    """'W(1.5)' or 'Beta(1,1.5)'."""
    family, arguments = re.fullmatch(r"(\w+)\((.*)\)", name).groups()
    return ALTERNATIVES[family](*map(float, arguments.split(",")))
