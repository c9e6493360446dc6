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
_MAX_NAME = 28  # a longer name gets a line of its own, so as not to squeeze every row's reason
_NAMED = 3  # in a list of names, before "and N more"
_TERMS = (
    "F is the pseudo-gradient: it stacks each player's gradient of its weighted loss by its own variables, where a "
    "maximiser's loss is its payoff negated. Φ is the normalized function, written out below."
)


class _Row(NamedTuple):
    name: str
    verdict: str
    reason: str


class _Table(NamedTuple):
    heading: str
    rows: list[_Row]
    note: str = ""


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


def _folded(rows: list[_Row]) -> list[_Row]:
    """Rows that say the same become one, at the place of the first."""
    names: dict[tuple[str, str], list[str]] = {}
    for name, verdict, reason in rows:
        names.setdefault((verdict, reason), []).append(name)
    return [_Row(", ".join(group), *said) for said, group in names.items()]


def _some(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")


def _concavity(report: ReportRecord) -> _Row:
    """Of all the payoffs together."""
    if open_stages := [stage.name for stage in report.stages if not stage.concavity]:
        return _Row("concavity", "unknown", f"it is not proved in {_some(open_stages)}; see below")
    if report.stages:
        return _Row("concavity", "proved", "in every stage, with the later stages' reactions counted")
    for verdict, lack in (("refuted", "it fails for"), ("unknown", "it is not proved for")):
        if names := [name for name, found in report.players.items() if found.verdict == verdict]:
            return _Row("concavity", verdict, f"{lack} {_some(names)}; see below")
    is_strict = all(found.strict for found in report.players.values())
    families = report.problem.model.families
    shapes = {"payoff is concave" if family.maximize else "loss is convex" for family in families}
    reason = f"each {', and each '.join(sorted(shapes, reverse=True))} in its player's own variables"
    return _Row("concavity", "proved" + ", strict" * is_strict, reason)


def _stage_rows(report: ReportRecord) -> list[_Row]:
    """Neighbours that differ only in their variables share a row."""
    rows = []
    for (players, found), group in groupby(report.stages, key=lambda stage: (stage.players, stage.concavity)):
        run = list(group)
        name = run[0].name.removeprefix("the ") + (f" .. {run[-1].number}" if len(run) > 1 else "")
        limits = _some([row for stage in run for row in stage.constraints])
        moves = f"{_some(players)}: {_some([variable for stage in run for variable in stage.variables])}"
        rows.append(_Row(name, found.verdict, f"{moves}{f', within {limits}' if limits else ''}; {found.reason}"))
    return rows


def _advice(report: ReportRecord) -> _Row:
    applying = [name for name, found in report.methods.items() if found["applies"]]
    if "auto" not in applying:
        return _Row("method", applying[0] if applying else "none", report.methods["auto"]["reason"])
    sure = [name for name in applying if report.methods[name]["guaranteed"] and name != "auto"]
    theorems = f"Convergence theorems cover {', '.join(sure)}" if sure else "No convergence theorem covers this model"
    return _Row("method", "auto", f"the default: it starts with the fastest, and its answer is certified. {theorems}")


def report_tables(report: ReportRecord) -> list[_Table]:
    """What users come for stands first."""
    findings = {
        name: _Row(label, report.findings[name].verdict, report.findings[name].reason)
        for name, label in PROPERTIES.items()
    }
    exists, unique, is_game = findings.pop("exists"), findings.pop("unique"), not report.problem.model.is_system
    if report.is_normalized and unique.verdict == "proved":
        unique = unique._replace(name="uniqueness (normalized)")
    summary = [exists, *([unique, _concavity(report)] if is_game else []), _advice(report)]
    methods = [
        _Row(
            name, "guaranteed" if found["guaranteed"] else "no guarantee" if found["applies"] else "no", found["reason"]
        )
        for name, found in report.methods.items()
    ]
    tables = [
        _Table("Summary", summary, _TERMS if is_game and not report.stages else ""),
        _Table("Stages, with their moves and the concavity of their payoffs", _stage_rows(report)),
        _Table("Concavity of each payoff (convexity of each loss)", _folded(_judged(report, report.players))),
        _Table("Convexity of each constraint", _folded(_judged(report, report.constraints))),
        _Table("Class", _folded(list(findings.values())) if is_game else []),
        _Table("Methods", _folded(methods)),
    ]
    return [table for table in tables if table.rows]


def _shown_matrices(report: ReportRecord) -> dict[str, list[list[str]]]:
    if not report.matrices or len(report.matrices["d"]) > _SHOWN_MATRIX:
        return {}
    return {name: [[f"{value:.6g}" for value in row] for row in np.atleast_2d(report.matrices[name])] for name in "BCd"}


def _table_lines(table: _Table, width: int) -> list[str]:
    names = max((size for row in table.rows if (size := len(printable(row.name))) <= _MAX_NAME), default=2)
    verdicts, lines = max(len(row.verdict) for row in table.rows), [table.heading]
    for row in table.rows:
        if len(name := printable(row.name)) > names:
            lines, name = [*lines, *wrapped(name, width, "  ", indent=2)], ""
        head = f"  {name:<{names}}  {row.verdict:<{verdicts}}  "
        lines += wrapped(row.reason, width, head, indent=len(head)) or [head.rstrip()]
    return lines + (["", *wrapped(table.note, width, "  ", indent=2)] if table.note else [])


def report_text(report: ReportRecord) -> str:
    width, title = line_width(least=80), report.problem.model.title
    blocks = [[printable(title)]] if title else []
    blocks += [_table_lines(table, width) for table in report_tables(report)]
    if report.matrices and (matrices := _shown_matrices(report)):
        lines = wrapped(f"F(x) = (B + C) x + d, for x = ({', '.join(report.matrices['variables'])})", width, indent=4)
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
    for heading, rows, note in report_tables(report):
        items = [rf"\item \textbf{{{prose(row.name)}}}: {prose(row.verdict)}. {prose(row.reason)}" for row in rows]
        lines += [rf"\subsection*{{{prose(heading)}}}", r"\begin{itemize}", *items, r"\end{itemize}", prose(note)]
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
