"""CSV in which a row is always one line, and no text can act as a spreadsheet's formula."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from gamec._records.comparison import COLUMNS, Comparison
from gamec._records.equilibria import EquilibriaRecord
from gamec._records.result import DERIVATIVES, KINDS, LONG_COLUMNS, ResultRecord
from gamec._records.sweep import Cell
from gamec._rendering.terminal import printable

_SUMMARY = ("status", "certificate", "method", "gap", "violation", "message")
# Spreadsheets in many countries split a line at semicolons, so a cell may begin there too.
_FORMULA_START = re.compile(r'(^|;)(?=[\s"]*[=+\-@＝＋－＠])')


def inert(text: str) -> str:
    """The text as a reader of the file gets it back."""
    return _FORMULA_START.sub(r"\1'", printable(text))


def cell(value: Cell) -> str:
    if isinstance(value, str):
        text = inert(value)
        return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
    return "" if value is None or math.isnan(value) else repr(value + 0.0).removesuffix(".0")


def line(values: Iterable[Cell]) -> str:
    return ",".join(map(cell, values)) + "\n"


def result_csv(result: ResultRecord) -> str:
    summary = [("result", name, getattr(result, name)) for name in _SUMMARY]
    derivatives = [
        (f"derivative {'' if kind == 'variables' else f'of {KINDS[kind]} '}by {param}", *entry)
        for kind in DERIVATIVES
        for param, slopes in result.derivatives(kind).items()
        for entry in slopes.items()
    ]
    return "".join(map(line, [LONG_COLUMNS, *summary, *result.long_rows(), *derivatives]))


def equilibria_csv(found: EquilibriaRecord) -> str:
    """Like a single result's, with the number of the equilibrium as a first column."""
    summary = [(None, "result", "complete", str(found.complete).lower()), (None, "result", "message", found.message)]
    entries = [
        (number, *row)
        for number, result in enumerate(found.results, start=1)
        for row in [("result", "certificate", result.certificate), *result.long_rows()]
    ]
    return "".join(map(line, [("equilibrium", *LONG_COLUMNS), *summary, *entries]))


def comparison_csv(comparison: Comparison) -> str:
    return "".join(map(line, [COLUMNS, *(entry.cells() for entry in comparison.entries)]))
