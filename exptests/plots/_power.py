"""Power curves."""

from typing import TYPE_CHECKING, Any

from exptests.plots._style import PALETTE, axes, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^Dv"
_LINES = ("-", "--", ":", "-.")


def _plain(label: Any) -> str:
    """Keep matplotlib from reading a user's label as mathematics."""
    return str(label).replace("$", r"\$")


def plot_power(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Power against n, or against the alternative if the study had one n, with ±2 errors.

    ``result`` is a `PowerResult`. There is a curve for each test and each other setting that
    varies.
    """
    table = result.table
    across = "n" if table.n.nunique() > 1 else "alternative"
    settings = [name for name in table if name not in (across, "test", "power", "stderr")]
    varying = ["test", *(name for name in settings if table[name].nunique() > 1)]
    colour_of = {test: index for index, test in enumerate(table.test.unique())}
    drawn = dict.fromkeys(colour_of, 0)
    ax = axes(ax)
    for key, curve in table.groupby(varying, sort=False):
        index = colour_of[key[0]]
        curve = curve.sort_values("n", kind="stable")
        ax.errorbar(
            curve.n if across == "n" else curve.alternative.map(_plain),
            curve.power,
            2 * curve.stderr,
            color=PALETTE[index % len(PALETTE)],
            marker=_MARKERS[index % len(_MARKERS)],
            markersize=4,
            linestyle=_LINES[drawn[key[0]] % len(_LINES)],
            label=", ".join(map(_plain, key)),
        )
        drawn[key[0]] += 1
    ax.axhline(result.alpha, color="0.6", linewidth=0.8)
    ax.set_ylim(0, 1.02)
    if across == "alternative":
        ax.tick_params(axis="x", labelrotation=45)
    return finish(ax, "Power", "Sample size" if across == "n" else "Alternative", "Power")
