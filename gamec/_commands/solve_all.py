"""gamec solve --all"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from gamec._commands import common
from gamec.grammar.errors import GameError

if TYPE_CHECKING:
    from gamec._api.equilibria import Equilibria
    from gamec._api.game import Game
    from gamec.backends.core.settings import Settings


def run_all(game: Game, settings: Settings, arguments: argparse.Namespace) -> int:
    from gamec._api.equilibria import solve_all

    _check_flags(arguments)
    found = solve_all(game, settings, arguments.max_solutions)
    if arguments.sensitivity:
        from gamec._analyses.sensitivity import attach_sensitivity

        for result in found:
            attach_sensitivity(game, result)
    common.warn(dict.fromkeys(w for result in found for w in result.warnings if w not in game.warnings))
    try:
        if arguments.output:
            _write(found, arguments.output)
    finally:
        print(found.to_json() if arguments.json else found)
    return 130 if found._interrupted else 0 if found.equilibria else 1


def _check_flags(arguments: argparse.Namespace) -> None:
    if arguments.method != "auto" or arguments.option:
        raise GameError("--all chooses its own methods, so it takes neither --method nor --option")
    for name in ("trace", "plot", "jobs", "cluster"):
        if getattr(arguments, name) is not None:
            raise GameError(f"--{name} goes with one equilibrium, not with --all; pick one with --start")
    if arguments.output and Path(arguments.output).suffix.lower() not in (".json", ".csv"):
        raise GameError("with --all, end the name in .json or .csv", file=arguments.output)


def _write(found: Equilibria, path: str) -> None:
    """A CSV file is a single result's, with the number of the equilibrium as a first column."""
    from gamec._api.frames import COLUMNS, records
    from gamec._rendering.csv import line
    from gamec._rendering.files import write_text

    if Path(path).suffix.lower() == ".json":
        write_text(path, found.to_json() + "\n")
        return
    lines = [line(["equilibrium", *COLUMNS])]
    lines += [
        line([None, "result", "complete", str(found.complete).lower()]),
        line([None, "result", "message", found.message]),
    ]
    for number, result in enumerate(found, start=1):
        lines += [
            line([number, *record]) for record in [("result", "certificate", result.certificate), *records(result)]
        ]
    write_text(path, "".join(lines))
