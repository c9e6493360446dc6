"""Several equilibria as text: tables with a column for each."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gamec._rendering.terminal import printable, rows, show

if TYPE_CHECKING:
    from gamec._api.equilibria import Equilibria
    from gamec._api.result import Result

_LISTED = 24
_HEADINGS = {"variables": "Strategies", "payoffs": "Payoffs", "multipliers": "Multipliers", "values": "Values"}


def _column(result: Result) -> list[tuple[str, str]]:
    cells = []
    for name, heading in _HEADINGS.items():
        with np.errstate(all="ignore"):
            entries = [entry for item, values in result._sections[name] for entry in rows(item, values)]
        cells += [(heading, "")] * bool(entries) + [
            (f"  {printable(label)}", printable(text)) for label, text in entries
        ]
    for param, derivatives in result._extras.get("sensitivity", {}).items():
        cells.append((f"Derivatives by {printable(param)}", ""))
        cells += [
            (f"  {printable(k)}", show(np.nan if v is None else v)) for k, v in list(derivatives.items())[:_LISTED]
        ]
    return [*cells, ("Certificate", str(result.certificate))]


def _side_by_side(labels: list[str], columns: list[list[str]], width: int) -> Iterator[str]:
    left, each = max(map(len, labels)), max(len(cell) for column in columns for cell in column) + 2
    across = max(1, (width - left) // each)
    for first in range(0, len(columns), across):
        for label, *cells in zip(labels, *columns[first : first + across], strict=True):
            yield (label.ljust(left) + "".join(cell.rjust(each) for cell in cells)).rstrip()
        yield ""


def render(found: Equilibria) -> str:
    width, lines = max(60, min(shutil.get_terminal_size().columns, 120)), []
    if found.equilibria:
        title, tables = found[0]._problem.model.title, [_column(result) for result in found]
        lines += [printable(title), ""] if title else []
        columns = [[f"#{k}", *(text for _, text in table)] for k, table in enumerate(tables, start=1)]
        lines += _side_by_side(["", *(label for label, _ in tables[0])], columns, width)
    for continuum in found.continua:
        dimension = f" of dimension {continuum['dimension']}" if continuum["dimension"] else ""
        lines.append(f"On one continuum{dimension}: {', '.join(f'#{k + 1}' for k in continuum['points'])}")
    notes = found[0]._certificate.notes if len(found) == 1 else []
    message = " ".join([found.message, *(f"{note.rstrip('.')}." for note in notes)])
    return "\n".join(lines + textwrap.wrap(printable(message), width, break_long_words=False, break_on_hyphens=False))
