"""Checks formulas against the numeric solver and certificate, which share none of their algebra."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._records.result import ResultRecord
from gamec.backends.core.settings import Settings
from gamec.backends.verify import verify
from gamec.compiler.closed_form.atoms import Name, names
from gamec.compiler.closed_form.conditions import holds
from gamec.compiler.closed_form.points import Values, values_of
from gamec.compiler.closed_form.search import rounded
from gamec.compiler.closed_form.solution import ClosedForm
from gamec.dsl.array_types import Floats
from gamec.dsl.model import Table
from gamec.grammar.deadline import uncut
from gamec.grammar.errors import GameError

_SAMPLES = 3
_DRAWS = 60  # for each sample, ever nearer to the values in hand
_SPREAD, _SHRINKING = 0.35, 0.93  # of the logarithm of each value
_SIZES = (2, 5, 3)  # of a set, in the samples
_AGREEMENT = 1e-6  # with a numeric solution
_NOISE = 1e-9  # of the largest entry of its kind
_QUOTED = 8  # params, in a message


class Check(NamedTuple):
    at: str  # the params' values
    fault: str | None = None
    is_decided: bool = True  # false where the solvers could not tell


def solved(game: CompiledGame) -> ResultRecord | None:
    """A certified equilibrium, if the solver takes this model and finds one."""
    with suppress(GameError), uncut():
        result = game.solve("auto", Settings())
        if result.interrupted:
            raise KeyboardInterrupt
        return result if result.certificate else None
    return None


def point_of(game: CompiledGame, result: ResultRecord | None = None) -> Values:
    model = game.problem.model
    tables = values_of(list(model.params.values()), game.problem.binding.data.values)
    if result is not None:
        tables |= values_of(model.variables, lambda table: result.point.x[table.span])
        duals = np.nan_to_num(result.point.duals)
        tables |= values_of([constraint.dual for constraint in model.constraints], lambda table: duals[table.span])
    return Values(tables)


def _symbolic_tables(form: ClosedForm) -> list[Table]:
    tables = dict.fromkeys(name.table for name in form.game.params)
    return [table for table in tables if table and table.name not in form.game.model.structural]


def _shaped(point: Values, name: str) -> Floats:
    layout, values = point.tables["param", name]
    return values if layout.keys else values.reshape(layout.shape)


def at_point(game: CompiledGame, form: ClosedForm, point: Values) -> CompiledGame:
    return game.with_params({table.name: _shaped(point, table.name) for table in _symbolic_tables(form)})


def _resized(game: CompiledGame, form: ClosedForm, turn: int) -> CompiledGame:
    """With other sizes of its sets, whose data are repeated or cut short."""
    point, changes = point_of(game), dict[str, object]()
    for k, (size, least) in enumerate(form.game.sizes.items()):
        assert isinstance(size, Name)
        changes[size.name] = least - 1 + (count := _SIZES[(turn + k) % len(_SIZES)])
        own = [group.members for group in form.game.groups if size in names(group.size)]
        for table in (table for table in _symbolic_tables(form) if not table.layout.keys):
            for place, axis in enumerate(table.layout.axes):
                if axis.ends and any(axis.ends == members.ends for members in own):
                    before = np.asarray(changes.get(table.name, _shaped(point, table.name)))
                    changes[table.name] = before.take(np.arange(count) % axis.size, axis=place)
    return game.with_params(changes) if changes else game


def _drawn(game: CompiledGame, form: ClosedForm, random: np.random.Generator, spread: float) -> CompiledGame | None:
    centre = point_of(game)
    for draw in range(_DRAWS):
        tables = dict(centre.tables)
        for table in _symbolic_tables(form):
            layout, values = tables["param", table.name]
            moved = values * np.exp(spread * _SHRINKING**draw * random.standard_normal(len(values)))
            tables["param", table.name] = layout, rounded(moved) if len(moved) <= _QUOTED else moved
        point = Values(tables)
        if all(holds(condition, point) for condition in (*form.conditions, *form.assumed)):
            with suppress(GameError):
                return at_point(game, form, point)
    return None


def samples(game: CompiledGame, form: ClosedForm) -> Iterator[CompiledGame]:
    """Seeded, and within the conditions."""
    random = np.random.default_rng(0)
    for turn in range(_SAMPLES if form.game.params else 0):
        found, spread = None, _SPREAD * (1 if form.is_proved else 1 + turn)  # local conditions fail far away
        with suppress(GameError):
            found = _drawn(_resized(game, form, turn), form, random, spread)
        if found := found or _drawn(game, form, random, spread):
            yield found


def _predicted(game: CompiledGame, form: ClosedForm) -> tuple[Values, Floats, Floats]:
    point, model = point_of(game), game.problem.model
    x, duals = np.zeros(game.problem.size), np.zeros(game.problem.rows)
    tables = {(table.kind, table.name): table for table in (*model.variables, *(c.dual for c in model.constraints))}
    for name, formula in form.path.items():
        assert isinstance(name, Name) and name.table
        table = tables[name.table.kind, name.table.name]
        (x if table.kind == "var" else duals)[table.offset + point.positions(name.key, table.layout)] = point(formula)[
            0
        ]
    return point, x, duals


def _agree(first: Floats, second: Floats, scale: float | Floats) -> bool:
    return bool((np.abs(first - second) <= _AGREEMENT * np.abs(second) + _NOISE * scale).all())


def _quoted(form: ClosedForm, point: Values) -> str:
    def written(values: Floats) -> str:
        listed = ", ".join([*(f"{value:g}" for value in values[:_QUOTED]), *["..."] * (len(values) > _QUOTED)])
        return listed if len(values) == 1 else f"[{listed}]"

    used = list(dict.fromkeys(name.name for name in form.game.params))
    return ", ".join(f"{name} = {written(point.tables['param', name][1])}" for name in used)


def check(game: CompiledGame, form: ClosedForm, known: ResultRecord | None = None) -> Check:
    """Where `solve` gives another point, as it may if there are several equilibria, the certificate decides."""
    problem, (point, x, duals) = game.problem, _predicted(game, form)
    at, model = _quoted(form, point), problem.model
    with np.errstate(all="ignore"):
        payoffs, values = problem.payoffs(x, duals), problem.values(x, duals)
    computed = {("payoffs", family.name): (family.layout, payoffs[family.span]) for family in model.families}
    computed |= {("values", table.name): (table.layout, v) for table, v in zip(model.values, values, strict=True)}
    for kind in ("payoffs", "values"):
        scale = max((float(np.abs(numbers).max(initial=0)) for _, numbers in computed.values()), default=0.0)
        for label, formula in form.formulas[kind]:
            layout, numbers = computed[kind, label.name]
            floor = min(scale, 1 / _NOISE) + np.abs(x).max() ** 2 + point.magnitude(formula)[0]
            if not _agree(point(formula)[0], numbers[point.positions(label.key, layout)], floor):
                return Check(at, f"the formula of {label} differs from the model's own")
    result = known or solved(game)
    if result is not None and _agree(x, result.point.x, np.abs(x).max()):
        return Check(at)
    try:
        with uncut():
            outcome = verify(problem, np.clip(x, problem.lower, problem.upper), duals, Settings())
    except GameError as error:
        return Check(at, error.message, is_decided=False)
    found = outcome.certificate
    return Check(at) if found.accepted else Check(at, outcome.message.rstrip("."), not found.is_undecided)
