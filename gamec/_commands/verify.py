"""gamec verify"""

from __future__ import annotations

import argparse

from gamec._commands import common
from gamec._loading.points import read_point_file
from gamec.grammar.errors import GameError


def run(arguments: argparse.Namespace) -> int:
    common.check_outputs(arguments, common.RESULT_FORMATS, arguments.point)
    game = common.load_game(arguments)
    settings = common.read_settings(game, arguments)
    try:
        result = game.verify(read_point_file(arguments.point), game.settings(tol=settings.tol, atol=settings.atol))
    except GameError as error:
        raise (error if error.file else GameError(error.message, file=arguments.point)) from None
    return common.deliver_result(game, result, arguments)
