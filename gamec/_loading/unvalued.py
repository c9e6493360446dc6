"""A model some of whose params have no value. It is compiled with stand-ins, which meet its assumptions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._records.recipe import Recipe
from gamec.compiler.closed_form.search import rounded, search
from gamec.dsl.array_types import Floats
from gamec.dsl.build import build
from gamec.dsl.constants import Data
from gamec.dsl.model import Assumption, Frame, Model, Table
from gamec.dsl.ordering import names_in, needs_first
from gamec.dsl.terms import Compare
from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError, Place
from gamec.grammar.parser import parse

_COUNTS = (3, 4, 2, 5, 6, 10, 1, 20, 101)  # tried in turn for a param that must be whole
_SLACK = 0.02  # of its two sides, by which stand-ins meet an inequality


def open_game(recipe: Recipe) -> CompiledGame | UnvaluedGame:
    try:
        return CompiledGame(recipe)
    except GameError:
        statements = parse(recipe.source)
        params = (statement for statement in statements if isinstance(statement, s.Param))
        heads = [param.head for param in params if param.value is None and param.head.name not in recipe.params]
        if not heads:
            raise
    return UnvaluedGame(recipe, statements, heads)


class UnvaluedGame:
    """It never changes. Raises GameError for whatever else is wrong with the model."""

    def __init__(self, recipe: Recipe, statements: Sequence[s.Statement], heads: Sequence[s.Head]) -> None:
        self.recipe, self._statements, self._heads = recipe, statements, heads
        self.names = [head.name for head in heads]
        self._whole = _counting(statements).intersection(self.names)
        self.example = self.stand_in(0)

    def refusal(self, names: Sequence[str] = (), why: str = "") -> GameError:
        first, *others = [head for head in self._heads if not names or head.name in names]
        more = f", nor {'has' if len(others) == 1 else 'have'} {', '.join(repr(h.name) for h in others)}" * bool(others)
        advice = f"give it by --set {first.name}=... or from Python{'' if why else ', or get formulas from derive'}"
        return GameError(f"the param '{first.name}' has no value{more}{why}; {advice}", first.place)

    def with_params(self, params: Mapping[str, object]) -> CompiledGame | UnvaluedGame:
        return open_game(replace(self.recipe, params={**self.recipe.params, **params}))

    def fix(self, values: Mapping[str, Any]) -> CompiledGame | UnvaluedGame:
        return open_game(replace(self.recipe, fixed={**self.recipe.fixed, **values}))

    def stand_in(self, seed: int) -> CompiledGame:
        random, errors = np.random.default_rng(seed), []
        for count in _COUNTS:
            draws = rounded(np.exp(random.standard_normal(len(self.names))))
            values = {
                name: count if name in self._whole else draw for name, draw in zip(self.names, draws, strict=True)
            }
            try:
                return CompiledGame(replace(self.recipe, params={**self._meeting(values, seed), **self.recipe.params}))
            except GameError as error:
                errors.append(error)
        raise errors[0]

    def _meeting(self, values: dict[str, Any], seed: int) -> dict[str, Any]:
        recipe = self.recipe
        model, data = build(
            self._statements, recipe.source.name, recipe.folder, {**values, **recipe.params}, symbolic=True
        )
        tables = [model.params[name] for name in self.names if name not in model.structural]
        start = {
            t: rounded(data.values(t) * (1 + np.arange(t.layout.size) % 7 / 20)) for t in tables
        }  # unequal entries

        def violation(trial: dict[Table, Floats]) -> float:
            return _violation(model, data.replacing(trial))

        if (found := search(start, violation, seed)) is None:
            place = max(model.assumptions, key=lambda assumption: _shortfall(assumption, data)).place
            raise GameError(f"no values of {', '.join(self.names)} were found that meet all the assumptions", place)
        return values | {t.name: v if t.layout.keys else v.reshape(t.layout.shape) for t, v in found.items()}


def _violation(model: Model, data: Data) -> float:
    return sum(_shortfall(assumption, data) for assumption in model.assumptions)


def _shortfall(assumption: Assumption, data: Data) -> float:
    """0 if it holds, and otherwise more the further its sides are apart."""
    condition = assumption.condition
    try:
        with np.errstate(all="ignore"):
            frame, _ = data.expand(Frame(), assumption.clauses)
            fails = ~data.test(condition, frame)
            if not isinstance(condition, Compare) or not fails.any():
                return float(fails.sum())
            left, right = (data.evaluate(side, frame)[fails] for side in condition.args[1:])
            return float(np.nan_to_num(_SLACK + np.abs(left - right) / (np.abs(left) + np.abs(right)), nan=1.0).sum())
    except GameError:
        return np.inf


def _counting(statements: Sequence[s.Statement]) -> set[str]:
    """The names that stand in a range or a subscript, and those that they are computed from."""
    found, pending = list[str](), list[object](statements)
    while pending:
        node = pending.pop()
        if isinstance(node, s.Span | s.Subscript):
            found += names_in(node.items if isinstance(node, s.Subscript) else node)
        if isinstance(node, list) or (isinstance(node, tuple) and not isinstance(node, Place)):
            pending.extend(node)
    values = {st.head.name: st.value for st in statements if isinstance(st, s.Param | s.Let)}
    return set(needs_first(found, lambda name: names_in(values.get(name))))
