"""The further distributions, beside SurPyval, which must be installed for this alone.

python -m tests.benchmarks.further [refits comparison]
"""

import warnings

import surpyval

import exptests as et
from tests import further_designs as designs
from tests.benchmarks.speed import RNG, SEEDS, faster, main
from tests.bound_designs import fitted

N_REFITS = 300
PEERS = {
    "gengamma": lambda x, c: surpyval.GeneralizedGamma.fit(x, c),
    "spline-2": lambda x, c: surpyval.RoystonParmar.fit(x, c, df=3),
    "weibull-threshold": lambda x, c: surpyval.Weibull.fit(x, c, offset=True),
    "exponential-threshold": lambda x, c: surpyval.Exponential.fit(x, c, offset=True),
    "weibull-cure": lambda x, c: surpyval.Weibull.fit(x, c, lfp=True),
    "lognormal-cure": lambda x, c: surpyval.LogNormal.fit(x, c, lfp=True),
    "weibull-mixture": lambda x, c: surpyval.MixtureModel(surpyval.Weibull, 2).fit(x, c),
}


def sample(model):
    data = designs.half_censored(RNG, designs.TRUTH[model], 200)
    return data, (data["times"], 1 - data["events"])


def refits():
    """Our time includes the drawing of each resample."""
    for model, peer in PEERS.items():
        data, theirs = sample(model)
        source = fitted(model, **data).source
        faster(
            f'{N_REFITS} refits of `"{model}"`, n = 200',
            lambda source=source: source.draw(N_REFITS, RNG),
            "As many of SurPyval's fits",
            lambda peer=peer, theirs=theirs: peer(*theirs),
            factor=N_REFITS,
            repeats=5,
        )


def comparison():
    for name, model in (
        ("Weibull", "spline-1"),
        ("cure", "weibull-cure"),
        ("mixture", "weibull-mixture"),
    ):
        data, theirs = sample(model)
        faster(
            f'`ModelComparison("all")`, n = 200, {name} data',
            lambda data=data: et.ModelComparison("all", random_state=next(SEEDS)).fit(None, **data),
            "SurPyval's `diagnose()` of one Weibull",
            lambda theirs=theirs: surpyval.Weibull.fit(*theirs).diagnose(),
            repeats=3,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(refits, comparison)
