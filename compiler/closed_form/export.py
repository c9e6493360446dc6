"""Formulas as plain SymPy expressions, for the user's own work."""

from __future__ import annotations

from typing import Any

import sympy

from gamec.compiler.closed_form.atoms import Expr, Group, Name, Power, Total
from gamec.compiler.closed_form.solution import ClosedForm
from gamec.compiler.symbolic.printing import index_names
from gamec.dsl.functions import Apply
from gamec.dsl.labels import decode


def _to_sympy(expr: Expr, indices: dict[Group, str], taken: frozenset[str]) -> Any:
    """Params are symbols of their names, and arrays IndexedBase. A sum over a set that is no range counts from 1."""

    def label(part: float | Group) -> Expr:
        found = indices.get(part, part.index) if isinstance(part, Group) else decode(part)
        return sympy.Symbol(found) if isinstance(found, str) else sympy.Integer(int(found))

    if isinstance(expr, Name):
        if expr.table is None:
            return label(expr.key[0])
        return sympy.IndexedBase(expr.name)[tuple(map(label, expr.key))] if expr.key else sympy.Symbol(expr.name)
    if isinstance(expr, Total):
        group, used = expr.group, {*taken, *indices.values(), expr.group.index}
        index = next(name for name in index_names(group.index) if name not in used)
        ends = (_to_sympy(end, indices, taken) for end in group.ends or (sympy.S.One, group.size))
        return sympy.Sum(_to_sympy(expr.body, indices | {group: index}, taken), (sympy.Symbol(index), *ends))
    if isinstance(expr, Apply):
        function = getattr(sympy, expr.name, None) or sympy.Function(expr.name)
        return function(_to_sympy(expr.argument, indices, taken))
    parts = [_to_sympy(part, indices, taken) for part in expr.args]
    return sympy.Pow(*parts) if isinstance(expr, Power) else expr.func(*parts) if parts else expr


def exported(form: ClosedForm) -> dict[str, Any]:
    taken = frozenset(form.game.model.params)
    found: dict[str, Any] = {
        kind: {
            str(label): _to_sympy(e, {label.group: label.letter} if label.group else {}, taken) for label, e in section
        }
        for kind, section in form.formulas.items()
    }
    return found | {"conditions": [sympy.Rel(_to_sympy(c.expr, {}, taken), 0, c.relation) for c in form.conditions]}
