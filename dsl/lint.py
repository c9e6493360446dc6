"""Warnings for models that are valid but probably not what their author meant."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

import numpy as np
import sympy

from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats
from gamec.dsl.data.lookalikes import difference, lookalikes
from gamec.dsl.labels import decode, encode, is_text
from gamec.dsl.model import Constraint, Family, Model, Table, reach
from gamec.dsl.translate.expressions import Translator
from gamec.dsl.usage import Usage
from gamec.grammar.errors import Place

Warn = Callable[[str, Place], None]
_MOST_LABELS = 5000
_MOST_LOOKALIKES = 5  # warnings; the last one counts the rest


def review(translator: Translator) -> None:
    model, warn = translator.model, translator.warn
    usage = Usage(model, translator.data)
    _unused_variables(model, warn)
    for family in model.families:
        if family.kind == "player":
            if _moves_last(model, family):  # an early mover may act through the reactions alone
                _foreign_objective(family, usage, warn)
            _prices_paid_twice(model, family, usage, warn)
    for constraint in model.constraints:
        if constraint.family is None and constraint.is_equality and not model.is_system:
            _owned_state(model, constraint, usage, warn)
        if not constraint.region and not model.is_system:
            _foreign_constraint(model, constraint, usage, warn)
    for members, place in translator.sets.items():
        if not members.size:
            warn(f"the set '{members.name}' is empty", place)
    _labels_alike(translator)
    for left, right, place in translator.equalities:
        _labels_that_never_meet(translator, left, right, place)
        _labels_that_never_meet(translator, right, left, place)


def _unused_variables(model: Model, warn: Warn) -> None:
    objectives = [family.objective for family in model.families if family.kind != "clear"]
    slacks = [node for f in model.families if f.kind == "clear" for node in f.objective.atoms(t.Fixed)]
    used = reach(sympy.Tuple(*objectives, *slacks, *(c.expr for c in model.constraints if not c.region)))
    for table in model.variables:
        if table not in used and table.layout.size:
            warn(f"the variable '{table.name}' is never used; put it in an objective, or delete it", table.place)


def _moves_last(model: Model, family: Family) -> bool:
    own = (declaration.positions for declaration in model.declarations if declaration.family is family)
    return all((model.stages.of_variable[positions] == model.stages.count - 1).all() for positions in own)


def _foreign_objective(family: Family, usage: Usage, warn: Warn) -> None:
    row = usage.first_foreign_row(family.objective, family.frame, family, may_be_constant=False)
    if row is not None:
        name = family.layout.name_at(family.name, row)
        message = f"the objective of '{name}' holds none of its own variables, so every choice is a best response"
        warn(f"{message}; check the names and subscripts", family.place)


def _foreign_constraint(model: Model, constraint: Constraint, usage: Usage, warn: Warn) -> None:
    family, frame = constraint.family, constraint.frame
    if not any(not isinstance(table, Table) or table.kind in ("var", "dual") for table in reach(constraint.expr)):
        if frame.size:
            warn(f"the constraint '{constraint.name}' holds no variable, so no player can meet it", constraint.place)
    elif family and family.kind == "player" and _moves_last(model, family):
        row = usage.first_foreign_row(constraint.expr, frame, family, may_be_constant=True)
        if row is not None:
            name = constraint.dual.layout.name_at(constraint.name, row)
            message = f"the constraint '{name}' holds none of its player's own variables, and binds no one else"
            warn(f"{message}; move it to their owner, or write it as 'shared'", constraint.place)


def _prices_paid_twice(model: Model, family: Family, usage: Usage, warn: Warn) -> None:
    read = reach(family.objective)
    for constraint in model.constraints:
        if constraint.family is None and constraint.dual in read and usage.moves(family, constraint.expr):
            name = constraint.name
            message = f"'{family.name}' pays dual({name}), but the shared constraint already charges it that price"
            warn(f"{message}, so it counts twice; drop dual({name}), or use: clear price: ...", family.place)


def _owned_state(model: Model, constraint: Constraint, usage: Usage, warn: Warn) -> None:
    plain = [term.as_coeff_Mul()[1] for term in sympy.Add.make_args(constraint.expr)]
    tables = [term.table for term in plain if isinstance(term, t.Entry) and term.table.kind == "var"]
    moved = usage.tables(constraint.expr)
    for table in dict.fromkeys(tables):
        owner, *more = usage.owners(table)
        if more or owner.kind != "player" or owner.layout.size > 1:
            continue
        # A state stands alone on one side, or is tied to its own past, or comes on top of its owner's real choice.
        is_extra = any(other is not table and owner in usage.owners(other) for other in moved)
        if not (table is constraint.defines or tables.count(table) > 1 or is_extra):
            continue
        others = [f for f in model.families if f is not owner and f.kind == "player"]
        if any(table in usage.tables(f.objective) and usage.moves(f, constraint.expr) for f in others):
            message = f"this equality defines '{table.name}', which only '{owner.name}' owns, so the other players"
            warn(f"{message} do not see their effect on it; define it with let {table.name} = ...", constraint.place)
            return


def _labels_alike(translator: Translator) -> None:
    """`Alpha` beside `alpha` makes two firms of one."""
    found: dict[frozenset[str], tuple[str, Place]] = {}
    for name, codes, place in _lists_of_labels(translator):
        for first, second in lookalikes(str(decode(code)) for code in dict.fromkeys(codes[is_text(codes)].tolist())):
            message = f"'{name}' holds both {first!r} and {second!r}, which differ only in {difference(first, second)}"
            found.setdefault(frozenset((first, second)), (message, place))
    for count, (message, place) in enumerate(list(found.values())[:_MOST_LOOKALIKES], start=1):
        more = f", and so do {len(found) - count:,} more pairs" if count == _MOST_LOOKALIKES < len(found) else ""
        translator.warn(f"{message}{more}; they count as two, so spell them alike if they are one", place)


def _lists_of_labels(translator: Translator) -> Iterator[tuple[str, Floats, Place]]:
    for members, place in translator.sets.items():
        columns = [column for column, has_text in zip(members.columns, members.has_text, strict=True) if has_text]
        if len(columns) == 2 and np.isin(columns[0], columns[1]).any():  # the two ends of arcs
            columns = [np.concatenate(columns)]
        yield from ((members.name, column, place) for column in columns)
    for table in translator.model.params.values():
        if table.is_text:
            yield table.name, translator.data.values(table), table.place


def _labels_that_never_meet(translator: Translator, side: t.Expr, other: t.Expr, place: Place) -> None:
    """A misspelt label makes a condition false for ever, and quietly drops terms."""
    if isinstance(side, t.Index):
        return
    labels, choices = _labels_of(translator, side), _labels_of(translator, other)
    if labels is None or choices is None or isinstance(other, t.Text):
        return
    strangers = [code for code in labels[is_text(labels)] if code not in choices][:_MOST_LABELS]
    spellings = {_loosely(code): decode(code) for code in choices[:_MOST_LABELS]} if strangers else {}
    is_disjoint = len(strangers) == len(labels)
    for code in strangers:
        close = spellings.get(_loosely(code))
        if close is not None or (is_disjoint and not any(code in c for m in translator.sets for c in m.columns)):
            of = f" in '{side.table.name}'" if isinstance(side, t.Entry) else ""
            hint = "check its spelling" if close is None else f"did you mean '{close}'?"
            translator.warn(f"the label '{decode(code)}'{of} never equals the other side; {hint}", place)
            return


def _labels_of(translator: Translator, expr: t.Expr) -> Floats | None:
    if isinstance(expr, t.Text):
        return np.array([encode(expr.name)])
    if isinstance(expr, t.Index):
        labels: Floats | None = expr.labels
        return labels
    if isinstance(expr, t.Entry) and expr.table.kind == "param" and expr.table.is_text:
        return np.unique(translator.data.values(expr.table))[:_MOST_LABELS]
    return None


def _loosely(code: float) -> str:
    return re.sub(r"[\W_]+", "", str(decode(code))).casefold().lstrip("0")
