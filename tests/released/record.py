"""Record what a release promises: its public names, their signatures, and its statistics.

python -m tests.released.record

Run it on the release's commit. It writes <version>.json beside this file, never to be edited.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator

import exptests as et

FOLDER = Path(__file__).parent
# Each is tried on every test that has the parameter.
SETTINGS = [{"a": 0.5}, {"a": "auto"}, {"m": 2}, {"r": 2}, {"p": 0.3}, {"b": 0.6}, {"power": 2}]
SETTINGS += [{"max_order": 3}, {"bandwidth": 0.4}]


def samples():
    """Complete and unrounded, and made without a random generator, whose stream may change."""
    laws = {7: stats.weibull_min(1.5), 40: stats.lognorm(1.2, scale=300), 600: stats.gamma(0.9)}
    return [law.ppf(np.arange(1, n + 1) ** 2 * np.sqrt(2) % 1) for n, law in laws.items()]


def signature(function):
    """Each public parameter, as `name` or `name=default`, with `*` before the keyword-only ones."""
    parameters = inspect.signature(function).parameters.values()
    public = [p for p in parameters if p.name != "self" and not p.name.startswith("_")]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in public]))


def members(kind):
    """The public members of a class, apart from those that scikit-learn supplies."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("exptests")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    if issubclass(kind, BaseEstimator):
        names -= set(inspect.signature(kind).parameters)
    return sorted(n for n in names if not n.startswith("_") and not n.endswith("_request"))


def public_names(module=et, prefix=""):
    """From each dotted name to its signature, or to None if it is not called."""
    found = {}
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            found |= public_names(value, f"{name}.")
        elif isinstance(value, stats.rv_continuous):
            found[prefix + name] = f"({value.shapes})"
        elif inspect.isclass(value) and issubclass(value, Exception):
            found[prefix + name] = None
        else:
            found[prefix + name] = signature(value)
            for member in members(value) if inspect.isclass(value) else []:
                part = getattr(value, member, None)
                found[f"{name}.{member}"] = signature(part) if inspect.isroutine(part) else None
    return found


def statistics():
    rows = []
    for kind in [*et.all_tests(), et.OmnibusTest]:
        for settings in [{}, *(s for s in SETTINGS if s.keys() <= kind().get_params().keys())]:
            rows.append([kind.__name__, settings, list(map(kind(**settings).statistic, samples()))])
    return rows


def model_results():
    """The statistic and the estimates of each model, on complete data."""
    data, rows = et.datasets.load_ph_lognormal(), {}
    for model in ("weibull", "exponential", "lognormal", "loglogistic", "cox"):
        test = et.OmnibusTest(bootstrapper=et.ParametricBootstrap(19), random_state=0)
        check = et.CoxSnellAdapter(test, model=model).fit(data, "time")
        baseline = [] if model == "cox" else [check.shape_, check.scale_]
        rows[model] = [check.result_.statistic, *check.coef_, *baseline]
    return rows


def stored_results():
    """Results as users store them. Of the simulated one, only the keys are kept."""
    stored = {}
    for test in (et.GiniTest(), et.GoFSuite([et.GiniTest()], random_state=0)):
        stored[type(test).__name__] = test.fit(samples()[0]).result_.to_dict()
    stored["GoFSuite"] = dict.fromkeys(stored["GoFSuite"])
    return stored


def main():
    parts = {
        "names": public_names(),
        "statistics": {f"{name} {json.dumps(s)}": values for name, s, values in statistics()},
        "models": model_results(),
        "stored": stored_results(),
    }
    blocks = [
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for title, part in parts.items()
    ]
    (FOLDER / f"{et.__version__}.json").write_text("{" + ",\n".join(blocks) + "}\n")


if __name__ == "__main__":
    main()
