"""Cells to numbers. A cell that could be read two ways is settled by its neighbours, or refused."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence

from gamec.dsl.data.cells import Cell, Number, is_blank, is_code, show_cell, tidy, to_number
from gamec.dsl.data.sheets import Sheet
from gamec.grammar.errors import GameError

Complaint = Callable[[int, str], GameError]  # From a cell's position among those given, and what is wrong with it.

_NOT_PLAIN = re.compile(r"[^-+0-9.eE ]")
_CODE = re.compile(r"(?<![0-9.eE+-])(?:0[0-9]+|[0-9]{16,})(?![0-9.eE])")
_THREE_DECIMALS = re.compile(r"(?<![0-9])[1-9][0-9]{0,2}\.[0-9]{3}(?![0-9eE])")
_NO_VALUE = re.compile(r"n/?a|n\.a\.|nan|null|none|tbd|[-–—?.]+|#.*[!?]|#n/a|#+", re.IGNORECASE)


class CellText(str):
    """A label from a value column. It can name its cell if the model goes on to compute with it."""

    not_a_number: Callable[[], GameError]


class CellInfinity(float):
    """It can name its cell if it goes on to leave a payoff undefined."""

    cell: str


def read_numbers(sheet: Sheet, cells: Sequence[Cell], complain: Complaint) -> list[float]:
    plain = _plain_numbers(sheet, cells, codes_are_text=False)
    if plain is not None:
        return plain
    numbers = [to_number(cell) for cell in cells]
    for position, number in enumerate(numbers):
        if number is None:
            raise complain(position, _not_a_number(sheet, cells[position]))
    return [value for value in _settle(sheet, cells, numbers, complain) if value is not None]


def read_values(sheet: Sheet, cells: Sequence[Cell], complain: Complaint) -> list[float | str]:
    """Numbers, or labels where text is the rule in the column and not a stray entry."""
    plain = _plain_numbers(sheet, cells, codes_are_text=True)
    if plain is not None:
        return [*plain]
    numbers = [to_number(cell) for cell in cells]
    count = sum(number is not None for number in numbers)
    for position, (cell, number) in enumerate(zip(cells, numbers, strict=True)):
        if number is None and (is_blank(cell) or 2 * count >= len(cells) or (count and _is_placeholder(cell))):
            raise complain(position, _not_a_number(sheet, cell))

    def label(position: int) -> CellText:
        text = CellText(tidy(str(cells[position])))
        text.not_a_number = lambda: complain(position, _not_a_number(sheet, text))
        return text

    def located(position: int, value: float) -> float:
        if math.isinf(value):
            where, value = complain(position, ""), CellInfinity(value)
            value.cell = f"{os.path.basename(where.file or '')}, {where.message.removesuffix(': ')}"
        return value

    values = _settle(sheet, cells, numbers, complain)
    return [label(k) if value is None or is_code(cells[k]) else located(k, value) for k, value in enumerate(values)]


def _plain_numbers(sheet: Sheet, cells: Sequence[Cell], codes_are_text: bool) -> list[float] | None:
    """The quick way, for cells that hold nothing but numbers as a program writes them."""
    text = " ".join(cell for cell in cells if isinstance(cell, str))
    if _NOT_PLAIN.search(text) or (codes_are_text and _CODE.search(text)):
        return None
    if (sheet.commas_in_cells or sheet.delimiter == ";") and _THREE_DECIMALS.search(text):
        return None
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    return values if all(map(math.isfinite, values)) else None


def _is_placeholder(cell: Cell) -> bool:
    return bool(_NO_VALUE.fullmatch(tidy(str(cell))))


def _not_a_number(sheet: Sheet, cell: Cell) -> str:
    if is_blank(cell):
        return "the cell is empty" + ("" if sheet.delimiter else ", or holds a formula with no valid result")
    if is_code(cell):
        return f"{show_cell(cell)} is read as a label; write a number without leading zeros, or end it with .0"
    if re.fullmatch(r"[-+]?[0-9.]+[eE]\+?[0-9]{3,}", tidy(str(cell))):
        return f"{show_cell(cell)} is too large a number"
    return f"{show_cell(cell)} is not a number"


def _settle(
    sheet: Sheet, cells: Sequence[Cell], numbers: Sequence[Number | None], complain: Complaint
) -> list[float | None]:
    values: list[float | None] = []
    roles: dict[str, str] = {}
    currency = ""
    for position, number in enumerate(numbers):
        if number is None:
            values.append(None)
            continue
        currency = currency or number.currency
        if number.currency not in ("", currency):
            raise complain(position, f"{show_cell(cells[position])} is not in {currency} like the entries before it")
        if number.if_grouped is None:
            values.append(number.value)
            continue
        if number.point not in roles:
            roles[number.point] = _role(number.point, sheet, numbers)
        if roles[number.point] == "unknown":
            raise complain(position, _two_readings(cells[position], number))
        values.append(number.value if roles[number.point] == "decimal" else number.if_grouped)
    return values


def _role(mark: str, sheet: Sheet, neighbours: Sequence[Number | None]) -> str:
    """Whether `mark` is decimal or groups thousands, by the same column or else by the whole file."""
    elsewhere = (to_number(cell) for cell in itertools.chain.from_iterable(sheet.rows) if _has_mark(cell))
    roles = _roles_seen(mark, neighbours) or _roles_seen(mark, elsewhere)
    if not roles:
        return "decimal" if mark == "." and sheet.delimiter != ";" else "unknown"
    if roles == {"decimal"}:
        return "decimal"
    # 2.5 beside 1,234 does not show that the comma groups: two people may have typed them. 1,234.5 does.
    return "group" if "group" in roles and "decimal" not in roles else "unknown"


def _has_mark(cell: Cell) -> bool:
    return isinstance(cell, str) and ("," in cell or "." in cell)


def _roles_seen(mark: str, numbers: Iterable[Number | None]) -> set[str]:
    roles = set()
    for number in numbers:
        if number is None or number.if_grouped is not None:
            continue
        if number.group == mark:
            roles.add("group")
        elif number.point:
            roles.add("decimal" if number.point == mark else "not decimal")
    return roles


def _two_readings(cell: Cell, number: Number) -> str:
    text = tidy(str(cell))
    decimal = re.sub(r"([.,][0-9]{3})", r"\g<1>0", text)
    return (
        f"{show_cell(cell)} is ambiguous: it could be {number.if_grouped:g} or {number.value:g}; "
        f"write {text.replace(number.point, '')} for the first or {decimal} for the second"
    )
