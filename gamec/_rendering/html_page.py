"""Whole displays, as a page or a Jupyter cell. They need no other file, no script and no network."""

from __future__ import annotations

from pathlib import Path

from gamec import __version__
from gamec._records.derivation import DerivationRecord
from gamec._records.recipe import Recipe
from gamec._records.report import ReportRecord
from gamec._records.result import ResultRecord
from gamec._rendering import html_parts as parts
from gamec._rendering.derivation import derivation_html
from gamec._rendering.html import STYLE, Markup, joined, source, tag
from gamec._rendering.terminal import LISTED
from gamec.compiler.problem.problem import Problem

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


def result_page(recipe: Recipe, result: ResultRecord, report: ReportRecord, picture: Markup) -> str:
    name = Path(result.problem.model.file).name
    title = result.problem.model.title or name
    body = [
        tag("h1", title),
        parts.verdict_box(result),
        *(tag("h2", "Result"), parts.result_tables(result), picture),
        *(tag("h2", "Model"), parts.model_section(result.problem, recipe)),
        *(tag("h2", "Existence, uniqueness and concavity"), parts.findings_section(report)),
        *(tag("h2", "Formulas"), parts.formulas_section(report, "h3")),
    ]
    return _page(title, name, body)


def derivation_page(recipe: Recipe, record: DerivationRecord) -> str:
    name = Path(recipe.source.name).name
    body = [
        tag("h1", record.title or name),
        derivation_html(record, "h2"),
        tag("h2", "Model"),
        source(recipe.source.text),
    ]
    return _page(record.title or name, name, body)


def _page(title: str, name: str, content: list[Markup]) -> str:
    body = [*content, tag("footer", f"Made by gamec {__version__} from {name}.")]
    head = tag("head", Markup(_HEAD), tag("title", title), tag("style", Markup(_PAGE_STYLE + STYLE)))
    lines = joined(part for item in body for part in (Markup("\n"), item))
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}\n{tag("body", lines, kind="gamec")}\n</html>\n'


def _cell(title: str | None, *content: str) -> str:
    heading = tag("h3", title) if title else ""
    # The second class keeps MathJax from reading $...$ in a label as a formula.
    return str(tag("div", tag("style", Markup(STYLE)), heading, *content, kind="gamec tex2jax_ignore mathjax_ignore"))


def game_html(problem: Problem, recipe: Recipe) -> str:
    counts = f"Players: {problem.players:,}. Variables: {problem.size:,}. Constraints: {problem.rows:,}."
    warnings = parts.warnings_box(list(problem.model.warnings))
    return _cell(problem.model.title, tag("p", counts), warnings, parts.model_section(problem, recipe))


def source_html(title: str | None, recipe: Recipe) -> str:
    return _cell(title, source(recipe.source.text))


def derivation_cell(record: DerivationRecord) -> str:
    return _cell(record.title, derivation_html(record, "h4"))


def result_html(result: ResultRecord) -> str:
    return _cell(result.problem.model.title, parts.verdict_box(result), parts.result_tables(result, LISTED))


def report_html(report: ReportRecord) -> str:
    return _cell(report.problem.model.title, parts.findings_section(report), parts.formulas_section(report, "h4"))
