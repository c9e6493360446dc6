"""Comparative statics: the derivatives of the formulas, with the signs that can be proved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from gamec.compiler.closed_form.atoms import Expr, Name, NoClosedForm, Total, atoms, names, order
from gamec.compiler.closed_form.game import Condition, Label
from gamec.compiler.closed_form.signs import Prover, Sign
from gamec.compiler.closed_form.solution import ClosedForm


class Static(NamedTuple):
    param: Name
    section: str
    label: Label
    derivative: Expr
    sign: Sign | None


def _inside(condition: Condition, form: ClosedForm) -> Condition:
    """On the edge of its regime an equilibrium has no derivative. A size has no inside: n >= 2 is not n > 2."""
    is_open = condition.relation == ">=" and not names(condition.expr).issubset(form.game.sizes)
    return condition._replace(relation=">") if is_open else condition


def statics(form: ClosedForm) -> Iterator[Static]:
    """A sum over the members has no derivative by their number, and one that is too long is left out too."""
    prover = Prover([*(_inside(condition, form) for condition in form.conditions), *form.assumed], form.cloud)
    for param in sorted((name for name in form.game.params if not name.key), key=order):
        for section in ("variables", "payoffs", "values"):
            for label, expr in form.formulas[section]:
                sums = (atom.group for atom in atoms(expr) if isinstance(atom, Total))
                if any(param in names(end) for group in sums for end in group.ends):
                    continue
                try:
                    derivative = form.algebra.derivative(expr, param)
                except NoClosedForm:
                    continue
                yield Static(param, section, label, derivative, prover.sign(derivative))
