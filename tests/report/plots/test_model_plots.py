"""What a model check's plots draw, and whether their bands cover."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

import exptests as et
from exptests import plots
from tests import model_designs as designs
from tests.helpers import MONTHS, model_check, monte_carlo_error

pytestmark = pytest.mark.usefixtures("few_band_draws")
PLOTS = [
    (plots.plot_effect_over_time, ["x0"]),
    (plots.plot_effect_by_covariate, ["x0"]),
    (plots.plot_residuals_over_time, ["x0"]),
    (plots.plot_residuals_by_covariate, ["x0"]),
    (plots.plot_residuals_by_covariate, ["x1:x0"]),
    (plots.plot_residuals_by_predictor, []),
]


@pytest.mark.parametrize("model", ["cox", "weibull", "lognormal"])
def test_each_plot_draws_on_its_ax_with_labels(model, rng):
    data = designs.inspected(rng, 80, model, 0.3)
    data = data if model == "lognormal" else designs.true_model(rng, 60, model)
    check = model_check(model=model).fit(**data)
    for (plot, arguments), ax in zip(PLOTS, Figure().subplots(6), strict=True):
        assert plot(check, *arguments, ax=ax) is ax
        assert all([ax.get_xlabel(), ax.get_ylabel(), ax.get_title()])
        assert np.isfinite(ax.dataLim.extents).all()
        assert "95% simultaneous band" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_worst_finding_is_drawn_first(rng):
    data = designs.faulty(rng, 600, "square")
    data["X"] = data["X"].rename(columns={"a": "$a_$"})
    figure = model_check(99).fit(**data).plot()
    figure.canvas.draw()
    titles = [ax.get_title() for ax in figure.axes]
    assert (len(titles), titles[0]) == (6, "Effect of $a_$\nadjusted p = 0.01")
    assert sum(title.startswith("Weibull probability plot") for title in titles) == 1
    titles = [title for title in titles if not title.startswith("Weibull")]
    pvalues = [float(title.split("= ")[1]) for title in titles]
    assert pvalues == sorted(pvalues)


@pytest.mark.parametrize("model", ["cox", "weibull"])
@pytest.mark.parametrize(
    ("fault", "truth"),
    [("square", lambda a: 0.5 * a + 0.3 * a**2), ("logarithm", lambda a: 0.8 * np.log(a))],
)
def test_the_shape_of_an_effect_is_the_true_one(fault, truth, model, rng):
    check = model_check(model=model).fit(**designs.faulty(rng, 2000, fault))
    line, curve = plots.plot_effect_by_covariate(check, "a").lines
    a = curve.get_xdata()
    assert np.polyfit(a, line.get_ydata(), 1)[0] == pytest.approx(check.coef_["a"])
    of_curve, of_line = (np.std(drawn.get_ydata() - truth(a)) for drawn in (curve, line))
    assert of_curve < of_line / 2.5


def test_the_shape_of_a_spline_of_few_levels_and_of_a_factor(rng):
    check = model_check(formula="ns(a, 3) + b + g").fit(**designs.faulty(rng, 300, "square"))
    assert plots.plot_effect_by_covariate(check, "a").get_title() == "Effect of a"
    with pytest.raises(ValueError, match="three or more values"):
        plots.plot_effect_by_covariate(check, "g")
    check = model_check().fit(**designs.life_test(rng, "bent", apart=2))
    curve = plots.plot_effect_by_covariate(check, "stress").lines[1]
    assert list(curve.get_xdata()) == [0, 1, 2]


def test_the_panel_of_a_table_and_of_no_covariates(rng):
    data = designs.warranty(rng, 200, "weibull")
    assert len(model_check(**MONTHS).fit(**data).plot().axes) == 6
    titles = [ax.get_title() for ax in model_check().fit(None, rng.weibull(2, 30)).plot().axes]
    assert [title.split("\n")[0] for title in titles] == [
        "Weibull probability plot",
        "Residuals over time",
    ]


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_the_effect_follows_the_truth(model, rng):
    """The log hazard ratio of g is log(2t)."""
    check = model_check(1, model=model).fit(**designs.faulty(rng, 4000, "crossing"))
    times, effect = plots.plot_effect_over_time(check, "g").lines[-1].get_data()
    middle = (times > 0.25) & (times < 1)
    np.testing.assert_allclose(effect[middle], np.log(2 * times[middle]), atol=0.25)


def test_a_parametric_models_sum_over_time_is_observed_less_expected(rng):
    data = designs.late_entry(rng, 80, "weibull")
    check = model_check().fit(**data)
    moments, found = plots.plot_residuals_over_time(check).lines[-1].get_data()
    until = moments[:, None].clip(data["entry"], data["times"]) / check.scale_
    hazards = until**check.shape_ - (data["entry"] / check.scale_) ** check.shape_
    seen = (data["times"] <= moments[:, None]) @ (1.0 * data["events"])
    expected = hazards @ np.exp(data["X"] @ check.coef_)
    np.testing.assert_allclose(found[:-1], (seen - expected)[:-1], atol=1e-8)


def inside(check, level):
    curves = check._curves_
    wanted = [
        curves.effect_over_time("x0"),
        curves.residuals_over_time("x0"),
        curves.residuals_by_covariate("x0"),
    ]
    return [
        np.all((curve.lower - 1e-9 <= curve.observed) & (curve.observed <= curve.upper + 1e-9))
        for curve in curves.with_bands([*wanted, curves.residuals_by_predictor()], level)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cox"])
def test_bands_cover_the_whole_curve(model, rng):
    check = model_check(1, model=model, checks="link", random_state=rng)
    covered = [inside(check.fit(**designs.true_model(rng, 50, model, 2)), 0.8) for _ in range(600)]
    assert np.mean(covered, axis=0) == pytest.approx([0.8] * 4, abs=monte_carlo_error(0.8, 600))
    data = designs.faulty(rng, 500, "logarithm")
    assert not any(
        inside(check.fit(**data | {"X": data["X"].rename(columns={"a": "x0"})}), 0.8)[2:]
    )


def test_bad_calls(rng):
    data = designs.true_model(rng, 60, "cox")
    data["X"]["x2"] = rng.choice(list("abc"), 60)
    check = model_check(model="cox").fit(**data)
    for call, message in [
        (lambda: plots.plot_effect_over_time(check, "age"), r"use one of \['x0', 'x1', 'x2'"),
        (lambda: plots.plot_residuals_over_time(check), "covariate is needed for the Cox model"),
        (lambda: plots.plot_residuals_by_covariate(check, "x2"), "has no order"),
        (lambda: plots.plot_residuals_by_predictor(check, level=95), "level=95 is not valid"),
        (lambda: plots.plot_qq(check), "has no distribution check"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotFittedError, match="call fit"):
        et.ModelCheck().plot()
