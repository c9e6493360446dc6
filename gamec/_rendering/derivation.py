"""A derivation for the terminal, as a LaTeX document and as HTML, all from one outline."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from gamec._records.derivation import DerivationRecord, Derivative, Entry, Requirement
from gamec._rendering import html, latex
from gamec._rendering.grids import grid_lines
from gamec._rendering.terminal import formula_lines, line_width, printable, wrapped
from gamec.compiler.symbolic.formulas import Formula

_HEADINGS = {"variables": "Strategies", "payoffs": "Payoffs", "multipliers": "Multipliers", "values": "Values"}
_SIGNS = {"+": "+", "-": "-", "0": "0", ">=": "+0", "<=": "-0", None: "?"}
_RELATIONS = {"+": (">", ">"), "-": ("<", "<"), ">=": (">=", r"\geq"), "<=": ("<=", r"\leq")}
_KEY = {
    "+0": "+0 is never negative",
    "-0": "-0 is never positive",
    "?": "? is not proved, and may depend on the params",
}
_LONGEST_DERIVATIVE = 300  # characters; the JSON has them all
_TABLE_COLUMNS = 8  # params, across a page


class _Line(NamedTuple):
    formula: Formula
    note: str = ""


class _Signs(NamedTuple):
    params: list[Formula]
    rows: list[tuple[Formula, list[str]]]


class _Section(NamedTuple):
    heading: str
    parts: list[str | _Line | _Signs]


def _equation(entry: Entry) -> _Line:
    return _Line(Formula(f"{entry.label.text} = {entry.formula.text}", f"{entry.label.latex} = {entry.formula.latex}"))


def _requirement(found: Requirement) -> _Line:
    return _Line(found.formula, found.reason + "; implied by the assumptions" * found.is_implied)


def _derivative(found: Derivative) -> _Line:
    text = f"d({found.label.text}, {found.param.text}) = {found.formula.text}"
    typeset = rf"\frac{{\partial {found.label.latex}}}{{\partial {found.param.latex}}} = {found.formula.latex}"
    if relation := _RELATIONS.get(found.sign or ""):
        text, typeset = f"{text} {relation[0]} 0", f"{typeset} {relation[1]} 0"
    return _Line(Formula(text, typeset))


def _statics(record: DerivationRecord, kinds: tuple[str, ...]) -> Iterator[str | _Line | _Signs]:
    params = list(dict.fromkeys(found.param for found in record.statics))
    signs = {(found.kind, found.label, found.param): _SIGNS[found.sign] for found in record.statics}
    labels = list(
        dict.fromkeys((kind, e.label) for kind in _HEADINGS if kind != "multipliers" for e in record.sections[kind])
    )
    for first in range(0, len(params), _TABLE_COLUMNS):
        own = params[first : first + _TABLE_COLUMNS]
        yield _Signs(own, [(label, [signs.get((kind, label, param), "") for param in own]) for kind, label in labels])
    key = [meaning for sign, meaning in _KEY.items() if sign in signs.values()]
    yield "; ".join(["Each sign is proved inside the conditions, under the assumptions", *key]) + "."
    shown = [found for found in record.statics if found.kind in kinds and found.sign != "0"]
    yield from (_derivative(found) for found in shown if len(found.formula.text) <= _LONGEST_DERIVATIVE)
    if any(len(found.formula.text) > _LONGEST_DERIVATIVE for found in shown):
        yield "The longer derivatives are in the JSON."


def _derivation(record: DerivationRecord) -> Iterator[_Section]:
    for stage, steps in groupby(record.steps, key=lambda step: step.stage):
        is_path = stage is None and any(step.stage for step in record.steps)
        parts: list[str | _Line | _Signs] = []
        for step in steps:
            parts += [f"{step.says}:", *map(_Line, step.equations)]
        yield _Section("Derivation" + (f": {stage or 'the path'}" if stage or is_path else ""), parts)


def _outline(record: DerivationRecord, derivatives: tuple[str, ...]) -> list[_Section]:
    """The results first, then how they were found."""
    sections = [
        *(_Section(heading, list(map(_equation, record.sections[kind]))) for kind, heading in _HEADINGS.items()),
        _Section("Conditions", list(map(_requirement, record.conditions))),
        _Section("Assumed", list(map(_requirement, record.assumed))),
        _Section("Comparative statics", list(_statics(record, derivatives)) if record.statics else []),
        *_derivation(record),
        _Section("The equations that are left", list(map(_Line, record.equations))),
    ]
    return [section for section in sections if section.parts]


def _verdict(record: DerivationRecord) -> str:
    return f"Derived ({record.certificate}). {record.message}" if record.certificate else record.message


def derivation_text(record: DerivationRecord) -> str:
    width, blocks = line_width(least=80), [[printable(record.title)]] if record.title else []
    for heading, parts in _outline(record, ("variables",)):
        lines, is_step = [heading], heading.startswith("Derivation")
        noted = [len(part.formula.text) for part in parts if isinstance(part, _Line) and part.note]
        column = max((length for length in noted if length <= width // 3), default=0)
        for part in parts:
            if isinstance(part, str):
                lines += wrapped(part, width, "  ", indent=2)
            elif isinstance(part, _Signs):
                rows = [["", *(p.text for p in part.params)], *([label.text, *signs] for label, signs in part.rows)]
                lines += grid_lines([list(map(printable, row)) for row in rows], width, "  ")
            else:
                *own, last = ("  " * is_step + line for line in formula_lines(part.formula.text, width - 2 * is_step))
                last = f"{last:<{column + 2}}  ({printable(part.note)})" if part.note and not own else last
                if part.note and (own or len(last) > width):
                    own = [*formula_lines(part.formula.text, width)]
                    last = f"      ({printable(part.note)})"
                lines += [*own, last]
        blocks.append(lines)
    ending = [
        line
        for text in (*(f"Warning: {w}" for w in record.warnings), _verdict(record))
        for line in wrapped(text, width)
    ]
    return "\n\n".join("\n".join(block) for block in [*blocks, ending])


def derivation_latex(record: DerivationRecord) -> str:
    lines = [latex.prose(text) + r"\par\smallskip" for text in (_verdict(record), *record.warnings)]
    for heading, parts in _outline(record, ("variables", "payoffs", "values")):
        lines.append(rf"\subsection*{{{latex.prose(heading)}}}")
        for part in parts:
            if isinstance(part, str):
                lines.append(latex.prose(part) + r"\par\nopagebreak\smallskip")
            elif isinstance(part, _Signs):
                header = " & ".join(["", *(param.latex for param in part.params)])
                rows = r" \\ ".join(
                    " & ".join([label.latex, *(f"{{{s}}}" for s in signs)]) for label, signs in part.rows
                )
                lines.append(
                    latex.unbroken(
                        rf"\begin{{array}}{{l|{'c' * len(part.params)}}} {header} \\ \hline {rows} \end{{array}}"
                    )
                )
            else:
                lines.append(latex.display(part.formula.latex, part.note))
    return latex.document(record.title, lines)


def derivation_html(record: DerivationRecord, heading: str) -> html.Markup:
    tone = {"proved": "good", "numeric": "unsure", None: "bad"}[record.certificate]
    said = [html.tag("p", text) for text in (_verdict(record), *record.warnings)]
    found = [html.tag("div", *said, kind=f"verdict {'unsure' if record.warnings and record.certificate else tone}")]
    for title, parts in _outline(record, ("variables", "payoffs", "values")):
        found.append(html.tag(heading, title))
        if all(isinstance(part, _Line) and part.note for part in parts):
            found.append(html.table([html.formula(p.formula), p.note] for p in parts if isinstance(p, _Line)))
            continue
        for part in parts:
            if isinstance(part, _Signs):
                rows = [[label.text, *signs] for label, signs in part.rows]
                found.append(html.table(rows, header=["", *(param.text for param in part.params)], kind="numbers"))
            else:
                found.append(html.tag("p", part) if isinstance(part, str) else html.formula(part.formula))
    return html.joined(found)
