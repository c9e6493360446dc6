"""Writes a result as JSON, CSV or an HTML page, by the file's extension."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from gamec._rendering.files import write_text
from gamec.grammar.errors import GameError

if TYPE_CHECKING:
    from gamec._api.game import Game
    from gamec._api.result import Result

_SUMMARY = ("status", "certificate", "method", "gap", "violation", "message")


def check_output_path(path: str) -> None:
    if Path(path).suffix.lower() not in (".json", ".csv", ".html", ".htm"):
        raise GameError("cannot tell what to write: end the name in .json, .csv or .html", file=path)


def export(game: Game, result: Result, path: str) -> None:
    check_output_path(path)
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        write_text(path, result.to_json() + "\n")
    elif suffix == ".csv":
        write_text(path, _as_csv(result))
    else:
        from gamec._rendering.html_page import result_page

        write_text(path, result_page(game, result))


def _as_csv(result: Result) -> str:
    from gamec._api.frames import COLUMNS, records
    from gamec._rendering.csv import line

    summary = [("result", name, getattr(result, name)) for name in _SUMMARY]
    derivatives = [
        (f"derivative by {param}", name, value)
        for param, by_name in result._extras.get("sensitivity", {}).items()
        for name, value in by_name.items()
    ]
    return "".join(map(line, [COLUMNS, *summary, *records(result), *derivatives]))
