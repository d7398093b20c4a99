"""From a table of warranty returns to a verdict: is the rate constant, and what fits?

The table is simulated. It has a row for each month's sales, and a column for each month in service.
"""

from pathlib import Path

import pandas as pd

from exptests import HazardShapeTest, ModelComparison

sales = pd.read_csv(Path(__file__).with_name("warranty.csv"), index_col="sold")
returns = sales.drop(columns="units").rename(columns=int)

# One row for each count: the returns in each month of service, and the units still working.
failed = returns.melt(var_name="month", value_name="units").dropna().assign(failed=True)
working = {"month": returns.count(axis=1), "units": sales.units - returns.sum(axis=1)}
table = pd.concat([failed, pd.DataFrame(working).assign(failed=False)], ignore_index=True)

# A return "in month 3" is rounded up, and survivors were working at their last month's end.
months = {"rounding": "up", "censored_times": "exact", "random_state": 0}
constant = HazardShapeTest(**months).fit(table.month, table.failed, counts=table.units).result_
print(constant.summary())

comparison = ModelComparison(**months).fit(table, "month", "failed", counts="units")
print(comparison.summary())
