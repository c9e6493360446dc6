"""A comparison of methods as a table, with the reasons for what failed or did not run."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator

from gamec._records.comparison import Comparison
from gamec._rendering.terminal import printable


def comparison_text(comparison: Comparison) -> str:
    rows = [["method", "status", "certificate", "gap", "iterations", "gap evals", "payoff evals", "seconds"]]
    for method, status, certificate, gap, *counts, seconds in (entry.cells() for entry in comparison.entries):
        shown = "-" if gap is None else f"{gap:.1e}"
        rows.append([method, status, certificate or "-", shown, *(f"{n:,}" for n in counts), f"{seconds:.3f}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(widths[k]) if k < 3 else cell.rjust(widths[k]) for k, cell in enumerate(row))
        for row in rows
    ]
    failures = {e.method: e.result.message.split(". ")[0] for e in comparison.entries if e.result.certificate is None}
    return "\n".join([*lines, *_remarks("No answer", failures), *_remarks("Not run", comparison.skipped)])


def _remarks(heading: str, reasons: dict[str, str]) -> Iterator[str]:
    yield from ("", f"{heading}:") if reasons else ()
    for reason in dict.fromkeys(reasons.values()):
        names = ", ".join(name for name, own in reasons.items() if own == reason)
        yield from textwrap.wrap(printable(f"{names}: {reason}"), 110, initial_indent="  ", subsequent_indent="    ")
