"""Runs every benchmark, or those that are named: python benchmarks/run.py [speed sweep ...]."""

import subprocess
import sys
from pathlib import Path

BENCHMARKS = (
    "speed",
    "scale",
    "sweep",
    "concavity",
    "methods",
    "monotone_games",
    "fejer_steps",
    "minarchenko",
    "chernov",
    "stages",
    "leaders",
    "deterrence",
    "discrete",
    "trust/run",
)

if __name__ == "__main__":
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        subprocess.run([sys.executable, Path(__file__).parent / f"{name}.py"], check=True)
