"""A forecast for a million units in 100 cohorts, beside that for a thousand.

python -m tests.benchmarks.forecasts
"""

import numpy as np
import pandas as pd

import exptests as et
from tests.benchmarks.speed import RNG, costs, main


def _first_forecasts(n, in_months, counted):
    """Each call has a newly fitted model, so that it makes its own draws."""
    ages, lives = np.resize(np.arange(1.0, 101), n), 400 * RNG.weibull(1.5, n)
    times = np.minimum(np.ceil(lives) if in_months else lives, ages)
    table, counts = pd.DataFrame({"time": times, "failed": lives <= ages}), None
    if counted:
        table, counts = table.value_counts().rename("units").reset_index(), "units"
    models = [et.LifetimeModel().fit(table, "time", "failed", counts=counts) for _ in range(5)]
    return lambda: models.pop().forecast(12)


def forecast():
    for in_months in (False, True):
        for counted in (True, False):
            many, few = (_first_forecasts(n, in_months, counted) for n in (10**6, 1000))
            form = (
                f"{'in months' if in_months else 'exact'}, {'counted' if counted else 'a row each'}"
            )
            costs(f"A million units, {form}", many, "A thousand", few, repeats=3)


if __name__ == "__main__":
    main(forecast)
