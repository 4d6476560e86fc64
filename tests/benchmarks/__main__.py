"""Run the benchmarks, all or those named, and print their tables as Markdown."""

import argparse
import importlib
import os
import sys
from pathlib import Path

# One thread for us and for every peer, so that processor time is comparable.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
parser.add_argument("families", nargs="*", help=f"any of: {', '.join(known)}")
families = parser.parse_args().families or known
if unknown := set(families) - set(known):
    parser.error(f"no benchmark is called {', '.join(sorted(unknown))}; choose from {', '.join(known)}")

missed = 0
for family in families:
    print(f"\n## {family}\n\n| Measurement | qlib | Peer | Budget | Met |\n|---|---|---|---|---|")
    for row in importlib.import_module(f"tests.benchmarks.bench_{family}").measure():
        verdict = "" if row.met is None else "yes" if row.met else "**no**"
        print(f"| {row.what} | {row.ours} | {row.peer} | {row.budget} | {verdict} |", flush=True)
        missed += verdict == "**no**"
sys.exit(f"\n{missed} budgets missed" if missed else 0)
