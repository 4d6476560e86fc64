"""Run the code of a generated notebook in this process: ``run_notebook.py NOTEBOOK [FAULT]``.

With a fault, that file runs first and nothing is drawn. Without, the explorers are live, and each is moved
once the last cell has run, as a reader would.
"""

import json
import os
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

from qlib.course import live


def run_cells(path):
    scope = {"__name__": "__main__"}
    for cell in json.loads(Path(path).read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), f"<{cell['id']}>", "exec"), scope)


def live_explorers(path):
    """Run the notebook, and return each of its explorers with its sliders."""
    explorers = []

    class Noted(live.LiveExplorer):
        def __init__(self, canvas, sliders):
            super().__init__(canvas, sliders)
            explorers.append((self, sliders))

    with mock.patch.object(live, "LiveExplorer", Noted):
        run_cells(path)
    return explorers


def run_live(path):
    for explorer, sliders in live_explorers(path):
        labels, first = [slider.label for slider in sliders.values()], bytes(explorer.image.value)
        for name, slider in sliders.items():
            control = explorer.controls[name]
            # The build has drawn every stop of the other sliders.
            for index in {0, len(slider.values) - 1} - {slider.index} if slider.live_only else ():
                control.index = index
                assert not explorer.notice.value, (slider.label, slider.texts[index], explorer.notice.value)
                assert bytes(explorer.image.value) != first, f"{slider.label} changes nothing"
            control.index = slider.index
        explorer.redraw(None)
        assert not explorer.notice.value, (labels, explorer.notice.value)
        assert bytes(explorer.image.value) == first, f"a later cell has changed the figure of {labels}"


if __name__ == "__main__":
    if len(sys.argv) > 2:
        os.environ["QLIB_BOOK_BUILD"] = "none"
        runpy.run_path(sys.argv[2])
        run_cells(sys.argv[1])
    else:
        warnings.simplefilter("error", UserWarning)
        run_live(sys.argv[1])
