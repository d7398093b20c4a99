"""Follow a finding's remedy as a user would: paste its code."""

import functools
import re

import numpy as np
import pandas as pd

import exptests as et
from tests import model_designs as designs
from tests.helpers import quick


def paste(finding, n_resamples=99, **names):
    """The model check that the code gives. `names` has the user's table or arrays."""
    options = quick(n_resamples)
    names |= {"np": np, "pd": pd, "LifetimeModel": et.LifetimeModel}
    names["ModelCheck"] = functools.partial(et.ModelCheck, **options)
    _, *setup, call = map(str.strip, finding.splitlines())
    for line in setup:
        exec(line, names)
    return eval(call, names)


def follow(model, *data, rounds=25, n_resamples=99):
    """Each check in turn, from that of `model` to one that passes or has no remedy."""
    for _ in range(rounds + 1):
        check = et.ModelCheck(model, **quick(n_resamples)).fit(*data)
        yield check
        if (model := check.result_.findings[0].remedy) is None:
            return


def is_gone(row, check, alpha=0.05):
    """Whether the check no longer finds this row's fault, in its term or in one made from it."""
    table = check.result_.table
    again = table[(table.check == row.check) & (table.adjusted_pvalue <= alpha)]
    parts = [set(re.findall(r"\w+", term)) for term in again.term]
    return not any(set(re.findall(r"\w+", row.term)) <= own for own in parts)


def planted(rng, n, fault):
    """A table with one of the faults of `model_designs`."""
    data = designs.faulty(rng, n, fault)
    return data["X"].assign(days=data["times"], died=data["events"])
