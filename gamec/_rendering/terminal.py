"""Results as text: short tables, summarised for large families, and one verdict line."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from gamec._records.equilibria import EquilibriaRecord
from gamec._records.result import ResultRecord
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import decode, is_text

LISTED = 24  # entries of one table: about a screenful
_SHOWN_OF_MANY = 3  # enough to show how the entries are named
_HEADINGS = {"variables": "Strategies", "payoffs": "Payoffs", "multipliers": "Multipliers", "values": "Values"}


def show(value: float | None) -> str:
    if value is None or np.isnan(value):
        return "undefined"
    return str(decode(value)) if is_text(np.asarray(value)) else f"{value + 0.0:.8g}"


def rows(item: Any, values: Floats) -> list[tuple[str, str]]:
    """Labels and values for one table or family."""
    count = len(values) if len(values) <= LISTED else _SHOWN_OF_MANY
    listed = [(item.layout.name_at(item.name, k), show(float(values[k]))) for k in range(count)]
    if count == len(values):
        return listed
    summary = f"{len(values):,} entries"
    if not is_text(values).any():
        with np.errstate(all="ignore"):
            summary += ": " + ", ".join(f"{f.__name__} {f(values):.6g}" for f in (np.min, np.mean, np.max, np.sum))
    return [*listed, (f"{item.name}[...]", summary)]


def printable(text: str) -> str:
    """Labels come from data files, and must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def line_width(least: int = 60) -> int:
    return max(least, min(shutil.get_terminal_size().columns, 120))


def wrapped(text: str, width: int, head: str = "", indent: int = 0) -> list[str]:
    """Lines break only at spaces, so that names and numbers stay whole."""
    return textwrap.wrap(
        printable(text),
        width,
        initial_indent=head,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _blocks(result: ResultRecord) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Each heading that has entries, with their indented labels and their values."""
    blocks = {
        heading: [row for table in result.sections[name] for row in rows(*table)] for name, heading in _HEADINGS.items()
    }
    for param, slopes in result.derivatives.items():
        listed = [(name, show(slope)) for name, slope in islice(slopes.items(), LISTED)]
        blocks[f"Derivatives by {param}"] = listed + [("...", "")] * (len(slopes) > LISTED)
    for heading, entries in blocks.items():
        if entries:
            yield printable(heading), [(f"  {printable(label)}", printable(text)) for label, text in entries]


def verdict(result: ResultRecord) -> str:
    words = result.status.replace("_", " ").capitalize() + (f" ({result.certificate})" if result.certificate else "")
    facts = [
        f"{name} {value:.2g}"
        for name, value in (("gap", result.gap), ("violation", result.violation))
        if value is not None
    ]
    if result.method:
        facts.append(f"{result.iterations} iteration{'' if result.iterations == 1 else 's'} of {result.method}")
    return f"{words}: {', '.join(facts)}" if facts else words


def result_text(result: ResultRecord) -> str:
    title = result.problem.model.title
    lines = [printable(title), ""] if title else []
    if result.certificate is None and result.method:
        lines += ["The best point that was found, which is not an answer:", ""]
    for heading, entries in _blocks(result):
        width = max(len(label) for label, _ in entries)
        lines += [heading, *(f"{label:<{width}}  {text}" if text else label for label, text in entries), ""]
    lines.append(verdict(result))
    if result.certificate != "proved" or result.point.notes:
        lines += wrapped(result.message, line_width())
    return "\n".join(lines)


def _column(result: ResultRecord) -> list[tuple[str, str]]:
    cells = [cell for heading, entries in _blocks(result) for cell in [(heading, ""), *entries]]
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
