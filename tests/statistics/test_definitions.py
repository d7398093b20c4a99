"""Every statistic against a literal version of its definition, and against peers."""

import numpy as np
import pytest
from scipy import stats

import exptests as et
from tests import literal
from tests.helpers import allow_discreteness, monte_carlo_error, quick

RNG = np.random.default_rng(0)
SAMPLES = {
    "exponential": np.sort(RNG.exponential(size=23)),
    "heavy": np.sort(RNG.lognormal(sigma=2, size=17)),
    "light": np.sort(RNG.weibull(3, size=14)),
    # Whole numbers, so that sums and differences tie with observations too.
    "tied": np.array([1, 2, 2, 3, 3, 3, 5, 6, 6, 8, 11, 11, 14, 25, 25, 36.0]),
}
OTHER_PARAMETERS = [
    (et.ConditionalMomentTest, {"a": 0.25}),
    (et.ConditionalMomentKernelTest, {"a": 0.25, "bandwidth": 0.05}),
    (et.BaringhausHenzeTest, {"a": 0.25}),
    (et.BaringhausHenzeTest, {"a": 20}),
    (et.HenzeMeintanisTest, {"a": 0.5}),
    (et.HenzeMeintanisLaplaceTest, {"a": 5}),
    (et.HenzeTest, {"a": 0.05}),
    (et.KlarTest, {"a": 0.1}),
    (et.KlarTest, {"a": 10}),
    (et.VasicekEntropyTest, {"m": 2}),
    (et.CorreaEntropyTest, {"m": 2}),
    (et.SmoothTest, {"max_order": 10}),
    (et.AtkinsonTest, {"p": -0.3}),
    (et.DeshpandeTest, {"b": 0.5}),
    (et.GnedenkoTest, {"r": 3}),
    (et.HarrisTest, {"r": 2}),
    (et.HegazyGreenTest, {"power": 2}),
    (et.LorenzTest, {"p": 0.25}),
]


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(
    ("kind", "parameters"), [(k, {}) for k in et.all_tests()] + OTHER_PARAMETERS
)
def test_statistic_equals_its_definition(kind, parameters, sample):
    x = SAMPLES[sample]
    if (kind, sample) == (et.EpsteinTest, "tied"):
        with pytest.raises(ValueError, match=r"tied values.*resolution"):
            kind(resolution=None).statistic(x)
        return
    expected = literal.STATISTICS[kind.__name__](x, **parameters)
    assert kind(**parameters, resolution=None).statistic(x[::-1]) == pytest.approx(
        expected, rel=1e-8, abs=1e-13
    )


PEER_FUNCTIONS = {
    "ahsanullah": et.AhsanullahTest(),
    "atkinson": et.AtkinsonTest(),
    "co": et.CoxOakesTest(),
    "cvm": et.CramerVonMisesTest(),
    "deshpande": et.DeshpandeTest(),
    "ep": et.EppsPulleyTest(),
    "epstein": et.EpsteinTest(),
    "frozini": et.FroziniTest(),
    "gini": et.GiniTest(),
    "gnedenko": et.GnedenkoTest(),
    "harris": et.HarrisTest(),
    "hegazy1": et.HegazyGreenTest(),
    "hegazy2": et.HegazyGreenTest(power=2),
    "hollander": et.HollanderProschanTest(),
    "kimber": et.KimberMichaelTest(),
    "kochar": et.KocharTest(),
    "ks": et.KolmogorovSmirnovTest(),
    "lorenz": et.LorenzTest(),
    "moran": et.MoranTest(),
    "pietra": et.PietraTest(),
    "rossberg": et.RossbergTest(),
    "shapiro": et.ShiftedShapiroWilkTest(),
    "ww": et.WongWongTest(),
}


def test_statistics_equal_those_of_exptest_in_r(outside):
    x = outside("peer_sample").time
    ours = {f"{name}.exp.test": test.statistic(x) for name, test in PEER_FUNCTIONS.items()}
    ours["we.exp.test"] = (len(x) - 1) / len(x) ** 2 / et.ShapiroWilkTest().statistic(x)
    theirs = outside("peer_values").set_index("function").statistic.to_dict()
    assert ours == pytest.approx(theirs, rel=1e-8)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (et.KolmogorovSmirnovTest, "ks"),
        (et.CramerVonMisesTest, "cvm"),
        (et.AndersonDarlingTest, "ad"),
    ],
)
@pytest.mark.parametrize("sample", ["exponential", "tied"])
@pytest.mark.filterwarnings("ignore::exptests.TiesWarning")
def test_agrees_with_scipy(kind, name, sample):
    x = SAMPLES[sample]
    # The seed goes by a name that SciPy accepts in all the versions we support.
    peer = stats.goodness_of_fit(
        stats.expon, x, known_params={"loc": 0}, statistic=name, random_state=0
    )
    result = kind(resolution=None, random_state=0).fit(x).result_
    assert result.statistic == pytest.approx(peer.statistic, rel=1e-10)
    assert result.pvalue == pytest.approx(
        peer.pvalue, abs=monte_carlo_error(peer.pvalue, 9999, 9999)
    )


@allow_discreteness
def test_weighted_ks_keeps_its_signed_process():
    result = et.WeightedKSTest(**quick()).fit(SAMPLES["light"]).result_
    np.testing.assert_allclose(result.process, literal.standardised_process(SAMPLES["light"]))
    assert result.process[:4].max() < 0 < result.process[-2]  # Too few early failures.


def test_correa_window_follows_the_papers_tables():
    x = SAMPLES["exponential"]
    for n, m in [(5, 2), (10, 4), (15, 5)]:
        assert et.CorreaEntropyTest().statistic(x[:n]) == pytest.approx(literal.correa(x[:n], m))


def test_kernel_test_survives_an_interquartile_range_of_zero():
    x = np.array([1.0, *[4.0] * 9, 9.0])
    bandwidth = 0.9 * (x / x.mean()).std(ddof=1) * 11**-0.2
    expected = literal.conditional_moment_kernel(x, bandwidth=bandwidth)
    assert et.ConditionalMomentKernelTest(resolution=None).statistic(x) == pytest.approx(expected)
