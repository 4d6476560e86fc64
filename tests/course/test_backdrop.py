from unittest import mock

import matplotlib
import numpy as np
import pytest
from matplotlib.axis import Tick

from qlib.course.canvas import Canvas
from qlib.course.style import STYLE

CHANGES = {
    "curve": lambda ax: ax.plot([1, 2], [2, 1]),
    "limits": lambda ax: ax.set_xlim(1, 2.01),
    "direction": lambda ax: ax.invert_yaxis(),
    "scale": lambda ax: ax.set_yscale("log"),
    "label": lambda ax: ax.set_xlabel("other"),
    "label colour": lambda ax: ax.set_xlabel("x", color=np.array([1.0, 0, 0])),
    "label weight": lambda ax: ax.set_xlabel("x", weight="bold"),
    "label place": lambda ax: ax.xaxis.set_label_coords(0.2, -0.1),
    "ticks": lambda ax: ax.set_xticks([1.5], ["middle"]),
    "minor ticks": lambda ax: ax.minorticks_on(),
    "format": lambda ax: ax.yaxis.set_major_formatter("{x:.0%}"),
    "tick style": lambda ax: ax.tick_params(labelcolor="red"),
    "one tick": lambda ax: ax.xaxis.majorTicks[2].label1.set_color("red"),
    "one grid line": lambda ax: ax.xaxis.majorTicks[2].gridline.set_linewidth(3),
    "label box": lambda ax: ax.set_xlabel("x", backgroundcolor="yellow"),
    "grid": lambda ax: ax.grid(False),
    "grid in front": lambda ax: ax.set_axisbelow(False),
    "area behind the grid": lambda ax: ax.axvspan(1.1, 1.5, zorder=0),
    "face": lambda ax: ax.set_facecolor("yellow"),
    "spine": lambda ax: ax.spines.left.set_position(("data", 1.5)),
    "hidden axis": lambda ax: ax.yaxis.set_visible(False),
    "no axes": lambda ax: ax.axis("off"),
    "aspect": lambda ax: ax.set_aspect(1),
    "twin": lambda ax: ax.twinx().plot([1, 2], [5, 3]),
}


def curve(ax, change):
    ax.plot([1, 2], [1, 2])
    ax.set(xlim=(1, 2), ylim=(1, 2), xlabel="x", xticks=[1, 1.2, 1.4, 2])
    if change:
        CHANGES[change](ax)


@pytest.fixture
def canvas():
    """Past its first frame, whose layout leaves marks on the ticks."""
    canvas = Canvas(curve, panels=1)
    canvas.frame({"change": None})
    return canvas


@pytest.mark.parametrize("change", CHANGES)
def test_a_frame_is_what_matplotlib_would_draw_afresh(canvas, change):
    before, after = (np.asarray(canvas.frame({"change": setting})) for setting in (None, change))
    with matplotlib.rc_context(STYLE):
        canvas.agg.draw()
    assert np.array_equal(after, np.asarray(canvas.agg.buffer_rgba())[..., :3])
    assert not np.array_equal(after, before)


def test_ticks_are_drawn_once_while_only_the_curves_change(canvas):
    first = canvas.frame({"change": None}).tobytes()
    with mock.patch.object(Tick, "draw", side_effect=AssertionError):
        canvas.frame({"change": "curve"})
        assert canvas.frame({"change": None}).tobytes() == first
