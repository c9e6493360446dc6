"""CSV in which a row is always one line, and no text can act as a spreadsheet's formula."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from gamec._rendering.terminal import printable

Cell = float | str | None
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
