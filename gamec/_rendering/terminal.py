"""A result as text: short tables, summarised for large families, and one verdict line."""

from __future__ import annotations

import shutil
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from gamec.dsl.array_types import Floats
from gamec.dsl.labels import decode, is_text

if TYPE_CHECKING:
    from gamec._api.result import Result, Section

_LISTED = 24
_SHOWN_OF_MANY = 3
_HEADINGS = {"variables": "Strategies", "payoffs": "Payoffs", "multipliers": "Multipliers", "values": "Values"}


def show(value: float) -> str:
    if np.isnan(value):
        return "undefined"
    return str(decode(value)) if is_text(np.asarray(value)) else f"{value + 0.0:.8g}"


def rows(item: Any, values: Floats) -> list[tuple[str, str]]:
    """Labels and values for one table or family."""
    count = len(values) if len(values) <= _LISTED else _SHOWN_OF_MANY
    listed = [(item.layout.name_at(item.name, k), show(float(values[k]))) for k in range(count)]
    if count == len(values):
        return listed
    summary = f"{len(values):,} entries"
    if not is_text(values).any():
        summary += f": min {values.min():.6g}, mean {values.mean():.6g}, max {values.max():.6g}, sum {values.sum():.6g}"
    return [*listed, (f"{item.name}[...]", summary)]


def printable(text: str) -> str:
    """Labels come from data files, and must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _table(heading: str, section: Section) -> list[str]:
    with np.errstate(all="ignore"):
        lines = [
            (printable(label), printable(value)) for item, values in section for label, value in rows(item, values)
        ]
    width = max((len(label) for label, _ in lines), default=0)
    return [heading, *(f"  {label:<{width}}  {value}" for label, value in lines), ""] if lines else []


def verdict(result: Result) -> str:
    words = result.status.replace("_", " ").capitalize() + (f" ({result.certificate})" if result.certificate else "")
    facts = [
        f"{name} {value:.2g}"
        for name, value in (("gap", result.gap), ("violation", result.violation))
        if value is not None
    ]
    if result.method:
        facts.append(f"{result.iterations} iteration{'' if result.iterations == 1 else 's'} of {result.method}")
    return f"{words}: {', '.join(facts)}" if facts else words


def render(result: Result) -> str:
    title = result._problem.model.title
    lines = [printable(title), ""] if title else []
    if result.certificate is None and result.method:
        lines += ["The best point that was found, which is not an answer:", ""]
    for name, heading in _HEADINGS.items():
        lines += _table(heading, result._sections[name])
    for param, derivatives in result._extras.get("sensitivity", {}).items():
        shown = [
            f"  {printable(k)}  {'undefined' if v is None else show(v)}" for k, v in list(derivatives.items())[:_LISTED]
        ]
        lines += [f"Derivatives by {param}", *shown, *(["  ..."] if len(derivatives) > _LISTED else []), ""]
    lines.append(verdict(result))
    if result.certificate != "proved" or result._certificate.notes:
        width = max(60, min(shutil.get_terminal_size().columns, 120))
        lines += textwrap.wrap(printable(result.message), width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(lines)
