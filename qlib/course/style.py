"""The one style of the book's figures."""

from typing import Any, NamedTuple


class Palette(NamedTuple):
    """Colours that colour-blind readers can tell apart (Okabe and Ito's, with a purer red), and a grey."""

    blue: str = "#0072B2"
    orange: str = "#E69F00"
    green: str = "#009E73"
    red: str = "#CC3311"
    purple: str = "#CC79A7"
    sky: str = "#56B4E9"
    grey: str = "#7F858C"


COLORS = Palette()
INK = "#24292F"

# A narrow figure keeps its lettering legible on a phone; the resolution is twice that of a desktop column.
WIDTH_INCHES = 6.0
DOTS_PER_INCH = 190
MAX_PANELS = 4

STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": COLORS.grey,
    "axes.grid": True,
    "axes.labelcolor": INK,
    "axes.prop_cycle": f"cycler(color={[color.lstrip('#') for color in COLORS]})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titley": 1.0,  # placing it automatically is slow
    "font.size": 11,
    "grid.color": "#E4E6E9",
    "legend.edgecolor": "none",
    "legend.fontsize": 10,
    "legend.framealpha": 0.85,
    "legend.handlelength": 1.6,
    "legend.loc": "upper right",  # "best" is slow, and jumps about as a slider moves
    "lines.linewidth": 2,
    "lines.markersize": 5,
    "text.color": INK,
    "xtick.color": COLORS.grey,
    "xtick.labelcolor": INK,
    "xtick.labelsize": 10,
    "ytick.color": COLORS.grey,
    "ytick.labelcolor": INK,
    "ytick.labelsize": 10,
}
