"""An explorer as ipywidgets, for a running notebook."""

import base64
import html
import warnings

import ipywidgets
from IPython.display import Markdown, display
from traitlets import Unicode

from qlib.course.canvas import Canvas, png, webp
from qlib.course.explorers import DISPLAY_WIDTH, Slider
from qlib.course.formatting import to_markdown


class Picture(ipywidgets.Image):
    """An image that can have a tooltip: the widgets' script fails on one that has no description."""

    description = Unicode().tag(sync=True)


class LiveExplorer:
    """Sliders, the picture that follows them, and a line for what went wrong at this setting."""

    def __init__(self, canvas: Canvas, sliders: dict[str, Slider]) -> None:
        self.canvas = canvas
        self.controls = {
            name: ipywidgets.SelectionSlider(
                description=slider.label,
                options=list(zip(slider.texts, slider.values, strict=True)),
                index=slider.index,
                style={"description_width": "35%"},
                layout={"width": "98%"},
            )
            for name, slider in sliders.items()
        }
        # Not guarded as later frames are: a mistake in `draw` should stop the cell with its traceback.
        first = canvas.frame({name: slider.start for name, slider in sliders.items()})
        self.image = Picture(
            value=webp(first, hurry=True), format="webp", layout={"width": "100%", "margin": "0"}
        )
        self.notice = ipywidgets.HTML()
        for control in self.controls.values():
            control.observe(self.redraw, "value")
        children = [self.image, *self.controls.values(), self.notice]
        self.box = ipywidgets.VBox(children, layout={"max_width": f"{DISPLAY_WIDTH}px"})

    def redraw(self, _change: object) -> None:
        # Lab hides the warnings and errors of a callback, which would leave a wrong picture unremarked.
        setting = {name: control.value for name, control in self.controls.items()}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                self.image.value = webp(self.canvas.frame(setting), hurry=True)
                self.image.layout.visibility = "visible"
                problems = [f"Warning: {warning.message}" for warning in caught]
            except Exception as error:
                self.image.layout.visibility = "hidden"
                problems = [f"This setting cannot be drawn. {type(error).__name__}: {error}"]
        self.notice.value = "<br>".join(map(html.escape, dict.fromkeys(problems)))


def show_live(canvas: Canvas, sliders: dict[str, Slider], caption: str, alt: str) -> None:
    """Show the widgets, or a plain picture if there are no sliders, and then the caption."""
    if sliders:
        explorer = LiveExplorer(canvas, sliders)
        explorer.image.tooltip = alt  # the widget has no alt text, and a screen reader falls back on this
        display(explorer.box)
    else:
        bundle = {"image/png": base64.b64encode(png(canvas.frame({}))).decode(), "text/plain": alt}
        display(bundle, metadata={"image/png": {"width": DISPLAY_WIDTH, "alt": alt}}, raw=True)
    display(Markdown(to_markdown(caption)))
