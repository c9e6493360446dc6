"""The flags that several commands share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

from gamec._commands.assignments import assignments, literal

if TYPE_CHECKING:
    from gamec._api.game import Game
    from gamec._api.result import Result
    from gamec.backends.core.settings import Settings


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a .game file, or a finite game in Gambit's .nfg format")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a param: a number or a [list]"
    )
    parser.add_argument(
        "--fix", action="append", default=[], metavar="ENTRY=VALUE", help="freeze a variable: 'q[1]=10'"
    )
    parser.add_argument(
        "--externs", metavar="FILE.py", help="the Python file that defines the model's extern functions"
    )


def add_output(parser: argparse.ArgumentParser, kinds: str) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("-o", "--output", metavar="FILE", help=f"write {kinds}")


def add_tolerances(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tol", type=float, help="the largest gain or violation, times its scale (default 1e-8)")
    parser.add_argument("--atol", type=float, help="also accept a feasible point whose gap is at most this")
    parser.add_argument("--seed", type=int, help="for random starts (default 0)")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop then, with the best point so far")


def add_solving(parser: argparse.ArgumentParser, *, method: bool = True) -> None:
    add_tolerances(parser)
    parser.add_argument("--max-iter", type=int, metavar="N", help="the most iterations")
    parser.add_argument("--max-evals", type=int, metavar="N", help="the most calls of any one extern")
    parser.add_argument("--start", metavar="POINT.json", help="a starting point, whole or in part")
    if method:
        parser.add_argument("--method", default="auto", help="see `gamec methods` (default auto)")
        parser.add_argument(
            "--option", action="append", default=[], metavar="NAME=VALUE", help="a method's own setting"
        )


def load_game(arguments: argparse.Namespace) -> Game:
    from gamec._api.game import load

    if getattr(arguments, "output", None):
        from gamec._rendering.files import check_writable

        check_writable(arguments.output, arguments.model, arguments.externs)
    params, fixed = (
        {name: literal(flag, name, text) for name, text in assignments(flag, texts).items()}
        for flag, texts in (("--set", arguments.set), ("--fix", arguments.fix))
    )
    externs = None
    if arguments.externs:
        from gamec._api.externs import load_externs

        externs = load_externs(arguments.externs)
    game = load(arguments.model, params, externs)
    warn(game.warnings)
    return game.fix(fixed) if fixed else game


def read_settings(game: Game, arguments: argparse.Namespace) -> Settings:
    from gamec._api.points import read_point_file

    names = ("tol", "atol", "seed", "time_limit", "max_iter", "max_evals")
    start = read_point_file(arguments.start) if getattr(arguments, "start", None) else None
    options = assignments("--option", getattr(arguments, "option", []))
    return game._settings(start, options=options, **{name: getattr(arguments, name, None) for name in names})


def check_output(path: str, *inputs: str) -> None:
    from gamec._rendering.export import check_output_path
    from gamec._rendering.files import check_writable

    check_output_path(path)
    check_writable(path, *inputs)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def report(game: Game, result: Result, arguments: argparse.Namespace) -> int:
    """Print the result, write the files that were asked for, and give the exit status."""
    warn(warning for warning in result.warnings if warning not in game.warnings)
    try:
        if arguments.output:
            from gamec._rendering.export import export

            export(game, result, arguments.output)
    finally:
        print(result.to_json() if arguments.json else result)
    return 130 if result._interrupted else 0 if result.certificate else 1
