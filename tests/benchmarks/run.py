"""Time every estimator beside its peers. Usage: python tests/benchmarks/run.py [name ...]"""

import importlib
import sys
from pathlib import Path

from harness import report

if __name__ == "__main__":
    scripts = sorted(Path(__file__).parent.glob("speed_*.py"))
    names = sys.argv[1:] or [script.stem.removeprefix("speed_") for script in scripts]
    report(row for name in names for row in importlib.import_module(f"speed_{name}").comparisons())
