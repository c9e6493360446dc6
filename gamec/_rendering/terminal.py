"""A result as text: short tables, summarised for large families, and one verdict line."""

from __future__ import annotations

import shutil
import textwrap
from typing import Any

import numpy as np

from gamec._records.result import ResultRecord, Section
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import decode, is_text

LISTED = 24  # entries of one table: about a screenful
_SHOWN_OF_MANY = 3
HEADINGS = {"variables": "Strategies", "payoffs": "Payoffs", "multipliers": "Multipliers", "values": "Values"}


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


def _table(heading: str, section: Section) -> list[str]:
    lines = [(printable(label), printable(value)) for item, values in section for label, value in rows(item, values)]
    width = max((len(label) for label, _ in lines), default=0)
    return [heading, *(f"  {label:<{width}}  {value}" for label, value in lines), ""] if lines else []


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
    for name, heading in HEADINGS.items():
        lines += _table(heading, result.sections[name])
    for param, derivatives in result.derivatives.items():
        shown = [f"  {printable(k)}  {show(v)}" for k, v in list(derivatives.items())[:LISTED]]
        lines += [f"Derivatives by {param}", *shown, *(["  ..."] if len(derivatives) > LISTED else []), ""]
    lines.append(verdict(result))
    if result.certificate != "proved" or result.point.notes:
        lines += wrapped(result.message, line_width())
    return "\n".join(lines)
