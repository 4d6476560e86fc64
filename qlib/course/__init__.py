"""What the notebooks of the course need: figures with sliders, checks, and numbers for the prose.

These need the ``book`` extra. Each imports it on first use, so that ``qlib-book`` can say when it is missing.
"""

from qlib.course.checks import CheckError, Paper
from qlib.course.explorers import Slider, explore, still
from qlib.course.formatting import number, percent
from qlib.course.style import COLORS

__all__ = ["COLORS", "CheckError", "Paper", "Slider", "explore", "number", "percent", "still"]
