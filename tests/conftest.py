import os
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from matplotlib import pyplot

from exptests._distributions.registry import DISTRIBUTIONS

# For pytest's workers, which start after this. One runs on every core already.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Data and values that came from R packages, which this repository may not hold.
OUTSIDE = Path(__file__).parents[2] / "shared" / "outside"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def x(rng):
    return rng.exponential(size=40)


@pytest.fixture
def outside():
    if not OUTSIDE.is_dir():
        pytest.skip("the reference data from R packages is not beside this checkout")
    return lambda name: pd.read_csv(OUTSIDE / f"{name}.csv")


@pytest.fixture
def few_band_draws(monkeypatch):
    """The envelope is exact for any number of draws."""
    monkeypatch.setattr("exptests._checks.model.curves.affordable_draws", lambda *_: 39)
    yield
    pyplot.close("all")


@pytest.fixture
def own_registry():
    """Forget any distribution that the test registers."""
    with mock.patch.dict(DISTRIBUTIONS):
        yield DISTRIBUTIONS


@pytest.fixture
def as_in_an_entry_point():
    """For a test that calls private code directly. A public call must raise no such warning."""
    with np.errstate(all="ignore"):
        yield
