"""The steps of a proof of convexity, in words and in the user's names."""

from __future__ import annotations

from gamec.compiler.convexity.algebra import Atom, Polynomial
from gamec.compiler.convexity.formulas import Formula
from gamec.compiler.convexity.prover import Reason
from gamec.compiler.graph import nodes as g
from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic.printing import ATOM, Printer

_MOST_STEPS = 3  # a reason has to read as one sentence
_LONGEST_FORMULA = 70
_LARGEST = 10**308  # a fraction beyond this overflows as a double


def explained(problem: Problem, reasons: list[Reason]) -> str:
    steps = list(dict.fromkeys(step if isinstance(step, str) else _step(problem, *step) for step in reasons))
    more = [f"and {len(steps) - _MOST_STEPS} more such steps"] if len(steps) > _MOST_STEPS else []
    return "; ".join(steps[:_MOST_STEPS] + more) or "it is a sum of terms that have the right curvature"


def _step(problem: Problem, formula: Formula, subdivided: bool) -> str:
    names: dict[Atom, str] = {}
    for atom, leaf in formula.inlining.leaves.items():
        name = _name(problem, leaf, atom in formula.moving)
        is_taken = not leaf.node.is_constant and name in names.values()
        names[atom] = f"{name}_{len(names)}" if is_taken else name
    term = _text(formula.inlining.value, names)
    term = term if len(term) <= _LONGEST_FORMULA else "a term"
    variables = ", ".join(names[atom] for atom in formula.moving)
    shape = f"{term} is {'convex' if formula.sign > 0 else 'concave'} in {variables}"
    how = " on each part of a subdivision" if subdivided else ""
    if len(formula.moving) != 1:
        return f"{shape}, by the signs of its Hessian's principal minors{how}"
    (variable,) = formula.moving
    curvature = formula.hessian[variable, variable] * Polynomial.of(formula.sign)
    forms = [Polynomial([(factor, 1)]) * formula.algebra.grouped(rest) for factor, rest in curvature.forms()]
    second = min((_text(form, names) for form in (curvature, *forms)), key=len)
    shown = f" {second}" if len(second) <= _LONGEST_FORMULA else ""
    return f"{shape}, as its second derivative{shown} is {'>=' if formula.sign > 0 else '<='} 0{how}"


def _name(problem: Problem, leaf: g.Operand, moves: bool) -> str:
    node, model, program = leaf.node, problem.model, problem.program
    if isinstance(node, g.Constant):
        printer = Printer(model)
        printer.indices = {index: index.name for index in node.frame.columns}
        is_negated = node.expr.is_Mul and node.expr.args[0] == -1
        return "-" + printer(-node.expr, ATOM) if is_negated else printer(node.expr, ATOM)
    if node is program.x or node is program.w:
        first = int(leaf.positions[0])
        if (leaf.positions == first).all():
            return model.variable_name(first)
        name = next(table.name for table in model.variables if first < table.span.stop)
        return name if moves else f"rival_{name}"
    return node.name or ("constant" if node.is_constant else "term" if moves else "rest")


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
