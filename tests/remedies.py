"""Follow a finding's remedy as a user would: paste its code."""

import functools
import re

import numpy as np
import pandas as pd

import exptests as et
from tests import model_designs as designs
from tests.helpers import quick


def paste(finding, n_resamples=99, **names):
    """The model checks that the code gives. `names` has the user's table or arrays."""
    options = quick(n_resamples)
    names |= {"np": np, "pd": pd, "split_follow_up": et.split_follow_up}
    for estimator in (et.ModelCheck, et.ModelComparison):
        names[estimator.__name__] = functools.partial(estimator, **options)
    checks = []
    for line in map(str.strip, finding.splitlines()[1:]):
        if line.startswith("Model"):
            value = eval(line, names)
            checks.append(value.checks_[value.result_.best] if hasattr(value, "checks_") else value)
        else:
            exec(line, names)
    checks += names.get("checks", {}).values()
    assert checks, f"no code in: {finding}"
    return checks


def is_gone(row, checks, alpha=0.05):
    """Whether no check finds this row's fault again, in its term or in one that is made from it."""
    for check in checks:
        table = check.result_.table
        again = table[(table.check == row.check) & (table.adjusted_pvalue <= alpha / len(checks))]
        parts = [set(re.findall(r"\w+", term)) for term in again.term]
        if any(set(re.findall(r"\w+", row.term)) <= own for own in parts):
            return False
    return True


def planted(rng, n, fault):
    """A table with one of the faults of `model_designs`."""
    data = designs.faulty(rng, n, fault)
    return data["X"].assign(days=data["times"], died=data["events"])
