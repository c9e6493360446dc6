"""Reads a point that a user gives: a result, or a mapping from names to numbers or arrays."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from gamec._records.result import ResultRecord
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.dsl.given import entries_for, row_of, split_label
from gamec.dsl.model import Table
from gamec.grammar.decoding import read_text
from gamec.grammar.errors import GameError, Place, Source, did_you_mean
from gamec.grammar.hints import DECIMAL_COMMA

PointLike = ResultRecord | Mapping[str, Any]
_OUTSIDE_STRINGS = re.compile(
    r"""("(?:[^"\\]|\\.)*+"?) | [“„][^“”"\n]{0,999}+[”“] | [−–\xa0\u202f\u2009\u200b] | ,(?=\s*+[\]}])""", re.VERBOSE
)


def read_point_file(path: str) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise GameError(f"'{key}' is given twice", file=path)
            found[key] = value
        return found

    def parsed(text: str) -> Any:
        try:
            return json.loads(text, object_pairs_hook=unique)
        except json.JSONDecodeError as error:
            place = Place(Source(path, text), error.lineno, error.colno)
            raise GameError(f"this is not JSON: {error.msg}{_json_hint(text, error.pos)}", place) from None
        except (RecursionError, ValueError):
            raise GameError("this JSON nests too deeply, or holds a number that is too long", file=path) from None

    text = read_text(Path(path), "point file")
    try:
        point = parsed(text)
    except GameError:
        # Only now, since a label may hold any of these signs.
        point = parsed(_OUTSIDE_STRINGS.sub(lambda part: part[1] or _retyped(part[0]), text))
    if not isinstance(point, dict):
        raise GameError('a point is a JSON object, such as {"q[1]": 20, "q[2]": 25}', file=path)
    return point


def _retyped(pasted: str) -> str:
    if pasted[0] in "“„":
        return f'"{pasted[1:-1]}"'
    return "-" if pasted in "−–" else " "


def _json_hint(text: str, position: int) -> str:
    if not text.strip():
        return "; the file is empty"
    if re.fullmatch(r"[0-9],[0-9]", text[max(position - 2, 0) : position + 1]):
        return f"; {DECIMAL_COMMA}"
    return "; names go in double quotes" if text[position : position + 1] == "'" else ""


def read_point(problem: Problem, point: PointLike, *, whole: bool) -> tuple[Floats, Floats]:
    """The variables and the multipliers, NaN where the point has none. With `whole`, every variable must be there."""
    model = problem.model
    if isinstance(point, ResultRecord):
        if point.problem.program is problem.program:
            return point.point.x, point.point.duals
        point = {name: point.field(name) for name in ("variables", "multipliers")}
    if not isinstance(point, Mapping):
        raise GameError('a point is a result, or a mapping such as {"q[1]": 20} or {"q": [20, 25, 20]}')
    names = {table.name for table in model.variables}
    is_result = isinstance(point.get("variables"), Mapping) and ("variables" not in names or "status" in point)
    variables = dict(point["variables"] if is_result else point)
    multipliers = point.get("multipliers") if is_result or "multipliers" not in names else None
    if not is_result and multipliers is not None:
        del variables["multipliers"]
    if not isinstance(multipliers, Mapping | None):
        raise GameError('"multipliers" is a mapping such as {"quota": 15}')
    x = read_entries(model.variables, variables, "variable")
    duals = read_entries([constraint.dual for constraint in model.constraints], multipliers or {}, "constraint")
    if whole and np.isnan(x).any():
        missing = np.flatnonzero(np.isnan(x))
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise GameError(f"the point has no value for {model.variable_name(int(missing[0]))}{more}")
    return x, duals


def read_entries(tables: Sequence[Table], given: Mapping[str, Any], kind: str) -> Floats:
    """One number for each entry of the tables, or NaN. A key names an entry, or a whole table."""
    values = np.full(sum(table.layout.size for table in tables), np.nan)
    by_name, positions = {table.name: table for table in tables}, None
    for key, value in given.items():
        if value is None:
            continue
        if key in by_name and by_name[key].layout.axes:
            where: slice | int = by_name[key].span
            numbers: Any = [_number(key, v) for v in entries_for(key, value, by_name[key].layout).tolist()]
        else:
            positions = positions or {name: k for k, name in enumerate(n for table in tables for n in table.names())}
            where = positions[key] if key in positions else _position(str(key), tables, positions, kind)
            numbers = _number(key, value)
        values[where] = numbers
    return values


def _position(label: str, tables: Sequence[Table], positions: Mapping[str, int], kind: str) -> int:
    """Of a label that is not written as results print it: with spaces, needless quotes or decomposed accents."""
    tidied = unicodedata.normalize("NFC", label.replace("\xa0", " ")).strip()
    if tidied in positions:
        return positions[tidied]
    name, key = split_label(tidied) or ("", [])
    start = 0
    for table in tables:
        if table.name == name and (row := row_of(table, key)) >= 0:
            return start + row
        start += table.layout.size
    hint = "; give one of the results in it" if label == "equilibria" else did_you_mean(label, islice(positions, 1000))
    raise GameError(f"the model has no {kind} '{label}'{hint}")


def _number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not abs(value) < 1e299:  # type: ignore[operator]
        raise GameError(f"the value of '{key}' must be a finite number, not {value!r:.40}")
    return float(value)
