"""gamec verify"""

from __future__ import annotations

import argparse

from gamec._commands import common
from gamec.grammar.errors import GameError


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser.add_argument("point", metavar="POINT.json", help='a result of solve --json, or {"q[1]": 20, ...}')
    common.add_tolerances(parser)
    common.add_output(parser, "the result as .json, .csv or .html")


def run(arguments: argparse.Namespace) -> int:
    from gamec._api.points import read_point_file

    if arguments.output:
        common.check_output(arguments.output, arguments.point)
    game = common.load_game(arguments)
    settings = common.read_settings(game, arguments)
    try:
        result = game.verify(read_point_file(arguments.point), settings.tol, atol=settings.atol)
    except GameError as error:
        raise (error if error.file else GameError(error.message, file=arguments.point)) from None
    return common.report(game, result, arguments)
