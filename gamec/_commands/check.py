"""gamec check"""

from __future__ import annotations

import argparse
from pathlib import Path

from gamec._commands import common


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    common.add_output(parser, "the report as .json, .tex or text")
    parser.add_argument("--latex", action="store_true", help="print a LaTeX document; with --json, LaTeX formulas")


def run(arguments: argparse.Namespace) -> int:
    report = common.load_game(arguments).check()
    shown = report.to_json(arguments.latex) if arguments.json else report.to_latex() if arguments.latex else str(report)
    try:
        if arguments.output:
            from gamec._rendering.files import write_text

            suffix = Path(arguments.output).suffix.lower()
            text = (
                report.to_json(arguments.latex)
                if suffix == ".json"
                else report.to_latex()
                if suffix == ".tex"
                else shown
            )
            write_text(arguments.output, text + "\n")
    finally:
        print(shown)
    return 0
