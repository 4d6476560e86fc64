"""Queues whose rates depend on their state."""

import importlib
from pathlib import Path
from typing import Any


def __getattr__(name: str) -> Any:
    root = Path(__file__).parent
    for path in [root / "errors.py", *root.glob("laws/*.py"), *root.glob("models/*.py"), *root.glob("simulation/*.py")]:
        source = path.read_text()
        if any(f"\n{word} {name}{end}" in source for word in ("class", "def") for end in "(:"):
            module = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            return getattr(importlib.import_module(module), name)
    raise AttributeError(name)
