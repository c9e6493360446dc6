"""Every command with its flags. Nothing slow is imported here, so that --help answers at once."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import NamedTuple

COMPARE_SECONDS = 10.0  # for each method, or one that crawls would hold up the table
DERIVE_SECONDS = 60.0


def _model(parser: argparse.ArgumentParser) -> None:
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


def _output(parser: argparse.ArgumentParser, kinds: str) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("-o", "--output", metavar="FILE", help=f"write {kinds}")


def _tolerances(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tol", type=float, help="the largest gain or violation, times its scale (default 1e-8)")
    parser.add_argument("--atol", type=float, help="also accept a feasible point whose gap is at most this")
    parser.add_argument("--seed", type=int, help="for random starts (default 0)")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop then, with the best point so far")


def _solving(parser: argparse.ArgumentParser, *, method: bool = True) -> None:
    _tolerances(parser)
    parser.add_argument("--max-iter", type=int, metavar="N", help="the most iterations")
    parser.add_argument("--max-evals", type=int, metavar="N", help="the most calls of any one extern")
    parser.add_argument("--start", metavar="POINT.json", help="a starting point, whole or in part")
    if method:
        parser.add_argument("--method", default="auto", help="see `gamec methods` (default auto)")
        parser.add_argument(
            "--option", action="append", default=[], metavar="NAME=VALUE", help="a method's own setting"
        )


def _solve(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    _solving(parser)
    _output(parser, "the result as .json, .csv or .html")
    parser.add_argument("--trace", metavar="FILE.csv", help="write the iterates")
    parser.add_argument("--plot", metavar="FILE.png|svg", help="draw best responses, or payoffs against deviations")
    parser.add_argument("--sensitivity", action="store_true", help="add derivatives by the params")
    parser.add_argument(
        "--by", action="append", default=[], metavar="PARAM", help="add derivatives by just this: cost, or 'cost[2]'"
    )
    parser.add_argument("--all", action="store_true", help="look for every equilibrium")
    parser.add_argument("--max-solutions", type=int, metavar="N", help="with --all, stop at so many")
    parser.add_argument("--jobs", type=int, metavar="N", help="run random starts on N local processes")
    parser.add_argument("--cluster", metavar="ADDRESS", help="run random starts on a Dask cluster")


def _check(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    _output(parser, "the report as .json, .tex or text")
    parser.add_argument("--latex", action="store_true", help="print a LaTeX document; with --json, LaTeX formulas")


def _derive(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    _output(parser, "the derivation as .json, .tex, .html or .txt")
    parser.add_argument("--latex", action="store_true", help="print a LaTeX document; with --json, LaTeX formulas")
    parser.add_argument(
        "--numeric",
        action="append",
        default=[],
        metavar="NAME",
        help="put in this param's value; repeat it, or use commas",
    )
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=f"stop then (default {DERIVE_SECONDS:g})")


def _verify(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    parser.add_argument("point", metavar="POINT.json", help='a result of solve --json, or {"q[1]": 20, ...}')
    _tolerances(parser)
    _output(parser, "the result as .json, .csv or .html")


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        f"Run each method that applies, for {COMPARE_SECONDS:g} s at most unless --time-limit is given."
    )
    _model(parser)
    _solving(parser, method=False)
    _output(parser, "the table as .json or .csv")
    parser.add_argument("--method", action="append", metavar="M", help="only this method; repeat it, or use commas")
    parser.add_argument("--plot", metavar="FILE.png|svg", help="draw each method's gap against its iterations")


def _sweep(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    over = "a param or one entry: a=100:200:21 (21 points) or b=1,2,4; repeat it for a grid"
    parser.add_argument("--over", action="append", required=True, metavar="NAME=VALUES", help=over)
    _solving(parser)
    _output(parser, "the rows to a .csv file as they finish, or to a .json file at the end")
    parser.add_argument("--resume", action="store_true", help="keep the rows in the -o file, and solve the others")
    parser.add_argument("--plot", metavar="FILE.png|svg", help="draw how the equilibrium moves")
    parser.add_argument("--jobs", type=int, metavar="N", help="solve on N local processes")
    parser.add_argument("--cluster", metavar="ADDRESS", help="solve on a Dask cluster")


def _emit(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    parser.add_argument(
        "--target",
        choices=("numpy", "cvxpy"),
        default="numpy",
        help="numpy: payoffs, constraints and gradients (default); cvxpy: best responses and proximal steps",
    )
    _output(parser, "the module to this .py file, and print nothing")


def _methods(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


class Command(NamedTuple):
    summary: str
    add_flags: Callable[[argparse.ArgumentParser], None]
    example: str = ""  # what follows the command's name


# The module of the same name beside this one has `run(arguments) -> int`.
COMMANDS = {
    "solve": Command("find and certify an equilibrium", _solve, "market.game --set a=150 -o report.html"),
    "check": Command(
        "report on existence, uniqueness, concavity and the method to use", _check, "market.game -o report.tex"
    ),
    "derive": Command("derive the equilibrium as formulas in the params", _derive, "market.game -o formulas.tex"),
    "verify": Command("certify a point from elsewhere", _verify, "market.game point.json --tol 1e-6"),
    "compare": Command("run each method that applies", _compare, "market.game --method newton,extragradient"),
    "sweep": Command("solve over a grid of params, as CSV", _sweep, "market.game --over a=100:200:21 -o rows.csv"),
    "emit": Command("print a Python module that runs without gamec", _emit, "market.game -o market.py"),
    "methods": Command("list the methods, with their options and defaults", _methods),
}
