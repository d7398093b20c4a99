"""The outcome of a power study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from exptests import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class PowerResult:
    """The outcome of `PowerStudy.run`.

    Attributes
    ----------
    table : DataFrame
        Columns ``test``, ``alternative``, ``n``, then ``censoring`` and ``censored_fraction`` if
        there was censoring, ``power`` and ``stderr``. The standard error is the binomial one,
        √(power (1 - power) / replications); it leaves out that of the critical values.
    alpha : float
        The level of the tests.

    Examples
    --------
    >>> rows = [("A", "W", 20, 0.8), ("B", "W", 20, 0.4), ("A", "G", 20, 0.3), ("B", "G", 20, 0.4)]
    >>> table = pd.DataFrame(rows, columns=["test", "alternative", "n", "power"])
    >>> PowerResult(table, 0.05).stability().round(2).to_dict()
    {'A': 0.75, 'B': 0.5}
    """

    table: pd.DataFrame
    alpha: float

    def stability(self) -> pd.Series:
        """Each test's worst ratio, over all cells, of its power to the best test's.

        This is the measure of Frostig and Benjamini (2022), as used by Wyłupek (2024).
        """
        cell = [name for name in self.table if name not in ("test", "power", "stderr")]
        best = self.table.groupby(cell, sort=False).power.transform("max")
        ratios = (self.table.power / best).where(best > 0, 1.0)
        return ratios.groupby(self.table.test, sort=False).min().rename("stability")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the power curves; see `exptests.plots.plot_power`."""
        return plots.plot_power(self, ax=ax)

    def __repr__(self) -> str:
        return f"PowerResult({self.table.test.nunique()} tests, {len(self.table)} rows)"

    def _repr_html_(self) -> str:
        return str(self.table.to_html(index=False, escape=True, max_rows=60))
