"""One definition of a figure: widgets in a kernel, ready-made frames on the site, and a still in print."""

import base64
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from qlib.course.formatting import number

# A build sets this to "all", "first" or "none": the frames it wants. A reader's kernel leaves it unset.
BUILD_VARIABLE = "QLIB_BOOK_BUILD"
MAX_FRAMES = 400
DISPLAY_WIDTH = 600


@dataclass(frozen=True)
class Slider:
    """One control of an explorer.

    Parameters
    ----------
    label
        The name shown beside the slider, as plain text.
    values
        The numbers or strings at which it stops.
    start
        The value at which it starts; by default the first.
    live_only
        If true, only a running notebook has this slider. The site holds it at `start`.

    Examples
    --------
    >>> Slider("load ρ", [0.5, 0.75, 0.9], start=0.75).texts
    ['0.5', '0.75', '0.9']
    """

    label: str
    values: Any
    start: Any = None
    _: KW_ONLY
    live_only: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.values, str) or not isinstance(self.values, Iterable):
            raise TypeError(f"values must be a list of numbers or strings, got {self.values!r}")
        values = tuple(itertools.islice(self.values, MAX_FRAMES + 1))
        if not 2 <= len(set(values)) == len(values) <= MAX_FRAMES:
            raise ValueError(f"values must be 2 to {MAX_FRAMES} different values, got {self.values!r}")
        object.__setattr__(self, "values", values)
        matches = [value for value in values if self.start is None or _same(value, self.start)]
        if not matches:
            raise ValueError(f"start must be one of the values {self.texts}, got {self.start!r}")
        object.__setattr__(self, "start", matches[0])

    @property
    def texts(self) -> list[str]:
        """The values as the reader sees them, with enough digits to tell them apart."""
        for digits in range(4, 18):
            texts = [v if isinstance(v, str) else number(v, digits) for v in self.values]
            # 0.99999 must not read as 1.000, least of all as a load.
            if len(set(texts)) == len(texts) and not any(re.fullmatch(r"1\.0+", text) for text in texts):
                break
        return texts

    @property
    def index(self) -> int:
        """The position of `start` among the values."""
        return self.values.index(self.start)


def _same(value: Any, other: Any) -> bool:
    if isinstance(value, str) or isinstance(other, str):
        return bool(value == other)
    return math.isclose(value, other, rel_tol=1e-12)  # linspace misses 0.3 by a rounding error


def explore(
    draw: Callable[..., object], /, *, caption: str, alt: str, panels: int = 1, **sliders: Slider
) -> None:
    """Show a figure with sliders.

    Parameters
    ----------
    draw
        Called as ``draw(ax, **values)`` for each setting. It sets fixed limits and labels the axes. If it
        raises `qlib.UnstableQueueError`, the figure says so in a sentence.
    caption
        Plain text, which may hold ``$mathematics$`` and code in backticks.
    alt
        What the figure shows, for a reader who cannot see it.
    panels
        The number of stacked axes. With more than one, `draw` is given a list of them.
    **sliders
        A `Slider` for each further argument of `draw`. The site holds a frame for each combination, 400
        at most.
    """
    from IPython.display import display

    from qlib.course.canvas import Canvas, fewer_colors, png, webp

    for name, text in {"caption": caption, "alt": alt}.items():
        if not isinstance(text, str) or not text.strip():
            raise ValueError(f"{name} must be some text, got {text!r}")
    for name, slider in sliders.items():
        if not isinstance(slider, Slider):
            raise TypeError(f"{name} must be a Slider, got {slider!r}")
    canvas, wanted = Canvas(draw, panels), os.environ.get(BUILD_VARIABLE)
    if wanted is None:
        from qlib.course.live import show_live

        return show_live(canvas, sliders, caption, alt)
    static = {name: slider for name, slider in sliders.items() if not slider.live_only}
    count = math.prod(len(slider.values) for slider in static.values())
    if count > MAX_FRAMES:
        raise ValueError(f"sliders must need at most {MAX_FRAMES} frames, got {count}: make one live_only")
    if wanted == "none":
        return None
    start = {name: slider.start for name, slider in sliders.items()}
    first = canvas.frame(start)
    frames = []
    for values in itertools.product(*(slider.values for slider in static.values())):
        setting = start | dict(zip(static, values, strict=True))
        if setting == start or wanted == "all":
            frame = first if setting == start else canvas.frame(setting)
            frames.append(base64.b64encode(webp(fewer_colors(frame))).decode())
    record = {
        "kind": "figure",
        "caption": caption,
        "alt": alt,
        "size": first.size,
        "frames": frames,
        "sliders": [
            {"label": s.label, "texts": s.texts, "index": s.index, "live_only": s.live_only}
            for s in sliders.values()
        ],
    }
    bundle = {"image/png": base64.b64encode(png(first)).decode(), "text/plain": alt}
    display(bundle, metadata={"qlib": record, "image/png": {"width": DISPLAY_WIDTH}}, raw=True)
    return None


def still(draw: Callable[..., object], /, *, caption: str, alt: str, panels: int = 1) -> None:
    """Show a figure without sliders: `explore` for a function ``draw(ax)``."""
    explore(draw, caption=caption, alt=alt, panels=panels)
