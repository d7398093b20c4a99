"""Tests, the adapter and the transformer inside scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.utils import estimator_html_repr

import exptests as et
from tests import designs
from tests.helpers import quick, structured


@pytest.fixture
def data(rng):
    return designs.regression(rng, 60, "weibull", fraction=0.3, late=True)


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


def adapter():
    return et.CoxSnellAdapter(et.OmnibusTest(**quick(99)))


@pytest.mark.parametrize("test_class", [et.OmnibusTest, et.GoFSuite])
@pytest.mark.parametrize("as_structured", [False, True])
def test_a_test_as_the_last_step(test_class, as_structured, data, routing):
    times, events = data["times"], data["events"]
    y = structured(times, events) if as_structured else events
    pipeline = make_pipeline(FunctionTransformer(np.square), test_class(**quick(99)))
    expected = test_class(**quick(99)).fit(times**2, events).result_
    assert pipeline.fit(times[:, None], y)[-1].result_.to_dict() == expected.to_dict()


def test_the_adapter_as_the_last_step(data, routing):
    y = structured(data["times"], data["events"])
    found = make_pipeline(StandardScaler(), adapter()).fit(data["X"], y)[-1]
    expected = adapter().fit(data["X"], data["times"], data["events"])
    np.testing.assert_allclose(found.residuals_, expected.residuals_)
    assert found.result_.pvalue == expected.result_.pvalue


def test_events_and_entry_as_fit_parameters(data, routing):
    step, extra = adapter(), {name: data[name] for name in ("events", "entry")}
    if routing:
        step.set_fit_request(events=True, entry=True)
    else:
        extra = {f"coxsnelladapter__{name}": value for name, value in extra.items()}
    found = make_pipeline(StandardScaler(), step).fit(data["X"], data["times"], **extra)[-1]
    assert found.result_.pvalue == adapter().fit(**data).result_.pvalue


def test_entry_reaches_a_test(data, routing):
    test = et.GiniTest().set_fit_request(entry=True) if routing else et.GiniTest()
    extra = {"entry" if routing else "ginitest__entry": data["entry"]}
    found = make_pipeline(test).fit(data["times"], data["events"], **extra)[-1]
    assert "delayed entry" in found.result_.method


def test_events_in_place_of_times_are_refused(data):
    for y in (data["events"], data["events"].astype(int)):
        with pytest.raises(ValueError, match=r"booleans|looks like the events"):
            make_pipeline(StandardScaler(), adapter()).fit(data["X"], y)


def test_sparse_output_of_an_encoder(data):
    groups = np.resize(["a", "b", "c"], (60, 1))
    pipeline = make_pipeline(OneHotEncoder(drop="first"), adapter()).fit(groups, data["times"])
    expected = adapter().fit(groups, data["times"])
    np.testing.assert_allclose(pipeline[-1].residuals_, expected.residuals_)


def test_clone_nested_parameters_and_html(data):
    pipeline = make_pipeline(StandardScaler(), et.CoxSnellAdapter(formula="x0 + I(x1<1)"))
    pipeline.set_params(coxsnelladapter__test__bootstrapper__n_resamples=59)
    copy = clone(pipeline).fit(data["X"], data["times"])
    assert copy[-1].result_.null_distribution.size == 59
    assert not hasattr(pipeline[-1], "result_")
    for view in map(estimator_html_repr, (pipeline, copy)):
        assert "HazardShapeTest" in view
        assert "x1<1" not in view


@pytest.mark.parametrize("model", ["weibull", "lognormal", "cox"])
def test_the_transformer_gives_the_adapters_residuals(model, data):
    df = pd.DataFrame(data["X"], index=np.arange(60)[::-1]).assign(
        time=data["times"], dead=data["events"], group=np.resize(["a", "b", "c"], 60)
    )
    transformer = et.CoxSnellResiduals(model=model)
    residuals = transformer.fit_transform(df, "time", "dead")
    expected = adapter().set_params(model=model).fit(df, "time", "dead")
    np.testing.assert_allclose(residuals.cox_snell_residual, expected.residuals_)
    pd.testing.assert_series_equal(residuals.event, df.dead, check_names=False)
    pd.testing.assert_frame_equal(transformer.transform(df.iloc[:5]), residuals.iloc[:5])
    with pytest.raises(ValueError, match="level 'z'"):
        transformer.transform(df.assign(group="z"))


def test_the_transformer_takes_any_new_rows(data):
    transformer = et.CoxSnellResiduals().fit(**data)
    residuals = transformer.transform(**data)
    assert (residuals.entry < residuals.cox_snell_residual).all()
    survivors = {name: values[~data["events"]] for name, values in data.items()}
    np.testing.assert_array_equal(transformer.transform(**survivors), residuals[~data["events"]])


def test_a_plain_test_on_residuals_is_steered_to_the_adapter(data, routing):
    y = structured(data["times"], data["events"])
    pick = make_column_transformer(("passthrough", [0])).set_output(transform="pandas")
    for middle in ([], [pick]):
        with pytest.raises(ValueError, match="use CoxSnellAdapter"):
            make_pipeline(et.CoxSnellResiduals(), *middle, et.OmnibusTest()).fit(data["X"], y)
