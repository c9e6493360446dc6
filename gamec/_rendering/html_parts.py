"""The sections that the HTML page and the notebook displays are made of."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any

import numpy as np

from gamec._records.recipe import Recipe
from gamec._records.report import ReportRecord
from gamec._records.result import ResultRecord, Section
from gamec._rendering.grids import Grid, derivative_grid, show, subscript_grid
from gamec._rendering.html import Markup, formula, joined, source, table, tag
from gamec._rendering.report_text import report_tables
from gamec._rendering.terminal import LISTED, rows, verdict
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_PAGE_ROWS = 200  # a page scrolls, so it lists more than a terminal
_PAGE_COLUMNS = 6  # of numbers, across a page
_TONES = {"proved": "good", "guaranteed": "good", "unknown": "unsure", "refuted": "bad"}


def verdict_box(result: ResultRecord) -> Markup:
    tone = {"proved": "good", "numeric": "unsure", None: "bad"}[result.certificate]
    box = tag("div", tag("p", tag("strong", verdict(result))), tag("p", result.message), kind=f"verdict {tone}")
    return joined([box, warnings_box(result.warnings)])


def warnings_box(warnings: list[str]) -> Markup:
    paragraphs = [tag("p", f"Warning: {text}") for text in warnings]
    return tag("div", *paragraphs, kind="verdict unsure") if paragraphs else Markup()


def _entries(item: Any, values: Floats, most: int) -> list[tuple[str, str]]:
    """Every entry, or a few and a summary."""
    if len(values) <= most:
        return list(zip(item.layout.names(item.name), map(show, values.tolist()), strict=True))
    return rows(item, values)


def _grid(grid: Grid, caption: str) -> Markup:
    return table(grid.rows, caption, grid.header, kind="numbers")


def _section(section: Section, caption: str, most: int) -> Markup:
    """One list, and a table for each array of two subscripts."""
    grids = [subscript_grid(item, values, LISTED) for item, values in section]
    listed = [row for pair, grid in zip(section, grids, strict=True) if not grid for row in _entries(*pair, most)]
    tables = [_grid(part, caption) for grid in grids if grid for part in _in_blocks(grid)]
    return joined([table(listed, caption, kind="numbers"), *tables])


def result_tables(result: ResultRecord, most: int = _PAGE_ROWS) -> Markup:
    def listed(field: str) -> list[tuple[str, str]]:
        return [row for item, values in result.sections[field] for row in _entries(item, values, most)]

    gains, derivatives = dict(listed("gains")), derivative_grid(result, most)
    players = [(name, value, _short(gains.get(name, ""))) for name, value in listed("payoffs")]
    tables = [
        _section(result.sections["variables"], "Strategies", most),
        table(players, "Players", ("", "payoff", "most to gain"), kind="numbers"),
        _section(result.sections["multipliers"], "Multipliers", most),
        _section(result.sections["values"], "Values", most),
        *(_grid(part, "Derivatives") for part in (_in_blocks(derivatives) if derivatives else ())),
    ]
    caution = "" if result.certificate else tag("p", "These numbers are not a certified answer.")
    hint = "[...] stands for the rest of a family. For every entry, use -o FILE.csv, or to_frame() in Python."
    is_cut = any("[...]" in part for part in tables)
    return joined([caution, tag("div", *tables, kind="tables"), tag("p", hint) if is_cut else ""])


def _in_blocks(grid: Grid) -> list[Grid]:
    spans = [slice(first, first + _PAGE_COLUMNS) for first in range(1, len(grid.header), _PAGE_COLUMNS)]
    return [Grid([grid.header[0], *grid.header[s]], [[row[0], *row[s]] for row in grid.rows]) for s in spans]


def _short(number: str) -> str:
    try:
        return f"{float(number):.2g}"
    except ValueError:
        return number if number == "undefined" else ""


def model_section(problem: Problem, recipe: Recipe) -> Markup:
    """The text, with the values in force: they may come from files or from the command line."""
    params, data = problem.model.params.values(), problem.binding.data
    scalars = [row for param in params if not param.layout.axes for row in _entries(param, data.values(param), LISTED)]
    fixed = [(name, str(np.asarray(value).tolist())) for name, value in recipe.fixed.items()]
    tables = [table(scalars, "Params", kind="numbers"), table(fixed, "Fixed variables", kind="numbers")]
    tables += [_section([(param, data.values(param))], param.name, LISTED) for param in params if param.layout.axes]
    return joined([source(recipe.source.text), tag("div", *tables, kind="tables")])


def _badge(words: str) -> Markup:
    return tag("span", words, kind=_TONES.get(words.partition(",")[0], ""))


def findings_section(report: ReportRecord) -> Markup:
    """The tables of `gamec check`."""
    parts = []
    for caption, found, note in report_tables(report):
        body = [(name, _badge(words), reason) for name, words, reason in found[:_PAGE_ROWS]]
        parts += [table(body, caption + _cut(found)), tag("p", note) if note else Markup()]
    return joined(parts)


def formulas_section(report: ReportRecord, heading: str) -> Markup:
    return joined(
        joined([tag(heading, title + _cut(lines)), *map(formula, lines[:_PAGE_ROWS])])
        for title, lines in report.sections()
    )


def _cut(items: Sized) -> str:
    return f" (the first {_PAGE_ROWS} of {len(items):,})" if len(items) > _PAGE_ROWS else ""
