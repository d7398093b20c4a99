import pytest

import exptests as et
from tests.helpers import quick


@pytest.fixture
def check():
    """A quick, seeded check, with any further parameters."""
    return lambda model="constant", n_resamples=199, **options: et.ProcessCheck(
        model, **quick(n_resamples) | options
    )
