"""gamec compare"""

from __future__ import annotations

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from gamec._commands import common
from gamec.grammar.errors import GameError

if TYPE_CHECKING:
    from gamec._analyses.compare import Comparison

_TIME_LIMIT = 10.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = f"Run each method that applies, for {_TIME_LIMIT:g} s at most unless --time-limit is given."
    common.add_model(parser)
    common.add_solving(parser, method=False)
    common.add_output(parser, "the table as .json or .csv")
    parser.add_argument("--method", action="append", metavar="M", help="only this method; repeat it, or use commas")
    parser.add_argument("--plot", metavar="FILE.png|svg", help="draw each method's gap against its iterations")


def run(arguments: argparse.Namespace) -> int:
    from gamec._analyses.compare import Comparison, compare
    from gamec.backends.methods.registry import METHODS

    _check_files(arguments)
    game = common.load_game(arguments)
    settings = common.read_settings(game, arguments)
    settings = settings if settings.time_limit is not None else replace(settings, time_limit=_TIME_LIMIT)
    names = [name.strip() for text in arguments.method or METHODS for name in text.split(",")]
    comparison, is_interrupted = Comparison(), False
    try:
        for name in compare(game, settings, list(dict.fromkeys(names)), comparison, with_history=bool(arguments.plot)):
            _show_progress(f"running {name}")
    except KeyboardInterrupt:
        is_interrupted = True
    finally:
        _show_progress("")
    if not comparison.entries and not is_interrupted:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in comparison.skipped.items())
        raise GameError(f"none of these methods can take this model. {reasons}", file=arguments.model)
    print(comparison.to_json() if arguments.json else comparison)
    _write_files(comparison, arguments)
    return 130 if is_interrupted else 0 if any(entry.result.certificate for entry in comparison.entries) else 1


def _show_progress(text: str) -> None:
    if sys.stderr.isatty():
        print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)


def _check_files(arguments: argparse.Namespace) -> None:
    if arguments.output and Path(arguments.output).suffix.lower() not in (".json", ".csv"):
        raise GameError("a comparison is written as .json or .csv", file=arguments.output)
    if arguments.plot:
        from gamec._plots.pictures import check_plot_path
        from gamec._rendering.files import check_writable

        check_writable(arguments.plot, arguments.model, arguments.externs)
        check_plot_path(arguments.plot)


def _write_files(comparison: Comparison, arguments: argparse.Namespace) -> None:
    if arguments.output:
        from gamec._rendering.files import write_text

        is_csv = Path(arguments.output).suffix.lower() == ".csv"
        write_text(arguments.output, comparison.to_csv() if is_csv else comparison.to_json() + "\n")
    if arguments.plot:
        from gamec._plots.pictures import plot_convergence

        plot_convergence({entry.method: entry.history for entry in comparison.entries if entry.history}, arguments.plot)
