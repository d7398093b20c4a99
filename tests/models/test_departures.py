"""The size of a fault."""

import numpy as np
import pytest

import exptests as et
from tests import model_designs as designs
from tests.helpers import model_check
from tests.studies.hard_designs import DEPARTURES, departure_ratio, with_departure


@pytest.mark.parametrize(
    ("model", "marked", "name"),
    [
        (model, marked, name)
        for model, marked in [("cox", None), ("cox", "months"), ("weibull", "weights")]
        for name in DEPARTURES
        if (model, name) != ("cox", "distribution")
    ]
    + [("weibull", None, "distribution")],
)
def test_it_is_near_the_true_error_of_the_log_hazard(model, marked, name, rng):
    assert departure_ratio(rng, model, name, 0.2, 20_000, marked) == pytest.approx(1, abs=0.3)


def test_clusters_do_not_inflate_it(rng):
    def draw():
        data = designs.clustered(rng, 60, (50, 50), "cox", "stable")
        return model_check(1, model="cox").fit(**data).result_.table.departure

    # A chi-square is under its mean more often than not.
    assert np.mean([draw() == 0 for _ in range(20)]) > 0.5


@pytest.mark.parametrize(("n", "size", "small"), [(150_000, 0.02, True), (3000, 0.3, False)])
def test_the_finding_quotes_it_and_the_summary_says_when_it_is_small(n, size, small, rng):
    data = with_departure(rng, n, "shape", size)[0]
    result = model_check(99, model="cox", checks=designs.PH).fit(**data).result_
    departure = result.table.departure[0]
    assert result.reject()
    assert result.findings[0].splitlines()[0].endswith(f"off by about {departure:.{int(small)}%}.")
    assert ("Every departure found is under 5%" in " ".join(result.summary().split())) == small
    assert result.to_dict()["table"][0]["departure"] == departure


def test_a_rejection_of_a_small_sample_is_never_called_small():
    # The smooth score sees nothing of lives that come in near pairs, which a test of gaps does.
    times = np.repeat(-np.log(1 - (np.arange(40) + 0.5) / 40), 2) + np.arange(80) * 1e-6
    result = model_check(99, test=et.EpsteinTest()).fit(None, times).result_
    assert result.reject()
    assert result.table.departure[0] < 0.05
    assert "under 5%" not in " ".join(result.summary().split())
