"""Turns the statements of a file into a Model, reporting independent errors together."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import sympy

from gamec.dsl import arrays, lint
from gamec.dsl import terms as t
from gamec.dsl.constants import Data
from gamec.dsl.model import Constraint, Declaration, Family, Model, Table, unknown_in
from gamec.dsl.ordering import definition_order, needs_first
from gamec.dsl.scope import Deferred, ExternName, Scope, UserFunction, located
from gamec.dsl.translate import assumptions, stages, variables
from gamec.dsl.translate.constraints import Constraints, excess, relations, relax_infinite_limits
from gamec.dsl.translate.definitions import Definitions, fit, set_clauses
from gamec.dsl.translate.expressions import Translator
from gamec.dsl.translate.indexing import require_constant
from gamec.dsl.translate.lets import Lets
from gamec.grammar import syntax as s
from gamec.grammar.deadline import check_time
from gamec.grammar.errors import GameError, Place, did_you_mean, raise_together

_SMALL = 100_000  # A larger param is not computed for a model that is refused anyway.


def _is_ball(node: s.Expr) -> bool:
    return isinstance(node, s.Name | s.Call) and node.name.lower() == "ball"


def _constraint_hint(name: str) -> str:
    return f"it is a constraint, whose multiplier is dual({name})"


def build(
    statements: Sequence[s.Statement],
    file: str,
    folder: Path,
    overrides: Mapping[str, object],
    *,
    symbolic: bool = False,
) -> tuple[Model, Data]:
    """A `symbolic` model is for formulas: its sizes stay symbols, and its values may break its assumptions."""
    try:
        builder = _Builder(file, folder, overrides)
        builder.translator.keeps_sizes = symbolic
        return builder.build(statements)
    except RecursionError:
        raise GameError("definitions or operators nest too deeply", file=file) from None
    finally:
        if readers := sys.modules.get("gamec.dsl.data.files"):
            readers.forget_files()


class _Builder:
    def __init__(self, file: str, folder: Path, overrides: Mapping[str, object]) -> None:
        self.model, self.data, self.scope = Model(file), Data(), Scope()
        self.constraints = Constraints()
        self.translator = self.constraints.translator = Translator(self.model, self.data, folder, self.constraints.dual)
        self.definitions = Definitions(self.translator, overrides)
        self.lets = Lets(self.translator)
        self.overrides = overrides
        self.errors: list[GameError] = []
        self.places: dict[tuple[int, str], Place] = {}
        self.blocks: list[tuple[s.Block | s.Clear, Deferred]] = []
        self.var_statements: dict[str, list[tuple[s.Head, Deferred, list[tuple[s.Operator, s.Expr]]]]] = {}
        self.written: list[variables.Written] = []
        self.regions: list[Constraint] = []

    def build(self, statements: Sequence[s.Statement]) -> tuple[Model, Data]:
        for statement in statements:
            self._attempt(self._register, statement)
        self._check_overrides({st.head.name for st in statements if isinstance(st, s.Param)})
        if not self.blocks and not self.errors:
            message = "the model has no player: write player NAME { var ... maximize ... }"
            self.errors.append(GameError(message, file=self.model.file))
        self._translate(self.scope, statements)
        for deferred in self.constraints.pending():
            self._attempt(deferred.get)
        for block, header in self.blocks:
            self._attempt(self._finish_block, block, header)
        for written in self.written:
            self._attempt(self._finish_variable, written)
        for statement in statements:
            self._attempt(self._assume, statement)
        for table in self.model.params.values():
            if not self.errors or (table.layout.size < _SMALL and self._succeeds(table.name)):
                self._attempt(self._compute, table)
        raise_together(self.errors)
        if not self.translator.keeps_sizes:
            assumptions.require_assumptions(self.model, self.data)
        self._assemble(statements)
        for table in self.model.lets:
            self._attempt(self._compute, table)
        raise_together(self.errors)
        self.model.stages = stages.assign(self.model, self.data)
        lint.review(self.translator)
        for constraint in self.model.constraints:
            self._attempt(relax_infinite_limits, constraint, self.model, self.data)
        raise_together(self.errors)
        return self.model, self.data

    def _translate(self, scope: Scope, statements: Sequence[s.Statement | s.Member]) -> None:
        for name in [*definition_order(statements), *scope.names]:
            if isinstance(entry := scope.names.get(name), Deferred):
                self._attempt(entry.get)

    def _assume(self, statement: s.Statement) -> None:
        if isinstance(statement, s.Assume):
            self.model.assumptions += assumptions.translate(self.translator, statement, self.scope)

    def _succeeds(self, name: str) -> bool:
        try:
            self.scope.find(name)
        except GameError:
            return False
        return True

    def _compute(self, table: Table) -> None:
        """A constant that has no value is an error of the model, whether or not a method comes to need it."""
        if table.kind == "param" or unknown_in(table.at()) is None:
            self.data.values(table)

    def _attempt(self, step: Callable[..., object], *arguments: Any) -> None:
        check_time()
        try:
            step(*arguments)
        except GameError as error:
            self.errors.append(error)

    def _check_overrides(self, params: set[str]) -> None:
        for name in (str(label).partition("[")[0] for label in self.overrides):
            if name not in params:
                hint = did_you_mean(name, params) or f"; its params are: {', '.join(sorted(params)[:20]) or 'none'}"
                hint = f"; '{name}' is a set, a let or a variable" if name in self.scope else hint
                self.errors.append(GameError(f"the model has no param '{name}'{hint}", file=self.model.file))

    def _name(self, scope: Scope, name: str, place: Place, meaning: Any) -> None:
        first = self.places.setdefault((id(scope), name), place)
        if name in scope.names:
            raise GameError(f"'{name}' is already defined at line {first.line}", place)
        scope.names[name] = Deferred(name, place, meaning) if callable(meaning) else meaning

    def _register(self, statement: s.Statement) -> None:
        scope = self.scope
        match statement:
            case s.Title():
                self.model.title = statement.text
            case s.SetStatement():
                self.translator.constants.add(statement.name)
                self._name(scope, statement.name, statement.place, partial(self.definitions.set, statement, scope))
            case s.Param(head):
                self.translator.constants.add(head.name)
                self._name(scope, head.name, head.place, partial(self.definitions.param, statement, scope))
            case s.Let() | s.Function():
                self._register_let(statement, scope, None)
            case s.Extern():
                for name in statement.names:
                    self._name(scope, name.name, name.place, ExternName(name.name))
                    self.model.externs[name.name] = name.place
            case s.Constraint():
                if statement.name:
                    scope.elsewhere[statement.name] = _constraint_hint(statement.name)
                self.constraints.register(statement, None, lambda: (None, scope))
            case s.Block() | s.Clear():
                self._register_block(statement)

    def _register_let(self, statement: s.Let | s.Function, scope: Scope, family: Family | None) -> None:
        if isinstance(statement, s.Function):
            self._name(scope, statement.name, statement.place, UserFunction(statement, scope))
        else:
            head = statement.head
            self.translator.constants.update([] if family else [head.name])
            self._name(scope, head.name, head.place, partial(self.lets.let, statement, scope, family))

    def _register_block(self, block: s.Block | s.Clear) -> None:
        if isinstance(block, s.Block) and block.head.name == "system" and (0, "system") in self.places:
            block = block._replace(head=block.head._replace(name=f"system.{len(self.blocks) + 1}"))
        head = block.head
        header = Deferred(head.name, head.place, partial(self._header, block))
        if isinstance(block, s.Clear):
            self.blocks.append((block, header))
            self._name(self.scope, head.name, head.place, partial(self._price, block, header))
            return
        first = self.places.setdefault((0, head.name), head.place)
        if first is not head.place:
            raise GameError(f"there is already a block named '{head.name}', at line {first.line}", head.place)
        self.blocks.append((block, header))
        self.scope.elsewhere[head.name] = "it is a player, not a value; use its variables"
        for member in block.members:
            if isinstance(member, s.Constraint):
                self._attempt(self.constraints.register, member, head.name, header.get)
                if member.name:
                    self.scope.elsewhere[member.name] = _constraint_hint(member.name)
            elif isinstance(member, s.Let):
                self.scope.elsewhere[member.head.name] = f"it is local to '{head.name}'; define it outside the braces"
            elif isinstance(member, s.Var):
                for var in member.heads:
                    if var.name not in self.var_statements:
                        self._attempt(self._name, self.scope, var.name, var.place, self._variable)
                    self.var_statements.setdefault(var.name, []).append((var, header, member.modifiers))

    def _header(self, block: s.Block | s.Clear, _: Deferred) -> tuple[Family, Scope]:
        head = block.head
        heading = self.translator.heading(head, self.scope)
        layout = self.translator.layout(heading.clauses)
        kind: Any = block.kind if isinstance(block, s.Block) else "clear"
        name = f"clear {head.name}" if kind == "clear" else head.name
        family = Family(name, kind, head.place, tuple(heading.clauses), heading.indices, layout)
        scope = Scope(heading.scope, {}, head.name)
        for member in block.members if isinstance(block, s.Block) else ():
            if isinstance(member, s.Let | s.Function):
                self._register_let(member, scope, family)
        return family, scope

    def _variable(self, deferred: Deferred) -> arrays.Array:
        table = Table(deferred.name, "var", deferred.place)
        written = [
            variables.Written(*variables.declare(self.translator, table, head, *header.get()), modifiers)
            for head, header, modifiers in self.var_statements[deferred.name]
        ]
        declarations = [item.declaration for item in written]
        variables.lay_out(self.translator, table, declarations)
        if lint := variables.single_entry_lint(declarations, self.var_statements[table.name][0][0]):
            self.translator.warn(lint, table.place)
        self.written.extend(written)
        self.model.declarations.extend(declarations)
        return arrays.of_table(table)

    def _price(self, block: s.Clear, header: Deferred, _: Deferred) -> arrays.Array:
        family = header.get()[0]
        table = Table(block.head.name, "var", block.head.place, family.layout)
        declaration = Declaration(table, family, table.place, (), family.indices, family.frame)
        declaration.entries = family.members(family.frame)
        self.model.declarations.append(declaration)
        return arrays.of_table(table)

    def _finish_variable(self, written: variables.Written) -> None:
        if region := variables.bound(self.translator, written):
            self.regions.append(region)

    def _finish_block(self, block: s.Block | s.Clear, header: Deferred) -> None:
        family, scope = header.get()
        if isinstance(block, s.Clear):
            self._finish_clear(block, family, scope)
            return
        self._translate(scope, block.members)
        for member in block.members:
            if isinstance(member, s.Var) and len(member.heads) > 1 and any(_is_ball(m) for _, m in member.modifiers):
                message = "each of these variables gets its own ball; for one disc write var z[1..2] in ball(r)"
                self.translator.warn(message, member.heads[0].place)
        objectives = [member for member in block.members if isinstance(member, s.Objective)]
        weights = [member for member in block.members if isinstance(member, s.Weight)]
        if family.kind == "system" and (objectives or weights):
            extra = objectives[0] if objectives else weights[0]
            raise GameError("a system has only var and subject to; write player instead", extra.place)
        if not any(isinstance(member, s.Var) for member in block.members):
            raise GameError(f"'{family.name}' has no variable: add var ...", family.place)
        if len(objectives) > 1 or len(weights) > 1:
            second = objectives[1] if len(objectives) > 1 else weights[1]
            raise GameError(
                f"'{family.name}' has a second {type(second).__name__.lower()}; only one is allowed", second.place
            )
        if not objectives and family.kind != "system":
            raise GameError(f"'{family.name}' has no objective: add maximize ... or minimize ...", family.place)
        for objective in objectives:
            family.objective = self.translator.number(objective.value, scope, "an objective")
            family.maximize = objective.maximize
            if any(term.as_coeff_Mul()[0].is_infinite for term in sympy.Add.make_args(family.objective)):
                raise GameError("an objective cannot hold inf", objective.value.place)
        for weight in weights:
            family.weight = self.translator.number(weight.value, scope, "a weight")
            require_constant(family.weight, "a weight", weight.place)

    def _finish_clear(self, block: s.Clear, family: Family, scope: Scope) -> None:
        (_, left, operator, right), *others = relations(block.relation)
        if others:
            raise GameError("a price clears one relation, not a chain", block.relation.place)
        sign = 1 if operator.symbol == "==" else -1
        with located(block.relation.place):
            value = excess(self.translator, left, operator, right, scope)
            slack = sign * fit(value, [set_clauses(family.clauses)], operator.place)
        price = self.scope.find(block.head.name).entry(family.indices)
        declaration = next(declaration for declaration in self.model.declarations if declaration.family is family)
        variables.bound_price(self.translator, declaration, block.modifiers, scope)
        if declaration.lower is None and operator.symbol != "==":
            declaration.lower = sympy.S.Zero
        family.objective = price * t.Fixed(slack)

    def _assemble(self, statements: Sequence[s.Statement]) -> None:
        model, find = self.model, self.scope.find
        model.families = [header.get()[0] for _, header in self.blocks]
        model.values = [find(statement.head.name).table for statement in statements if isinstance(statement, s.Let)]
        model.constraints = self.constraints.finish() + self.regions
        model.params = dict(sorted(model.params.items(), key=lambda item: _position(item[1])))
        exprs = sympy.Tuple(*(f.objective for f in model.families), *(c.expr for c in model.constraints))
        roots = _lets_among(entry.table for entry in t.walk(exprs) if isinstance(entry, t.Entry))
        model.lets = needs_first([*roots, *model.values], lambda table: _lets_among(table.mentions))
        model.declarations.sort(key=lambda declaration: (declaration.place.line, declaration.place.column))
        model.variables = list(dict.fromkeys(declaration.table for declaration in model.declarations))
        for group in (model.families, model.variables, [constraint.dual for constraint in model.constraints]):
            offset = 0
            for item in group:
                item.offset, offset = offset, offset + item.layout.size
        if not model.size:
            empty = next((members for members in self.translator.sets if not members.size), None)
            cause = f"the set '{empty.name}' is empty" if empty else "the sets that index them are empty"
            place = self.translator.sets[empty] if empty else model.families[0].place
            raise GameError(f"the model has no variables: {cause}", place)


def _position(table: Table) -> tuple[int, int]:
    return table.place.line, table.place.column


def _lets_among(tables: Iterable[object]) -> list[Table]:
    return sorted({table for table in tables if isinstance(table, Table) and table.kind == "let"}, key=_position)
