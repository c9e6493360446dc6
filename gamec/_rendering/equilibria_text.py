"""Several equilibria as text: tables with a column for each."""

from __future__ import annotations

from collections.abc import Iterator

from gamec._records.equilibria import EquilibriaRecord
from gamec._records.result import ResultRecord
from gamec._rendering.terminal import HEADINGS, LISTED, line_width, printable, rows, show, wrapped


def _column(result: ResultRecord) -> list[tuple[str, str]]:
    cells = []
    for name, heading in HEADINGS.items():
        entries = [entry for item, values in result.sections[name] for entry in rows(item, values)]
        cells += [(heading, "")] * bool(entries) + [
            (f"  {printable(label)}", printable(text)) for label, text in entries
        ]
    for param, derivatives in result.derivatives.items():
        cells.append((f"Derivatives by {printable(param)}", ""))
        cells += [(f"  {printable(k)}", show(v)) for k, v in list(derivatives.items())[:LISTED]]
    return [*cells, ("Certificate", str(result.certificate))]


def _side_by_side(labels: list[str], columns: list[list[str]], width: int) -> Iterator[str]:
    left, each = max(map(len, labels)), max(len(cell) for column in columns for cell in column) + 2
    across = max(1, (width - left) // each)
    for first in range(0, len(columns), across):
        for label, *cells in zip(labels, *columns[first : first + across], strict=True):
            yield (label.ljust(left) + "".join(cell.rjust(each) for cell in cells)).rstrip()
        yield ""


def equilibria_text(found: EquilibriaRecord) -> str:
    width, lines = line_width(), []
    if found.results:
        title, tables = found.results[0].problem.model.title, [_column(result) for result in found.results]
        lines += [printable(title), ""] if title else []
        columns = [[f"#{k}", *(text for _, text in table)] for k, table in enumerate(tables, start=1)]
        lines += _side_by_side(["", *(label for label, _ in tables[0])], columns, width)
    for continuum in found.continua:
        dimension = f" of dimension {continuum['dimension']}" if continuum["dimension"] else ""
        lines.append(f"On one continuum{dimension}: {', '.join(f'#{k + 1}' for k in continuum['points'])}")
    notes = found.results[0].point.notes if len(found.results) == 1 else []
    message = " ".join([found.message, *(f"{note.rstrip('.')}." for note in notes)])
    return "\n".join(lines + wrapped(message, width))
