"""The ``qlib-book`` command."""

import argparse
from pathlib import Path

from qlib.course.build import build


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="qlib-book")
    parser.add_argument("command")
    parser.add_argument("--page")
    parser.add_argument("--out", type=Path, default=Path("_build"))
    parser.add_argument("--stills", action="store_true")
    options = parser.parse_args(arguments)
    return 0 if build(Path.cwd(), options.out.resolve(), stills=options.stills, page=options.page) else 1
