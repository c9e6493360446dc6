"""The sections that the HTML page and the notebook displays are made of."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any

import numpy as np

from gamec._records.recipe import Recipe
from gamec._records.report import ReportRecord
from gamec._records.result import Derivatives, ResultRecord
from gamec._rendering.html import Markup, formula, joined, source, table, tag
from gamec._rendering.report_text import report_tables
from gamec._rendering.terminal import LISTED, rows, show, verdict
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_PAGE_ROWS = 200  # a page scrolls, so it lists more than a terminal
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


def result_tables(result: ResultRecord, most: int = _PAGE_ROWS) -> Markup:
    def listed(field: str) -> list[tuple[str, str]]:
        return [row for item, values in result.sections[field] for row in _entries(item, values, most)]

    gains = dict(listed("gains"))
    players = [(name, value, _short(gains.get(name, ""))) for name, value in listed("payoffs")]
    tables = [
        table(listed("variables"), "Strategies", kind="numbers"),
        table(players, "Players", ("", "payoff", "most to gain"), kind="numbers"),
        table(listed("multipliers"), "Multipliers", kind="numbers"),
        table(listed("values"), "Values", kind="numbers"),
        _derivatives(result.derivatives, most),
    ]
    caution = "" if result.certificate else tag("p", "These numbers are not a certified answer.")
    return joined([caution, tag("div", *tables, kind="tables")])


def _short(number: str) -> str:
    try:
        return f"{float(number):.2g}"
    except ValueError:
        return number if number == "undefined" else ""


def _derivatives(by_param: Derivatives, most: int) -> Markup:
    names = list(next(iter(by_param.values()), ()))
    body = [[name, *(show(slopes[name]) for slopes in by_param.values())] for name in names[:most]]
    body += [[f"and {len(names) - most:,} more"]] if len(names) > most else []
    return table(body, "Derivatives", ["", *(f"by {param}" for param in by_param)], kind="numbers")


def model_section(problem: Problem, recipe: Recipe) -> Markup:
    """The text, with the values in force: they may come from files or from the command line."""
    params, data = problem.model.params.values(), problem.binding.data
    listed = {param: _entries(param, data.values(param), LISTED) for param in params}
    scalars = [row for param, entries in listed.items() if not param.layout.axes for row in entries]
    fixed = [(name, str(np.asarray(value).tolist())) for name, value in recipe.fixed.items()]
    tables = [table(scalars, "Params", kind="numbers"), table(fixed, "Fixed variables", kind="numbers")]
    tables += [table(entries, param.name, kind="numbers") for param, entries in listed.items() if param.layout.axes]
    return joined([source(recipe.source.text), tag("div", *tables, kind="tables")])


def _badge(words: str) -> Markup:
    return tag("span", words, kind=_TONES.get(words.partition(",")[0], ""))


def findings_section(report: ReportRecord) -> Markup:
    """The tables of `gamec check`."""
    return joined(
        table([(name, _badge(words), reason) for name, words, reason in found[:_PAGE_ROWS]], caption + _cut(found))
        for caption, found in report_tables(report)
    )


def formulas_section(report: ReportRecord, heading: str) -> Markup:
    return joined(
        joined([tag(heading, title + _cut(lines)), *map(formula, lines[:_PAGE_ROWS])])
        for title, lines in report.sections()
    )


def _cut(items: Sized) -> str:
    return f" (the first {_PAGE_ROWS} of {len(items):,})" if len(items) > _PAGE_ROWS else ""
