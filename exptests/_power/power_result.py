"""The result of a power study, and the plot of its power curves."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from exptests._report.plots.style import PALETTE, axes, legend_as_typed, name_axes
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^Dv"
_LINE_STYLES = ("-", "--", ":", "-.")
# The table's other columns say which cell of the study a row belongs to.
_TEST_COLUMNS = ("test", "power", "stderr")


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

    @entry_point
    def stability(self) -> pd.Series:
        """Each test's worst ratio, over all cells, of its power to the best test's.

        This is the measure of Frostig and Benjamini (2022), as used by Wyłupek (2024).
        """
        cell_columns = [name for name in self.table if name not in _TEST_COLUMNS]
        best_power = self.table.groupby(cell_columns, sort=False).power.transform("max")
        ratios = (self.table.power / best_power).where(best_power > 0, 1.0)
        return ratios.groupby(self.table.test, sort=False).min().rename("stability")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the power curves; see `exptests.plots.plot_power`."""
        return plot_power(self, ax=ax)

    @entry_point
    def __repr__(self) -> str:
        return f"PowerResult({self.table.test.nunique()} tests, {len(self.table)} rows)"

    @entry_point
    def _repr_html_(self) -> str:
        return str(self.table.to_html(index=False, escape=True, max_rows=60))


def _escape_dollars(label: object) -> str:
    """Keep matplotlib from reading a user's label as mathematics."""
    return str(label).replace("$", r"\$")


@entry_point
def plot_power(result: PowerResult, *, ax: "Axes | None" = None) -> "Axes":
    """Power against n, or against the alternative if the study had one n, with error bars.

    ``result`` is a `PowerResult`. There is a curve for each test and each other setting that
    varies. The bars reach two standard errors either way.
    """
    table = result.table
    x_column = "n" if table.n.nunique() > 1 else "alternative"
    settings = [name for name in table if name not in (x_column, *_TEST_COLUMNS)]
    varying = ["test", *(name for name in settings if table[name].nunique() > 1)]
    # The curves of one test share a colour and a marker, and differ in the style of their lines.
    test_numbers = {test: number for number, test in enumerate(table.test.unique())}
    n_curves_drawn = dict.fromkeys(test_numbers, 0)
    ax, curves = axes(ax), []
    for key, curve in table.groupby(varying, sort=False):
        test = key[0]
        curve = curve.sort_values("n", kind="stable")
        bars = ax.errorbar(
            curve.n if x_column == "n" else curve.alternative.map(_escape_dollars),
            curve.power,
            2 * curve.stderr,
            color=PALETTE[test_numbers[test] % len(PALETTE)],
            marker=_MARKERS[test_numbers[test] % len(_MARKERS)],
            markersize=4,
            linestyle=_LINE_STYLES[n_curves_drawn[test] % len(_LINE_STYLES)],
            label=", ".join(map(str, key)),
        )
        curves.append(bars)
        n_curves_drawn[test] += 1
    ax.axhline(result.alpha, color="0.6", linewidth=0.8)
    ax.set_ylim(0, 1.02)
    if x_column == "alternative":
        ax.tick_params(axis="x", labelrotation=45)
    name_axes(ax, "Power", "Sample size" if x_column == "n" else "Alternative", "Power")
    legend_as_typed(
        ax, curves, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    return ax
