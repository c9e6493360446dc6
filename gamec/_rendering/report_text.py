"""A report as text for the terminal, and as a LaTeX document."""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

import numpy as np

from gamec._records.report import PROPERTIES, ReportRecord
from gamec._rendering.latex import display, document, prose
from gamec._rendering.terminal import formula_lines, line_width, printable, wrapped
from gamec.compiler.classify.verdicts import Judgement

_SHOWN_VARIABLES = 6  # of a witness; the JSON has them all
_SHOWN_MATRIX = 8  # columns that fit a terminal
_MAX_NAME = 40  # a longer name must not squeeze every row's reason


class _Row(NamedTuple):
    name: str
    verdict: str
    reason: str


def _witness_text(report: ReportRecord, found: Judgement) -> str:
    if found.witness is None:
        return ""
    a, b, name = found.witness.a, found.witness.b, report.problem.model.variable_name

    def listed(x: np.ndarray, chosen: np.ndarray) -> str:
        entries = [f"{name(j)} = {x[j]:.6g}" for j in np.flatnonzero(chosen)[:_SHOWN_VARIABLES].tolist()]
        return ", ".join(entries + ["..."] * bool(chosen.sum() > _SHOWN_VARIABLES))

    both = f"; both have {listed(a, a == b)}" if (a == b).any() else ""
    return f". a has {listed(a, a != b)}; b has {listed(b, a != b)}{both}"


def _judged_row(report: ReportRecord, name: str, found: Judgement) -> _Row:
    reason = found.reason + _witness_text(report, found)
    if not found.shape:
        return _Row(name, found.verdict + (", strict" if found.strict else ""), reason)
    verdict = "concave if feasible" if found.shape.name == "concave" else found.shape.name
    return _Row(name, verdict, f"{found.shape.reason}. Concavity itself is {found.verdict}: {reason}")


def _judged(report: ReportRecord, judgements: dict[str, Judgement]) -> list[_Row]:
    """Neighbours in a family that say the same share a row."""
    rows = [_judged_row(report, name, found) for name, found in judgements.items()]
    runs = (list(run) for _, run in groupby(rows, key=lambda row: (row.name.partition("[")[0], *row[1:])))
    return [run[0]._replace(name=f"{run[0].name} .. {run[-1].name}" if len(run) > 1 else run[0].name) for run in runs]


def report_tables(report: ReportRecord) -> list[tuple[str, list[_Row]]]:
    shown = ["exists"] if report.problem.model.is_system else list(PROPERTIES)
    findings = [_Row(PROPERTIES[name], report.findings[name].verdict, report.findings[name].reason) for name in shown]
    methods = [
        _Row(name, "guaranteed" if found["guaranteed"] else "applies" if found["applies"] else "no", found["reason"])
        for name, found in report.methods.items()
    ]
    tables = [
        ("Concavity of each payoff (convexity of each loss)", _judged(report, report.players)),
        ("Convexity of each constraint", _judged(report, report.constraints)),
        ("Class", findings),
        ("Methods", methods),
    ]
    return [(heading, rows) for heading, rows in tables if rows]


def _shown_matrices(report: ReportRecord) -> dict[str, list[list[str]]]:
    if not report.matrices or len(report.matrices["d"]) > _SHOWN_MATRIX:
        return {}
    return {name: [[f"{value:.6g}" for value in row] for row in np.atleast_2d(report.matrices[name])] for name in "BCd"}


def report_text(report: ReportRecord) -> str:
    width, title = line_width(least=80), report.problem.model.title
    blocks = [[printable(title)]] if title else []
    for heading, rows in report_tables(report):
        names = min(max(len(printable(row.name)) for row in rows), _MAX_NAME)
        verdicts, lines = max(len(row.verdict) for row in rows), [heading]
        for row in rows:
            head = f"  {printable(row.name):<{names}}  {row.verdict:<{verdicts}}  "
            lines += wrapped(row.reason, width, head, indent=names + verdicts + 6) or [head.rstrip()]
        blocks.append(lines)
    if report.matrices and (matrices := _shown_matrices(report)):
        lines = [f"F(x) = (B + C) x + d, for x = ({printable(', '.join(report.matrices['variables']))})"]
        cell = max(len(text) for rows in matrices.values() for row in rows for text in row)
        for name, entries in matrices.items():
            lines += [
                f"  {' ' if k else name}  " + "  ".join(text.rjust(cell) for text in row)
                for k, row in enumerate(entries)
            ]
        blocks.append(lines)
    blocks += [
        [heading, *(part for line in formulas for part in formula_lines(line.text, width))]
        for heading, formulas in report.sections()
    ]
    return "\n\n".join("\n".join(block) for block in blocks)


def latex_document(report: ReportRecord) -> str:
    lines = []
    for heading, rows in report_tables(report):
        items = [rf"\item \textbf{{{prose(row.name)}}}: {prose(row.verdict)}. {prose(row.reason)}" for row in rows]
        lines += [rf"\subsection*{{{prose(heading)}}}", r"\begin{itemize}", *items, r"\end{itemize}"]
    if report.matrices and (matrices := _shown_matrices(report)):
        order = prose(f"The entries of x are {', '.join(report.matrices['variables'])}.")
        lines += [r"\subsection*{Quadratic form}", order + r"\par\smallskip", display("F(x) = (B + C) x + d")]
        for name, entries in matrices.items():
            body = r" \\ ".join(" & ".join(row) for row in entries)
            matrix = rf"{name} = \begin{{pmatrix}} {body} \end{{pmatrix}}{'^T' if name == 'd' else ''}"
            lines.append(rf"\formulaline{{1em}}{{{matrix}}}")
    for heading, formulas in report.sections():
        lines += [rf"\subsection*{{{prose(heading)}}}", *(display(line.latex) for line in formulas)]
    return document(report.problem.model.title, lines)
