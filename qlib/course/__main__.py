"""``python -m qlib.course`` is ``qlib-book``."""

from qlib.course.command import main

if __name__ == "__main__":
    raise SystemExit(main())
