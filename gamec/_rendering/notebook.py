"""How games, reports and results display in Jupyter."""

from __future__ import annotations

from gamec._records.recipe import Recipe
from gamec._records.report import ReportRecord
from gamec._records.result import ResultRecord
from gamec._rendering import html_parts as parts
from gamec._rendering.html import STYLE, Markup, tag
from gamec._rendering.terminal import LISTED
from gamec.compiler.problem.problem import Problem


def _cell(title: str | None, *content: str) -> str:
    heading = tag("h3", title) if title else ""
    # The second class keeps MathJax from reading $...$ in a label as a formula.
    return str(tag("div", tag("style", Markup(STYLE)), heading, *content, kind="gamec tex2jax_ignore mathjax_ignore"))


def game_html(problem: Problem, recipe: Recipe) -> str:
    counts = f"Players: {problem.players:,}. Variables: {problem.size:,}. Constraints: {problem.rows:,}."
    warnings = parts.warnings_box(list(problem.model.warnings))
    return _cell(problem.model.title, tag("p", counts), warnings, parts.model_section(problem, recipe))


def result_html(result: ResultRecord) -> str:
    return _cell(result.problem.model.title, parts.verdict_box(result), parts.result_tables(result, LISTED))


def report_html(report: ReportRecord) -> str:
    return _cell(report.problem.model.title, parts.findings_section(report), parts.formulas_section(report, "h4"))
