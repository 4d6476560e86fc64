"""Make the solver's random walk step down 0.1% too often."""

from qlib.models.hysteresis_walk import Walk

correct = Walk.__init__


def hurried(walk, up, down):
    correct(walk, up, 1.001 * down)


Walk.__init__ = hurried
