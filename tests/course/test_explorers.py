import warnings

import matplotlib
import numpy as np
import pytest

from qlib.course import Slider, explore, still
from qlib.course.canvas import UNSTABLE, Canvas, fewer_colors
from qlib.course.explorers import BUILD_VARIABLE
from qlib.course.live import LiveExplorer
from qlib.errors import AccuracyWarning, UnstableQueueError

WORDS = {"caption": "A line.", "alt": "A rising line."}


def line(ax, slope=1.0, offset=0.0):
    if slope > 2:
        raise UnstableQueueError("slope must be at most 2")
    ax.plot([0, 1], [offset, offset + slope])
    ax.set(xlim=(0, 1), ylim=(0, 3))


@pytest.mark.parametrize(("mode", "count"), [("all", 6), ("first", 1), ("none", 0)])
def test_a_build_draws_the_frames_it_asks_for(monkeypatch, mode, count):
    frames, settings = [], []
    monkeypatch.setenv(BUILD_VARIABLE, mode)
    monkeypatch.setattr(
        "IPython.display.display", lambda _, metadata, raw: frames.extend(metadata["qlib"]["frames"])
    )

    def draw(ax, slope, offset, name):
        settings.append((slope, offset, name))
        line(ax, slope, offset)

    sliders = {"slope": Slider("a", [0, 1, 2], start=1), "offset": Slider("b", [0, 1])}
    explore(draw, **sliders, name=Slider("c", ["x", "y"], start="y", live_only=True), **WORDS)
    assert len(set(frames)) == len(set(settings)) == len(settings) == count
    assert all(name == "y" for *_, name in settings)


def test_a_frame_owes_nothing_to_the_frames_before_it():
    def draw(axes, slope):
        line(axes[0], slope)
        axes[0].twinx().set(ylabel="twin", yscale="log" if slope else "linear")
        axes[1].figure.colorbar(axes[1].imshow([[0, slope]], vmin=0, vmax=2, aspect="auto"))

    canvas = Canvas(draw, panels=2)
    first = canvas.frame({"slope": 1}).tobytes()
    assert canvas.frame({"slope": 0}).tobytes() != first
    canvas.frame({"slope": 3})
    assert canvas.frame({"slope": 1}).tobytes() == first


def test_fewer_colors_keep_the_background_and_pale_areas():
    def draw(ax):
        line(ax)
        ax.axvspan(0.1, 0.3, color="grey", alpha=0.08)
        ax.imshow([np.linspace(0, 1, 200)], extent=(0.5, 1, 0, 3), aspect="auto")
        ax.set_xlim(0, 1)

    frame = Canvas(draw, panels=1).frame({})
    before, after = np.asarray(frame, dtype=int), np.asarray(fewer_colors(frame).convert("RGB"), dtype=int)
    assert np.abs(after - before).max() <= 24
    assert (after[(before == 255).all(axis=2)] == 255).all()
    pale = (before == 245).all(axis=2) | (before == 244).all(axis=2)
    assert pale.mean() > 0.05
    assert np.abs(after[pale] - before[pale]).max() <= 4


def test_the_axes_hold_still():
    canvas, places = Canvas(lambda ax, top: ax.set_ylim(0, top), panels=1), set()
    for top in (1, 12345):
        canvas.frame({"top": top})
        places.add(canvas.figure.axes[0].get_position().bounds)
    assert len(places) == 1


def test_an_unstable_setting_is_a_sentence():
    canvas = Canvas(line, panels=1)
    canvas.frame({"slope": 3})
    assert [" ".join(text.get_text().split()) for text in canvas.figure.texts] == [UNSTABLE]
    assert canvas.figure.axes == []


def test_drawing_leaves_the_readers_style_alone():
    size = matplotlib.rcParams["font.size"]
    still(line, **WORDS)
    assert matplotlib.rcParams["font.size"] == size == matplotlib.rcParamsDefault["font.size"]


def test_live_explorers_share_nothing():
    sliders = {"slope": Slider("slope", [0.5, 1.0], start=1)}
    one, other = (LiveExplorer(Canvas(line, 1), sliders) for _ in range(2))
    start = bytes(one.image.value)
    one.controls["slope"].value = 0.5
    assert bytes(one.image.value) != start
    assert (bytes(other.image.value), other.controls["slope"].value) == (start, 1)


def test_a_live_explorer_shows_warnings_and_errors_as_text():
    def draw(ax, case):
        if case == "warn":
            warnings.warn("only 3 digits", AccuracyWarning, stacklevel=1)
        if case == "fail":
            raise ValueError("x <b> 0")

    explorer = LiveExplorer(Canvas(draw, 1), {"case": Slider("case", ["fine", "warn", "fail"])})
    for case, notice, visibility in [
        ("warn", "Warning: only 3 digits", "visible"),
        ("fail", "This setting cannot be drawn. ValueError: x &lt;b&gt; 0", "hidden"),
        ("fine", "", "visible"),
    ]:
        explorer.controls["case"].value = case
        assert (explorer.notice.value, explorer.image.layout.visibility) == (notice, visibility)


def test_a_slider_finds_its_start_and_tells_its_values_apart():
    assert Slider("x", np.linspace(0, 1, 11), start=0.3).index == 3
    assert Slider("x", [0.99999, 0.999999]).texts == ["0.99999", "0.999999"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Slider("x", "abc"), "values must be a list"),
        (lambda: Slider("x", [1]), "values must be 2 to 400"),
        (lambda: Slider("x", [1, 1, 2]), "different values"),
        (lambda: Slider("x", range(10**12)), "values must be 2 to 400"),
        (lambda: Slider("x", [1, 2], start=3), "start must be one of"),
        (lambda: explore(line, slope=[1, 2], **WORDS), "slope must be a Slider"),
        (lambda: still(line, caption="A line.", alt=" "), "alt must be some text"),
        (lambda: still(line, panels=0, **WORDS), "panels must be at least 1"),
        (
            lambda: explore(line, slope=Slider("a", range(30)), offset=Slider("b", range(30)), **WORDS),
            "got 900",
        ),
    ],
)
def test_bad_input_is_refused_by_name(monkeypatch, call, message):
    monkeypatch.setenv(BUILD_VARIABLE, "all")
    with pytest.raises((TypeError, ValueError), match=message):
        call()
