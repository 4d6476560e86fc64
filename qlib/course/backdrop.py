"""The grid, ticks and labels: most of the cost of a frame, and seldom changed by a slider."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.font_manager import FontProperties

_PLAIN = (str, int, float, tuple, list, np.ndarray, np.generic)


class Backdrop:
    """Renders a figure, and reuses the pixels of its backdrop for as long as that looks the same."""

    def __init__(self, agg: FigureCanvasAgg) -> None:
        self._agg = agg
        self._look: list[Any] | None = None
        self._pixels: Any = None

    def render(self, panels: Sequence[Axes]) -> None:
        """Draw the whole figure, of which `panels` are axes that do not overlap."""
        figure, renderer = self._agg.figure, self._agg.get_renderer()
        plain = [ax for ax in panels if _is_plain(ax)]
        parts = [figure.patch, *(part for ax in plain for part in (ax.patch, ax.xaxis, ax.yaxis))]
        look = [figure.get_facecolor(), *map(_look_of_axes, plain)]
        if look == self._look:
            self._agg.restore_region(self._pixels)
        else:
            renderer.clear()
            for part in parts:
                part.draw(renderer)
            self._look, self._pixels = look, self._agg.copy_from_bbox(figure.bbox)
        drawn = [part for part in parts if part.get_visible()]
        try:
            for part in drawn:
                part.set_visible(False)
            figure.draw(renderer)
        finally:
            for part in drawn:
                part.set_visible(True)


def _is_plain(ax: Axes) -> bool:
    """Whether the backdrop lies behind all else, in a box that drawing will not move."""
    rulers = (ax.xaxis, ax.yaxis)
    others = [child for child in ax.get_children() if child not in (ax.patch, *rulers)]
    return (
        all([ax.axison, ax.get_visible(), ax.get_frame_on()])
        and (ax.get_aspect(), ax.get_box_aspect(), ax.zorder) == ("auto", None, 0)
        and min(child.zorder for child in others) > max(axis.zorder for axis in rulers)
    )


def _look_of_axes(ax: Axes) -> str:
    look: list[Any] = [ax.bbox.bounds, _settings(ax.patch)]
    look += [spine.get_position() for spine in ax.spines.values()]
    for axis in ax.xaxis, ax.yaxis:
        look += [axis.get_visible(), axis.get_label_position(), axis.labelpad]
        # Only the ticks that were asked for exist yet. The rest will be copies of the first.
        parts = [part for tick in (*axis.majorTicks, *axis.minorTicks) for part in tick.get_children()]
        look += map(_settings, [axis.label, axis.offsetText, *parts])
        look += [axis.get_tick_params("major"), axis.get_tick_params("minor")]
        for places, formatter in [
            (axis.get_majorticklocs(), axis.get_major_formatter()),
            (axis.get_minorticklocs(), axis.get_minor_formatter()),
        ]:
            scaled = axis.get_transform().transform([*axis.get_view_interval(), *places])
            look += [scaled.tolist(), formatter.format_ticks(list(places)), formatter.get_offset()]
    return repr(look)  # as text, since a colour may be an array


def _settings(artist: Artist) -> list[Any]:
    return [_comparable(value) for value in vars(artist).values()]


def _comparable(value: Any) -> Any:
    """A plain value or a font as it is. Other objects are new in each frame, so only their type counts."""
    if isinstance(value, FontProperties):
        return hash(value)
    return value if isinstance(value, _PLAIN) else type(value)
