"""Every method on every example: what it solves, beside what `gamec check` promises."""

from __future__ import annotations

import argparse
import signal
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gamec
from gamec.backends.methods.registry import METHODS

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
FOLDERS = (".", "electricity_csv", "large")
COLUMNS = ("takes", "solved", "guaranteed", "guaranteed, failed after a warning", "guaranteed, failed without one")


def games(pattern: str) -> Iterator[tuple[str, gamec.Game, dict[str, Any]]]:
    """Those that need no data and no functions from the caller, each with what `check` says of the methods."""
    for path in sorted(path for folder in FOLDERS for path in (EXAMPLES / folder).glob(pattern)):
        try:
            game = gamec.load(path)
            promises = game.check().methods
        except gamec.GameError:
            continue
        yield str(path.relative_to(EXAMPLES)), game, promises


def attempt(game: gamec.Game, method: str, seconds: float) -> str | None:
    """Why it failed, if it did. The limit is on CPU time, so that other work on the machine changes no count."""
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        result = game.solve(method)
        return None if result.certificate else result.message
    except KeyboardInterrupt:
        return "out of time"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", default=",".join(METHODS))
    parser.add_argument("--examples", default="*.game", help="a pattern of file names")
    parser.add_argument("--seconds", type=float, default=5, help="of CPU time, for each run")
    arguments = parser.parse_args()
    counts = {name: Counter[str]() for name in arguments.methods.split(",")}
    seconds = dict.fromkeys(counts, 0.0)
    for label, game, promises in games(arguments.examples):
        for name in (name for name in counts if promises[name]["applies"]):
            began = time.process_time()
            failure, promise = attempt(game, name, arguments.seconds), promises[name]
            seconds[name] += (spent := time.process_time() - began)
            is_broken = promise["guaranteed"] and bool(failure)
            marks = True, not failure, promise["guaranteed"]
            marks += is_broken and bool(promise["slow"]), is_broken and not promise["slow"]
            counts[name].update(column for column, mark in zip(COLUMNS, marks, strict=True) if mark)
            if failure:
                print(f"{name} on {label}{' (guaranteed)' * is_broken}, {spent:.1f} s: {failure[:130]}", flush=True)
    print("\n| Method |", " | ".join(COLUMNS), "| CPU s |\n" + "|---" * (len(COLUMNS) + 2) + "|")
    for name, count in counts.items():
        print(f"| `{name}` |", " | ".join(str(count[column]) for column in COLUMNS), f"| {seconds[name]:.0f} |")


if __name__ == "__main__":
    main()
