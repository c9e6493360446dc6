"""gamec solve"""

from __future__ import annotations

import argparse
from contextlib import ExitStack

from gamec._commands import common
from gamec.grammar.errors import GameError


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    common.add_solving(parser)
    common.add_output(parser, "the result as .json, .csv or .html")
    parser.add_argument("--trace", metavar="FILE.csv", help="write the iterates")
    parser.add_argument("--plot", metavar="FILE.png|svg", help="draw best responses, or payoffs against deviations")
    parser.add_argument("--sensitivity", action="store_true", help="add derivatives by each scalar param")
    parser.add_argument("--all", action="store_true", help="look for every equilibrium")
    parser.add_argument("--max-solutions", type=int, metavar="N", help="with --all, stop at so many")
    parser.add_argument("--jobs", type=int, metavar="N", help="run random starts on N local processes")
    parser.add_argument("--cluster", metavar="ADDRESS", help="run random starts on a Dask cluster")


def run(arguments: argparse.Namespace) -> int:
    from gamec._commands.observers import Observers
    from gamec._rendering.files import check_writable

    if arguments.max_solutions is not None and not arguments.all:
        raise GameError("--max-solutions goes with --all")
    for path in filter(None, (arguments.trace, arguments.plot)):
        check_writable(path, arguments.model, arguments.externs)
    if arguments.output and not arguments.all:
        common.check_output(arguments.output)
    if arguments.plot:
        from gamec._plots.pictures import check_plot_path

        check_plot_path(arguments.plot)
    game = common.load_game(arguments)
    settings = common.read_settings(game, arguments)
    if arguments.all:
        from gamec._commands.solve_all import run_all

        return run_all(game, settings, arguments)
    with ExitStack() as stack:
        observer = Observers(game._problem, stack, arguments.trace, keep_path=bool(arguments.plot or arguments.output))
        if arguments.jobs is not None or arguments.cluster is not None:
            from gamec._batch.multistart import solve_in_parallel

            result = solve_in_parallel(game, settings, arguments, observer)
        else:
            result = game._solve(arguments.method, settings, arguments.sensitivity, observer)
    result._path = observer.path
    status = common.report(game, result, arguments)
    if arguments.plot:
        from gamec._plots.pictures import plot_result

        plot_result(game, result, arguments.plot)
    return status
