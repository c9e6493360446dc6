"""Writes `if` on variables as flags and switches. The parts of a condition that hold no variable stay Choices."""

from __future__ import annotations

import sympy

from gamec.dsl import terms as t
from gamec.dsl.model import Table, reach, unknown_in

NEVER = t.AnyOf()
_ONE, _ZERO = sympy.S.One, sympy.S.Zero


def chosen(condition: t.Condition, then: t.Expr, otherwise: t.Expr) -> t.Expr:
    """Where indices and params alone decide, the other branch is not read: its subscripts need not exist."""
    if unknown_in(condition) is None:
        return t.Choice(condition, then, otherwise)
    result = _switch(_flag(condition), then, otherwise)
    for outcome, branch in ((True, then), (False, otherwise)):
        if (certain := _certain(condition, outcome)) != NEVER:
            result = t.Choice(certain, branch, result)
    return result


def as_condition(flag: t.Expr) -> t.Condition:
    """The condition that a flag stands for."""
    if isinstance(flag, t.Flag):
        return t.Compare(*flag.args)
    if not isinstance(flag, t.Switch | t.Choice):
        return t.Compare(t.Text("!="), flag, _ZERO)
    test, then, otherwise = flag.args
    test = as_condition(test) if isinstance(flag, t.Switch) else test
    if (then, otherwise) in ((_ONE, _ZERO), (_ZERO, _ONE)):
        return test if then == _ONE else t.Not(test)
    for known, other, here, there in ((then, otherwise, test, t.Not(test)), (otherwise, then, t.Not(test), test)):
        if known.is_Number:
            return t.AllOf(there, as_condition(other)) if known == _ZERO else t.AnyOf(here, as_condition(other))
    return t.AnyOf(t.AllOf(test, as_condition(then)), t.AllOf(t.Not(test), as_condition(otherwise)))


def has_flags(expr: t.Expr) -> bool:
    """Whether the expression, or a let that it reads, tests a variable."""
    lets = [table for table in reach(expr) if isinstance(table, Table) and table.kind == "let"]
    flags = (flag for formula in (expr, *(table.formula for table in lets)) for flag in formula.atoms(t.Flag))
    return any(map(unknown_in, flags))


def _switch(flag: t.Expr, then: t.Expr, otherwise: t.Expr) -> t.Expr:
    if then == otherwise:
        return then
    if isinstance(flag, t.Switch) and flag.args[1:] == (_ZERO, _ONE):
        return _switch(flag.args[0], otherwise, then)
    return flag if (then, otherwise) == (_ONE, _ZERO) else t.Switch(flag, then, otherwise)


def _flag(condition: t.Condition) -> t.Expr:
    """1 where the condition holds, else 0. An earlier part guards a later one."""
    if unknown_in(condition) is None:
        return t.Choice(condition, _ONE, _ZERO)
    if isinstance(condition, t.Compare):
        operator, (left, right) = condition.operator, condition.args[1:]
        if operator == "!=":
            return _switch(t.Flag(t.Text("=="), left, right), _ZERO, _ONE)
        if operator in (">", ">="):
            operator, left, right = operator.replace(">", "<"), right, left
        return t.Flag(t.Text(operator), left, right)
    if isinstance(condition, t.Not):
        return chosen(condition.args[0], _ZERO, _ONE)
    *earlier, last = condition.args
    flag = _flag(last)
    for part in reversed(earlier):
        flag = chosen(part, flag, _ZERO) if isinstance(condition, t.AllOf) else chosen(part, _ONE, flag)
    return flag


def _certain(condition: t.Condition, outcome: bool) -> t.Condition:
    """Where the condition has this outcome whatever the variables are."""
    if unknown_in(condition) is None:
        return condition if outcome else t.Not(condition)
    if isinstance(condition, t.Compare):
        return NEVER
    if isinstance(condition, t.Not):
        return _certain(condition.args[0], not outcome)
    parts = [_certain(part, outcome) for part in condition.args]
    if isinstance(condition, t.AllOf) == outcome:
        return NEVER if NEVER in parts else t.AllOf(*parts)
    return t.AnyOf(*(part for part in parts if part != NEVER))
