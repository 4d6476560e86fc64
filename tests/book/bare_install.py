"""Run every example in qlib's docstrings with nothing installed but qlib, numpy and scipy. CI calls this."""

import doctest
import importlib
import importlib.util
import pkgutil

import qlib

if __name__ == "__main__":
    assert "site-packages" in qlib.__file__
    assert importlib.util.find_spec("matplotlib") is None
    names = [
        module.name for module in pkgutil.walk_packages(qlib.__path__, "qlib.", onerror=lambda name: None)
    ]
    outcomes = [
        doctest.testmod(
            importlib.import_module(name), optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        )
        for name in ["qlib", *names]
        if not name.startswith("qlib.course")
    ]
    failed, attempted = map(sum, zip(*outcomes, strict=True))
    print(f"{attempted - failed} of {attempted} examples hold")
    raise SystemExit(failed > 0 or attempted == 0)
