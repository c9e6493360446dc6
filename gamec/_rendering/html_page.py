"""A result as one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

from pathlib import Path

from gamec import __version__
from gamec._api.game import Game
from gamec._api.result import Result
from gamec._plots.pictures import can_plot, result_svg
from gamec._rendering import html_parts as parts
from gamec._rendering.html import STYLE, Markup, joined, tag

_HEAD = """<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
"""
_PAGE_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 60em; margin: 2em auto;
  padding: 0 1em }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ccc }
h3 { font-size: 1em; margin-bottom: .3em }
svg { max-width: 100%; height: auto }
footer { margin-top: 3em; color: #666; font-size: .85em }
"""


def result_page(game: Game, result: Result) -> str:
    name, report = Path(game._problem.model.file).name, game.check()
    body = [
        tag("h1", game.title or name),
        parts.verdict_box(result),
        *(tag("h2", "Result"), parts.result_tables(result), _picture(game, result)),
        *(tag("h2", "Model"), parts.model_section(game)),
        *(tag("h2", "Concavity and the class of game"), parts.findings_section(report)),
        *(tag("h2", "Formulas"), parts.formulas_section(report, "h3")),
        tag("footer", f"Made by gamec {__version__} from {name}."),
    ]
    head = tag("head", Markup(_HEAD), tag("title", game.title or name), tag("style", Markup(_PAGE_STYLE + STYLE)))
    lines = joined(part for item in body for part in (Markup("\n"), item))
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}\n{tag("body", lines, kind="gamec")}\n</html>\n'


def _picture(game: Game, result: Result) -> Markup:
    if game._problem.program.has_externs:
        return tag("p", "A picture would cost many more calls of the black boxes; --plot draws one.")
    if not can_plot():
        return tag("p", "For a picture here, install matplotlib: pip install 'gamec[plot]'.")
    return Markup(result_svg(game, result))
