"""gamec verify"""

from __future__ import annotations

import argparse
from collections.abc import Callable

from gamec._commands import common
from gamec._loading.compiled import CompiledGame
from gamec._loading.points import read_point_file
from gamec.backends.core.settings import Settings
from gamec.grammar.errors import GameError


def run(arguments: argparse.Namespace) -> int:
    common.check_outputs(arguments, common.RESULT_FORMATS)
    return common.within_time_limit(_verify, arguments)


def _verify(game: CompiledGame, settings: Settings, arguments: argparse.Namespace) -> Callable[[], int]:
    try:
        result = game.verify(read_point_file(arguments.point), settings)
    except GameError as error:
        raise (error if error.file else GameError(error.message, file=arguments.point)) from None
    return lambda: common.deliver_result(game, result, arguments)
