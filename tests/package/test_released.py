"""A program written against a release keeps working, and gets the same statistics."""

import ast
import json
import re

import pytest

import exptests as et
from tests.helpers import ROOT
from tests.released import record

RELEASES = {path.stem: json.loads(path.read_text()) for path in record.FOLDER.glob("*.json")}


def recorded(part):
    return [
        pytest.param(key, value, id=f"{version} {key}")
        for version, release in sorted(RELEASES.items())
        for key, value in release[part].items()
    ]


def parameters(signature):
    """The names that can be given by position, and each name's default (None if it has none)."""
    given = ast.parse(f"def f{signature}: ...").body[0].args
    positional = [argument.arg for argument in given.posonlyargs + given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults + given.kw_defaults
    names = positional + [argument.arg for argument in given.kwonlyargs]
    values = {name: d and ast.unparse(d) for name, d in zip(names, defaults, strict=True)}
    return positional, values | ({"**": "{}"} if given.kwarg else {})


def still_works(old, new):
    (old_order, old_defaults), (new_order, new_defaults) = parameters(old), parameters(new)
    return (
        new_order[: len(old_order)] == old_order
        and all(k in new_defaults and v in (None, new_defaults[k]) for k, v in old_defaults.items())
        and all(k in old_defaults or v is not None for k, v in new_defaults.items())
    )


@pytest.mark.parametrize(
    ("new", "works"),
    [
        ("(a, b=1, d=3, *, c=2, e=4)", True),
        ("(a=0, b=1, c=2)", True),
        ("(a, d=3, b=1, *, c=2)", False),
        ("(a, *, b=1, c=2)", False),
        ("(a, b=0, *, c=2)", False),
        ("(a, b=1)", False),
        ("(a, b=1, *, c=2, d)", False),
    ],
)
def test_the_comparison_of_signatures(new, works):
    assert still_works("(a, b=1, *, c=2)", new) == works


def with_new_defaults(signature, changes):
    """The old signature, with each default changed as a row of Upgrading's table says."""
    for name, old, new in changes:
        signature = re.sub(rf"\b{name}={re.escape(old)}(?=[,)])", f"{name}={new}", signature)
    return signature


def changed_defaults(version):
    """Each (parameter, old default, new default) that Upgrading names after this release."""
    page = (ROOT / "docs" / "upgrading.md").read_text(encoding="utf-8").replace('"', "'")
    sections = re.findall(r"^## From (\d+)\.(\d+) to (.*?)(?=^## |\Z)", page, re.M | re.S)
    since = tuple(map(int, version.split(".")[:2]))
    later = [text for *start, text in sections[::-1] if tuple(map(int, start)) >= since]
    return re.findall(r"^\| `(\w+)` \| `(.+?)` \| `(.+?)` \|", "".join(later), re.M)


def test_only_a_change_that_upgrading_names_is_allowed():
    old = with_new_defaults("(a, b=None, *, rounding='nearest')", changed_defaults("0.3.0"))
    assert still_works(old, "(a, b=None, *, rounding='auto')")
    assert not still_works(old, "(a, b=None, *, rounding='up')")
    assert not still_works(old, "(a, b='auto', *, rounding='auto')")
    assert changed_defaults(et.__version__) == []


@pytest.mark.parametrize("version", sorted(RELEASES))
def test_every_name_parameter_default_and_position(version):
    now, then = record.public_names(), RELEASES[version]["names"]
    assert not then.keys() - now.keys()
    changes = changed_defaults(version)
    promised = {name: with_new_defaults(old, changes) for name, old in then.items() if old}
    assert not [name for name, old in promised.items() if not still_works(old, now[name])]


@pytest.mark.parametrize(("key", "values"), recorded("statistics"))
def test_statistics_of_complete_samples(key, values):
    name, settings = key.split(" ", 1)
    test = getattr(et, name)(**json.loads(settings))
    assert list(map(test.statistic, record.samples())) == pytest.approx(values, rel=1e-7)


def test_models_on_complete_data():
    now = record.model_results()
    for release in RELEASES.values():
        for model, values in release["models"].items():
            assert now[model] == pytest.approx(values, rel=1e-7)


@pytest.mark.parametrize(("name", "stored"), recorded("stored"))
def test_stored_results_keep_their_keys_and_meaning(name, stored):
    now = record.stored_results()[name]
    for key, value in stored.items():
        # The method is prose, which may be reworded.
        assert (
            type(now[key]) is type(value) if key == "method" else now[key] == pytest.approx(value)
        )


def test_fitted_attributes_and_warning_classes():
    test = et.GiniTest(bootstrapper=et.ParametricBootstrap(19))
    data = et.datasets.load_ph_weibull()
    estimates = ["coef_", "shape_", "scale_"]
    for fitted, names in [
        (et.CoxSnellAdapter(test), ["result_", "test_", "residuals_", "events_", "model_"]),
        (et.CoxSnellResiduals(), []),
    ]:
        fitted.fit(data, "time")
        assert [name for name in names + estimates if not hasattr(fitted, name)] == []
    assert issubclass(et.ExpTestsWarning, UserWarning)
    assert issubclass(et.TiesWarning, et.ExpTestsWarning)
    assert issubclass(et.CalibrationWarning, et.ExpTestsWarning)
