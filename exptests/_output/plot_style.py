"""What the plots share. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DATA, MODEL = PALETTE[:2]
BAND = "#D9D9D9"


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def time_label(unit: str | None) -> str:
    return "Time" if unit is None else f"Time ({unit}s)"


def band_style(level: float) -> dict[str, Any]:
    return {"color": BAND, "linewidth": 0, "label": f"{100 * level:g}% simultaneous band"}


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str, loc: Any = "best") -> "Axes":
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.legend(loc=loc, fontsize="small", framealpha=0.7, edgecolor="none")
    return ax
