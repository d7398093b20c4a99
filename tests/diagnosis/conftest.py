import pytest
from matplotlib import pyplot


@pytest.fixture
def few_band_draws(monkeypatch):
    """The envelope is exact for any number of draws."""
    monkeypatch.setattr("exptests._diagnosis.curves.affordable_draws", lambda width: 39)
    yield
    pyplot.close("all")
