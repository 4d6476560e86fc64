"""Drawing one frame of a figure, quickly."""

import io
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from qlib.course.backdrop import Backdrop
from qlib.course.style import DOTS_PER_INCH, MAX_PANELS, STYLE, WIDTH_INCHES
from qlib.errors import UnstableQueueError
from qlib.validation import integer

SHADE_DISTANCE = 18  # between colours, on the scale of 0 to 255
UNSTABLE = "At this setting the queue is unstable: it grows without bound and has no stationary law."


class Canvas:
    """A figure that is drawn again and again, with its axes held where the first frame put them."""

    def __init__(self, draw: Callable[..., object], panels: int) -> None:
        self.draw = draw
        self.panels = integer("panels", panels, 1, MAX_PANELS)
        self.figure = Figure(figsize=(WIDTH_INCHES, 1.7 + 1.8 * panels), dpi=DOTS_PER_INCH, facecolor="white")
        self.agg = FigureCanvasAgg(self.figure)
        self.backdrop = Backdrop(self.agg)
        self.positions: list[Bbox] = []

    def frame(self, setting: Mapping[str, Any]) -> Image.Image:
        """Draw the figure at one setting of its sliders."""
        with matplotlib.rc_context(STYLE):
            # Removing the axes is much quicker than clearing them.
            for ax in self.figure.axes:
                self.figure.delaxes(ax)
            self.figure.clear()
            axes = list(self.figure.subplots(self.panels, squeeze=False)[:, 0])
            try:
                self.draw(axes if self.panels > 1 else axes[0], **setting)
            except UnstableQueueError:
                self.figure.clear()
                self.figure.text(0.5, 0.5, textwrap.fill(UNSTABLE, 46), ha="center", va="center", size=13)
            else:
                self._place_axes()
            self.backdrop.render([ax for ax in axes if ax in self.figure.axes])
        return Image.frombuffer("RGBA", self.agg.get_width_height(), self.agg.buffer_rgba()).convert("RGB")

    def _place_axes(self) -> None:
        if len(self.positions) != len(self.figure.axes):
            self.figure.tight_layout(pad=0.7, h_pad=1.2)
            self.positions = [ax.get_position(original=True).frozen() for ax in self.figure.axes]
        for ax, position in zip(self.figure.axes, self.positions, strict=True):
            ax.set_position(position)


def fewer_colors(frame: Image.Image) -> Image.Image:
    """Halve the weight of a frame by merging the shades that only smooth the edges of lines and letters."""
    counted: Any = frame.getcolors(frame.width * frame.height)
    colors = np.array([color for _, color in sorted(counted, reverse=True)])
    palette: list[Any] = []
    distance = np.full(len(colors), np.inf)
    while len(palette) < 256 and distance.max() > SHADE_DISTANCE:
        # The commonest colours are those of lines and areas. After them, take the one that is worst served.
        palette.append(colors[len(palette) if len(palette) < 12 else distance.argmax()])
        distance = np.minimum(distance, np.linalg.norm(colors - palette[-1], axis=1))
    shades = np.array(palette, dtype=np.uint8)
    model = Image.new("P", (1, 1))
    model.putpalette(shades.tobytes())
    reduced = frame.quantize(palette=model, dither=Image.Dither.NONE)
    shades[shades.min(axis=1) >= 249] = 255  # Pillow matches roughly, and could tint the background
    reduced.putpalette(shades.tobytes())
    return reduced


def webp(frame: Image.Image, *, hurry: bool = False) -> bytes:
    """Encode a frame without loss. In a hurry it takes under half the time, and over twice the space."""
    buffer = io.BytesIO()
    frame.save(buffer, "webp", lossless=True, method=0 if hurry else 1, quality=0)
    return buffer.getvalue()


def png(frame: Image.Image) -> bytes:
    """Encode a frame for LaTeX and for notebook viewers."""
    buffer = io.BytesIO()
    frame.save(buffer, "png", dpi=(DOTS_PER_INCH, DOTS_PER_INCH))
    return buffer.getvalue()
