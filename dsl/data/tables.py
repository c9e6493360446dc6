"""Tables with named columns: find the header, the rows of data and the row of each key."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gamec.dsl.data.cells import (
    Cell,
    Key,
    is_blank,
    loose_key,
    show_cell,
    show_key,
    show_some,
    tidy,
    to_label,
    to_number,
)
from gamec.dsl.data.sheets import Sheet
from gamec.grammar.errors import GameError, did_you_mean

ABSENT = -1  # the position of a key that a file lacks
HEADER_ROWS = 100
_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|итого|всего|сумма):?", re.IGNORECASE)
_REMARK = re.compile(r"# |(sources?|notes?|quelle|источник|примечани[ея]) ?:", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    names: Sequence[str]  # The columns asked for,
    columns: Sequence[int]  # and where they are.
    rows: Sequence[int]

    def error(self, message: str, row: int, which: int) -> GameError:
        return self.sheet.error(message, row, self.columns[which], self.names[which])

    def keys(self, count: int) -> list[Key]:
        """Each row's labels in the first `count` columns asked for."""
        labels = [map(to_label, self.sheet.column(self.rows, column)) for column in self.columns[:count]]
        return list(zip(*labels, strict=True)) if count else [()] * len(self.rows)


def find_header(rows: Sequence[Sequence[Cell]], names: Sequence[str]) -> int | None:
    wanted = {_simple(name) for name in names}
    found = (k for k, row in enumerate(rows[:HEADER_ROWS]) if wanted <= set(map(_simple, row)))
    first = next(found, None)
    if first is not None and _filled(rows[first]) == 1:
        # A title may be the very name of a column.
        second = next(found, None)
        return second if second is not None and second <= first + 3 and _filled(rows[second]) > 1 else first
    return first


def find_table(sheet: Sheet, names: Sequence[str]) -> Table:
    header = find_header(sheet.rows, names)
    if header is None:
        raise no_such_column(sheet, names)
    columns = [_column(sheet, header, name) for name in names]
    titles = sheet.rows[header]
    rows = [k for k in range(header + 1, len(sheet.rows)) if sheet.rows[k] != titles and not is_remark(sheet.rows[k])]
    if not rows:
        raise sheet.error("the table has no rows below its header", header)
    _check_widths(sheet, header, rows)
    return Table(sheet, names, columns, rows)


def is_remark(row: Sequence[Cell]) -> bool:
    first = row[0]
    if not isinstance(first, str) or " " not in first or not _REMARK.match(first):
        return False
    return all(to_number(cell) is None for cell in row[1:])


def without_total(table: Table) -> Table:
    """A last row of totals is no member of a set."""
    *above, last = table.rows
    named = [cell for cell in table.sheet.rows[last] if isinstance(cell, str) and not is_blank(cell)]
    if not above or not named or not _TOTAL.fullmatch(tidy(named[0])):
        return table
    where = table.sheet.rows[last].index(named[0])
    if named[0] in table.sheet.column(above, where):
        return table
    for column, cell in enumerate(table.sheet.rows[last]):
        if total := to_number(cell):
            parts = sum(number.value for number in map(to_number, table.sheet.column(above, column)) if number)
            if abs(parts - total.value) <= 1e-3 * abs(total.value):
                return Table(table.sheet, table.names, table.columns, above)
    message = f"{show_cell(named[0])} looks like a row of totals; delete it, or move it up if it is data"
    raise table.sheet.error(message, last, where)


def match_keys(
    found: Sequence[Key],
    wanted: Sequence[Key],
    repeated: Callable[[int, int], GameError],
    missing: Callable[[str], GameError],
    *,
    is_sparse: bool = False,
) -> list[int]:
    """Where in `found` each wanted key is. Keys that are not wanted may be anything.

    If it `is_sparse` some may be ABSENT, but not all: those would be the labels of something else.
    """
    index = {key: k for k, key in enumerate(found)}
    if not all(key in index for key in wanted):
        loose = [loose_key(key) for key in wanted]
        if len(set(loose)) == len(set(wanted)):
            spelling = dict(zip(loose, wanted, strict=True))
            found = [spelling.get(loose_key(key), key) for key in found]
            index = {key: k for k, key in enumerate(found)}
    if len(index) < len(found):
        needed, first = set(wanted), dict[Key, int]()
        for k, key in enumerate(found):
            if first.setdefault(key, k) != k and key in needed:
                raise repeated(first[key], k)
    absent = [key for key in wanted if key not in index]
    if absent and (not is_sparse or (found and len(absent) == len(wanted))):
        raise missing(show_some(map(show_key, absent), 5) + _near_miss(absent[0], found, wanted))
    return [index.get(key, ABSENT) for key in wanted]


def _near_miss(key: Key, found: Sequence[Key], wanted: Sequence[Key]) -> str:
    needed = set(wanted)
    spare = [show_key(other) for other in found[:2000] if other not in needed and "" not in other]
    close = difflib.get_close_matches(show_key(key), spare, 1) or spare
    return f" (it has {show_some(close, 5)}, not in the set)" if spare else ""


def _simple(cell: Cell) -> str:
    return re.sub(r"[\s_]+", " ", str(to_label(cell)).removeprefix("# ")).strip().casefold()


def _filled(row: Sequence[Cell]) -> int:
    return sum(not is_blank(cell) for cell in row)


def _column(sheet: Sheet, header: int, name: str) -> int:
    titles = sheet.rows[header]
    alike = [k for k, title in enumerate(titles) if _simple(title) == _simple(name)]
    matches = [k for k in alike if to_label(titles[k]) == to_label(name)] or alike
    if len(matches) > 1:
        raise sheet.error(f"columns {matches[0] + 1} and {matches[1] + 1} are both named {show_cell(name)}", header)
    return matches[0]


def no_such_column(sheet: Sheet, names: Sequence[str]) -> GameError:
    if not sheet.rows:
        return sheet.error("the data file is empty")
    wanted = {_simple(name) for name in names}
    top = sheet.rows[:HEADER_ROWS]
    header = max(range(len(top)), key=lambda k: (len(wanted & set(map(_simple, top[k]))), _filled(top[k]) > 1))
    titles = [str(to_label(cell)) for cell in top[header] if not is_blank(cell)]
    name = next(name for name in names if _simple(name) not in map(_simple, top[header]))
    hint = did_you_mean(name, [title for title in titles[:1000] if title.isprintable() and len(title) < 100])
    return sheet.error(f"no column {show_cell(name)} among {show_some(map(show_cell, titles), 12)}{hint}", header)


def _check_widths(sheet: Sheet, header: int, rows: Sequence[int]) -> None:
    """A delimiter inside an unquoted cell, as in 1,5 or 1,200, shifts all the cells after it."""
    width = len(sheet.rows[header])
    widths = {len(sheet.rows[k]) for k in rows}
    if not sheet.delimiter or max(widths) <= width:
        return
    for k in rows:
        row = sheet.rows[k]
        if len(row) > width and (_filled(row[width:]) or (len(widths) > 1 and _may_be_split(sheet, row[:width]))):
            cause = "a decimal comma or a comma in a name" if sheet.delimiter == "," else "a cell with the delimiter"
            raise sheet.error(f"it has {len(row)} cells, but the header has {width}; {cause} needs quotes", k)


def _may_be_split(sheet: Sheet, row: Sequence[Cell]) -> bool:
    return sheet.delimiter == "," and bool(re.search(r"[0-9],[0-9]", ",".join(map(str, row))))
