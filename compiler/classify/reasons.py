"""The steps of a proof of convexity, in words and in the user's names."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from gamec.compiler.classify.spelling import Speller, TooLong
from gamec.compiler.convexity.algebra import Atom, Polynomial
from gamec.compiler.convexity.formulas import Formula
from gamec.compiler.convexity.prover import Proved, Reason
from gamec.compiler.problem.problem import Problem

_MOST_STEPS = 3  # a reason has to read as one sentence
_LONGEST_FORMULA = 100
_LARGEST = 10**308  # a fraction beyond this overflows as a double


class _Sense(NamedTuple):
    sign: int
    shape: str
    definite: str
    relation: str  # of a second derivative to 0


_MINIMISER, _MAXIMISER = _Sense(1, "convex", "positive", ">"), _Sense(-1, "concave", "negative", "<")


def explained(problem: Problem, reasons: list[Reason], *, maximize: bool, is_strict: bool = False) -> str:
    """A maximiser's terms are given the sign that makes them concave, and a minimiser's convex."""
    sense = _MAXIMISER if maximize else _MINIMISER
    distinct = list({step if isinstance(step, str) else step.formula: step for step in reasons}.values())
    steps = list(dict.fromkeys(_worded(problem, step, sense) for step in distinct[:_MOST_STEPS]))
    more = [f"and {len(distinct) - _MOST_STEPS} more such steps"] if len(distinct) > _MOST_STEPS else []
    text = "; ".join(steps + more) or f"it is a sum of {sense.shape} terms"
    if any(not isinstance(step, str) and len(step.rows) > 1 for step in distinct[:_MOST_STEPS]):
        text += ", and likewise at the other subscripts"
    if is_strict and f"{sense.relation} 0" not in text:
        text += f". Along any move its second derivative is {sense.relation} 0, except perhaps at isolated points"
    return text


def _worded(problem: Problem, step: Reason, sense: _Sense) -> str:
    if isinstance(step, str):
        return step.replace("{convex}", sense.shape).replace("{positive}", sense.definite)
    formula, how = step.formula, " on each part of a subdivision" if step.is_subdivided else ""
    try:
        names = _names(problem, formula, int(step.rows[0]))
    except TooLong:
        return f"a long term is {sense.shape}, by the signs of its second derivatives{how}"
    term = _text(formula.inlining.value * Polynomial.of(formula.sign * sense.sign), names)
    variables = ", ".join(names[atom] for atom in formula.moving)
    shape = f"{term if len(term) <= _LONGEST_FORMULA else 'a term'} is {sense.shape}"
    shape += f" in {variables}" if len(variables) <= _LONGEST_FORMULA else ""
    if len(formula.moving) != 1:
        return f"{shape}, as its Hessian is {sense.definite} semidefinite{how}"
    (variable,) = formula.moving
    curvature = formula.hessian[variable, variable] * Polynomial.of(sense.sign)
    forms = [Polynomial([(factor, 1)]) * formula.algebra.grouped(rest) for factor, rest in curvature.forms()]
    second = min((_text(form, names) for form in (curvature, *forms)), key=len)
    shown = f" {second}" if len(second) <= _LONGEST_FORMULA else ""
    return f"{shape}, as its second derivative{shown} is {_inequality(step, sense)}{how}"


def _inequality(step: Proved, sense: _Sense) -> str:
    """The strongest that is proved of all the rows."""
    with np.errstate(all="ignore"):
        if (step.formula.second_derivative(step.ranges, step.rows).lo > 0).all():
            return f"{sense.relation} 0"
        if np.all(step.formula.is_strict(step.ranges, step.rows)):
            return f"{sense.relation} 0 except perhaps at isolated points"
    return f"{sense.relation}= 0"


def _names(problem: Problem, formula: Formula, row: int) -> dict[Atom, str]:
    names = {}
    for atom, leaf in formula.inlining.leaves.items():
        if atom in formula.inlining.value.leaves or atom in formula.moving:
            name = Speller(problem)(leaf, row)
            is_negated = re.fullmatch(r"\(-[\w.]+(\[[^][]*\])?\)", name)
            names[atom] = name[1:-1] if is_negated else name
    return names


def _text(value: Polynomial, names: dict[Atom, str]) -> str:
    """A name that starts with a minus sign gives that sign to its term."""
    pieces = []
    for monomial, coefficient in value.terms.items():
        turns = sum(power for atom, power in monomial if names.get(atom, "").startswith("-"))
        above = [_factor(atom, power, names) for atom, power in monomial if power > 0]
        above = (
            above
            if above and abs(coefficient) == 1
            else [f"{float(min(max(coefficient, -coefficient), _LARGEST)):g}", *above]
        )
        below = "".join(f" / {_factor(atom, -power, names)}" for atom, power in monomial if power < 0)
        pieces.append(("- " if (coefficient < 0) != (turns % 2 == 1) else "+ ") + " * ".join(above) + below)
    text = " ".join(sorted(pieces, key=lambda piece: piece[0] == "-")) or "+ 0"
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


def _factor(atom: Atom, power: int, names: dict[Atom, str]) -> str:
    if atom.kind == "leaf":
        text = names[atom].removeprefix("-")
    elif atom.kind == "power":
        sides = [(_text(o, names), o.number is not None or (o.atom and o.atom.kind != "power")) for o in atom.operands]
        text = "^".join(side if is_bare and side[0] != "-" else f"({side})" for side, is_bare in sides)
        text = text if power == 1 else f"({text})"
    else:
        (inner,) = atom.operands
        inner = inner.atom.operands[0] if inner.atom and inner.atom.kind == "group" else inner
        text = f"{'' if atom.kind == 'group' else atom.kind}({_text(inner, names)})"
    return text if power == 1 else f"{text}^{power}"
