"""How games, reports and results display in Jupyter."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gamec._rendering import html_parts as parts
from gamec._rendering.html import STYLE, Markup, tag

if TYPE_CHECKING:
    from gamec._api.game import Game
    from gamec._api.report import Report
    from gamec._api.result import Result

_LISTED = 24


def _cell(title: str | None, *content: str) -> str:
    heading = tag("h3", title) if title else ""
    # The second class keeps MathJax from reading $...$ in a label as a formula.
    return str(tag("div", tag("style", Markup(STYLE)), heading, *content, kind="gamec tex2jax_ignore mathjax_ignore"))


def game_html(game: Game) -> str:
    problem = game._problem
    counts = f"Players: {problem.players:,}. Variables: {problem.size:,}. Constraints: {problem.rows:,}."
    return _cell(game.title, tag("p", counts), parts.warnings_box(game.warnings), parts.model_section(game))


def result_html(result: Result) -> str:
    return _cell(result._problem.model.title, parts.verdict_box(result), parts.result_tables(result, _LISTED))


def report_html(report: Report) -> str:
    return _cell(report._title, parts.findings_section(report), parts.formulas_section(report, "h4"))
