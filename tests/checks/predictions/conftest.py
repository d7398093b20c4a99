import numpy as np
import pytest

import exptests as et
from tests.helpers import LOCAL_CHECKS, quick
from tests.prediction_designs import Design, curves


def units(n=300, seed=0, **options):
    return Design(n, **options).draw(np.random.default_rng(seed))


def checked(df, model=None, **options):
    check = et.PredictionCheck(curves() if model is None else model, **quick() | options)
    return check.fit(df, "time", "event", entry="entry" if "entry" in df else None)


def statistics(check):
    return (
        check.result_.table.loc[lambda rows: ~rows.check.isin(LOCAL_CHECKS)]
        .set_index(["check", "term"])
        .statistic.sort_index()
    )


def estimates(check):
    return check.result_.estimates.set_index("parameter")


@pytest.fixture(scope="module")
def df():
    return units()
