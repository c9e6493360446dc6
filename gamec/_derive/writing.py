"""Fills the record: every formula as text and as LaTeX."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import sympy

from gamec._records.derivation import DerivationRecord, Derivative, Entry, Passage, Requirement
from gamec.compiler.closed_form.atoms import NoClosedForm, size
from gamec.compiler.closed_form.induction import Equation
from gamec.compiler.closed_form.points import Values
from gamec.compiler.closed_form.signs import Prover, Sign
from gamec.compiler.closed_form.solution import ClosedForm, Failure
from gamec.compiler.closed_form.statics import statics
from gamec.compiler.closed_form.writing import Writer
from gamec.compiler.symbolic.formulas import Formula

_LONGEST_STEP = 400  # names and numbers, multiplied out: nobody follows a longer line
_LONGEST_SYSTEM = 5000


def write(record: DerivationRecord, form: ClosedForm, writer: Writer, numeric: Sequence[str]) -> None:
    game, record.form = form.game, form
    record.sections = {
        kind: [
            Entry(writer.label(label, is_dual=kind == "multipliers"), writer.formula(e, label)) for label, e in found
        ]
        for kind, found in form.formulas.items()
    }
    record.assumed = [Requirement(writer.assumption(assumption), "") for assumption, _ in game.assumed]
    record.assumed += [Requirement(writer.condition(fact), "as its value is") for fact in form.assumed if fact.reason]
    prover = Prover(form.assumed, form.cloud)
    record.conditions = [
        Requirement(writer.condition(c), c.reason, prover.shows(c) is not None) for c in form.conditions
    ]
    for name, table in game.model.params.items():
        if name in game.pinned and not table.is_text:
            value = writer.value(table, form.algebra.point.tables["param", name][1])
            if name not in numeric:
                record.conditions.append(Requirement(value, "it decides sets, subscripts or conditions", True))
            record.assumed.append(Requirement(value, "the formulas hold its value"))
    record.steps = [
        Passage(
            game.model.stages.name(stage) if stage is not None and game.model.stages.count > 1 else None, says, lines
        )
        for stage, says, equations in form.steps
        if (lines := [writer.equation(equation) for equation in equations if size(equation.right) <= _LONGEST_STEP])
    ]
    if game.skipped:
        record.warnings.append(f"There is no formula for {', '.join(game.skipped)}, which the payoffs do not need.")


def write_values(record: DerivationRecord, form: ClosedForm, writer: Writer, point: Values) -> None:
    for table in dict.fromkeys(name.table for name in form.game.params):
        if table:
            value = writer.value(table, point.tables["param", table.name][1])
            record.conditions.append(Requirement(value, "a large move gains at some other values"))


def _sign(sign: Sign | None) -> str | None:
    if sign is None:
        return None
    return "0" if not sign.direction else ("+", "-", ">=", "<=")[(sign.direction < 0) + 2 * (not sign.is_strict)]


def write_statics(record: DerivationRecord, form: ClosedForm, writer: Writer) -> None:
    """One by one, so that a time limit leaves those that are done."""
    for param, kind, label, derivative, sign in statics(form):
        by, formula = Formula(param.name, writer.formula(param).latex), writer.formula(derivative, label)
        record.statics.append(Derivative(by, kind, writer.label(label), formula, _sign(sign)))


def write_failure(record: DerivationRecord, failure: Failure) -> None:
    if failure.game is not None and sum(map(size, failure.system)) <= _LONGEST_SYSTEM:
        writer = Writer(failure.game, failure.point)
        with suppress(NoClosedForm):
            record.equations = [writer.equation(Equation(left, sympy.S.Zero)) for left in failure.system]
