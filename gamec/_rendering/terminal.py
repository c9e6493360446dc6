"""Results as text: short tables, summarised for large families, and one verdict line."""

from __future__ import annotations

import shutil
import textwrap
from itertools import zip_longest
from typing import Any

import numpy as np

from gamec._records.equilibria import EquilibriaRecord
from gamec._records.result import ResultRecord, Section
from gamec._rendering.grids import SHOWN_OF_MANY, Grid, derivative_grid, grid_lines, show, subscript_grid
from gamec._rendering.stages import moves_by_stage
from gamec.compiler.symbolic.breaking import break_text
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import is_text

LISTED = 24  # entries of one table: about a screenful
_SEE_ALL = "[...] stands for the rest of a family. For every entry, add -o FILE.csv or --json."
_HEADINGS = {"variables": "Strategies", "payoffs": "Payoffs", "multipliers": "Multipliers", "values": "Values"}
_GRADES = {"proved": " (proved)", "numeric": " (numeric, not proved)", None: ""}


def rows(item: Any, values: Floats) -> list[tuple[str, str]]:
    """Labels and values for one table or family."""
    count = len(values) if len(values) <= LISTED else SHOWN_OF_MANY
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


def formula_lines(text: str, width: int) -> list[str]:
    return [f"  {line}" for line in break_text(printable(text), width - 2)]


def _grid_lines(grid: Grid, width: int, inset: str = "") -> list[str]:
    rows = [grid.header, *([inset + label, *cells] for label, *cells in grid.rows)]
    return list(grid_lines([list(map(printable, row)) for row in rows], width, "  "))


def _section_lines(section: Section, width: int) -> list[str]:
    parts = [
        subscript_grid(*table, LISTED) or [tuple(map(printable, row)) for row in rows(*table)] for table in section
    ]
    left = max((len(label) for part in parts if not isinstance(part, Grid) for label, _ in part), default=0)
    lines: list[str] = []
    for part in parts:
        if isinstance(part, Grid):
            lines += [""] * bool(lines and lines[-1]) + _grid_lines(part, width, inset="  ") + [""]
        else:
            lines += [f"  {label:<{left}}  {text}" for label, text in part]
    return lines[:-1] if lines[-1:] == [""] else lines


def _with_hint(lines: list[str]) -> list[str]:
    return lines + [_SEE_ALL, ""] * any("[...]" in line for line in lines)


def verdict(result: ResultRecord) -> str:
    words = result.status.replace("_", " ").capitalize() + _GRADES[result.certificate]
    # A violation that is the reason for a failure has the digits that the message gives it.
    sizes = ("gap", result.gap, 2), ("violation", result.violation, 2 if result.point.is_feasible else 6)
    facts = [f"{name} {value:.{digits}g}" for name, value, digits in sizes if value is not None]
    if result.method:
        facts.append(f"{result.iterations} iteration{'' if result.iterations == 1 else 's'} of {result.method}")
    return f"{words}: {', '.join(facts)}" if facts else words


def result_text(result: ResultRecord) -> str:
    title = result.problem.model.title
    lines = [printable(title), ""] if title else []
    if result.certificate is None and result.method:
        lines += ["The best point that was found, which is not an answer:", ""]
    sections = {heading: result.sections[name] for name, heading in _HEADINGS.items() if name != "variables"}
    for heading, section in (moves_by_stage(result, LISTED) | sections).items():
        if body := _section_lines(section, line_width()):
            lines += [heading, *body, ""]
    if grid := derivative_grid(result, LISTED):
        lines += ["Derivatives", *_grid_lines(grid, line_width()), ""]
    lines = [*_with_hint(lines), verdict(result)]
    if result.certificate != "proved" or result.point.notes:
        lines += wrapped(result.message, line_width())
    return "\n".join(lines)


def _column(result: ResultRecord) -> list[tuple[str, str]]:
    blocks = {
        heading: [row for table in result.sections[name] for row in rows(*table)] for name, heading in _HEADINGS.items()
    }
    if grid := derivative_grid(result, LISTED):
        for k, heading in enumerate(grid.header[1:], start=1):
            blocks[f"Derivatives {heading}"] = [(row[0], "".join(row[k : k + 1])) for row in grid.rows]
    cells = []
    for heading, entries in blocks.items():
        cells += [(heading, "")] * bool(entries) + [(f"  {label}", text) for label, text in entries]
    return [*((printable(label), printable(text)) for label, text in cells), ("Certificate", str(result.certificate))]


def equilibria_text(found: EquilibriaRecord) -> str:
    width, lines = line_width(), []
    if found.results:
        title, tables = found.results[0].problem.model.title, [_column(result) for result in found.results]
        lines += [printable(title), ""] if title else []
        columns = [[f"#{k}", *(text for _, text in table)] for k, table in enumerate(tables, start=1)]
        labels = ["", *(label for label, _ in tables[0])]
        lines = _with_hint([*lines, *grid_lines(list(zip_longest(labels, *columns, fillvalue="")), width), ""])
    for continuum in found.continua:
        dimension = f" of dimension {continuum['dimension']}" if continuum["dimension"] else ""
        lines.append(f"On one continuum{dimension}: {', '.join(f'#{k + 1}' for k in continuum['points'])}")
    notes = found.results[0].point.notes if len(found.results) == 1 else []
    message = " ".join([found.message, *(f"{note.rstrip('.')}." for note in notes)])
    return "\n".join(lines + wrapped(message, width))
