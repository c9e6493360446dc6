"""A loaded game: the Python interface."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gamec._api.points import PointLike, read_entries, read_point
from gamec._api.result import Result
from gamec.backends.core.settings import Settings
from gamec.backends.driver import Observer, Outcome
from gamec.backends.solve import solve
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.dsl.build import build
from gamec.dsl.given import entries_for
from gamec.dsl.labels import is_text
from gamec.dsl.model import Table
from gamec.grammar.decoding import read_text
from gamec.grammar.errors import GameError, Source
from gamec.grammar.parser import parse

if TYPE_CHECKING:
    from gamec._api.equilibria import Equilibria
    from gamec._api.report import Report

Externs = Mapping[str, Callable[..., float]]


@dataclass(frozen=True)
class Recipe:
    """All that it takes to build a game again, in this process or another."""

    source: Source
    folder: Path
    params: Mapping[str, object] = field(default_factory=dict)
    externs: Externs = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)


def load(
    path: str | os.PathLike[str], params: Mapping[str, object] | None = None, externs: Externs | None = None
) -> Game:
    """Read and compile a .game file, or a finite game in Gambit's .nfg format."""
    file = Path(path)
    source = Source(os.fspath(path), read_text(file, "model"))
    recipe = Recipe(source, file.resolve().parent, dict(params or {}), dict(externs or {}))
    if file.suffix.lower() == ".nfg":
        from gamec._api.finite import finite_game

        return finite_game(recipe)
    return Game(recipe)


def loads(text: str, params: Mapping[str, object] | None = None, externs: Externs | None = None) -> Game:
    """Compile a model from its text. Data files are read relative to the current folder."""
    if not isinstance(text, str):
        raise GameError("loads takes the model's text; for a file use load")
    source = Source("<text>", text.replace("\r\n", "\n").replace("\r", "\n"))
    return Game(Recipe(source, Path.cwd(), dict(params or {}), dict(externs or {})))


class Game:
    """Made by `load` or `loads`. It never changes: `with_params` and `fix` return new games."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        model, data = build(parse(recipe.source), recipe.source.name, recipe.folder, recipe.params)
        self._unfixed = Problem.compile(model, data, recipe.externs)
        self._problem = self._frozen(self._unfixed)

    @property
    def title(self) -> str | None:
        return self._problem.model.title

    @property
    def warnings(self) -> list[str]:
        """Likely slips in the model."""
        return list(self._problem.model.warnings)

    def with_params(self, /, **params: object) -> Game:
        """The game with other values. It is compiled again only if they change its sets, subscripts or conditions."""
        recipe = replace(self._recipe, params={**self._recipe.params, **params})
        given = self._same_structure(params)
        return Game(recipe) if given is None else self._derived(recipe, self._unfixed.with_values(given))

    def fix(self, values: Mapping[str, Any]) -> Game:
        """The game with some variables frozen, as in {"q[1]": 10}."""
        return self._derived(replace(self._recipe, fixed={**self._recipe.fixed, **values}), self._unfixed)

    def _derived(self, recipe: Recipe, unfixed: Problem) -> Game:
        game = copy.copy(self)
        game._recipe, game._unfixed = recipe, unfixed
        game._problem = game._frozen(unfixed)
        return game

    def _same_structure(self, params: Mapping[str, object]) -> dict[Table, Floats] | None:
        model, given = self._problem.model, {}
        for name, value in params.items():
            table = model.params.get(name)
            if table is None or name in model.structural or table.is_text:
                return None
            try:
                given[table] = entries_for(name, value, table.layout)
            except GameError:
                return None  # it may have a new shape; if it is wrong, compiling says so with its place
            if is_text(given[table]).any() or not np.isfinite(given[table]).all():
                return None
        return given

    def _frozen(self, problem: Problem) -> Problem:
        if not self._recipe.fixed:
            return problem
        x = read_entries(problem.model.variables, self._recipe.fixed, "variable")
        if (outside := (x < problem.lower) | (x > problem.upper)).any():
            j = int(np.argmax(outside))
            name, bounds = problem.model.variable_name(j), f"[{problem.lower[j]:g}, {problem.upper[j]:g}]"
            raise GameError(f"cannot fix {name} at {x[j]:g}: its bounds are {bounds}")
        return problem.with_bounds(*(np.where(np.isnan(x), bound, x) for bound in (problem.lower, problem.upper)))

    def _runnable(self) -> Problem:
        """The problem, with its black boxes wrapped for one run."""
        if not self._problem.model.externs and not self._recipe.externs:
            return self._problem
        from gamec.backends.core.externs import with_externs

        return with_externs(self._problem)

    def _settings(self, start: PointLike | None = None, **settings: Any) -> Settings:
        if start is not None:
            x, duals = read_point(self._problem, start, whole=False)
            settings |= {"start": x, "start_duals": np.nan_to_num(duals)}
        return Settings(**{name: value for name, value in settings.items() if value is not None})

    def _result(self, problem: Problem, outcome: Outcome) -> Result:
        warnings = self.warnings
        if not problem.program.has_externs and not problem.model.is_system:
            from gamec.compiler.convexity.players import concavity_warnings, convex_players

            with np.errstate(all="ignore"):
                warnings += [] if convex_players(problem).all() else concavity_warnings(problem)
        result = Result(problem, outcome, warnings)
        if problem.model.externs and problem.model.values and not outcome.interrupted:
            from gamec.backends.core.externs import ledger_of

            result.to_dict()  # a black box that only a reported let calls may fail here
            if (ledger := ledger_of(problem)).has_failed and ledger.halted and ledger.halted not in result.message:
                result.warnings.append(ledger.halted)
        return result

    def _solve(
        self, method: str, settings: Settings, sensitivity: bool = False, observer: Observer | None = None
    ) -> Result:
        problem = self._runnable()
        result = self._result(problem, solve(problem, method, settings, observer))
        if sensitivity:
            from gamec._analyses.sensitivity import attach_sensitivity

            attach_sensitivity(self, result)
        return result

    def solve(
        self,
        method: str = "auto",
        tol: float = 1e-8,
        *,
        atol: float | None = None,
        max_iter: int | None = None,
        max_evals: int | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        start: PointLike | None = None,
        options: Mapping[str, object] | None = None,
        sensitivity: bool = False,
    ) -> Result:
        """Find and certify an equilibrium. Look at `status`: a run that finds none returns its best point."""
        limits = {"max_iter": max_iter, "max_evals": max_evals, "time_limit": time_limit}
        settings = self._settings(start, tol=tol, atol=atol, seed=seed, options=options, **limits)
        return self._solve(method, settings, sensitivity)

    def solve_all(
        self, *, tol: float = 1e-8, max_solutions: int | None = None, time_limit: float | None = None, seed: int = 0
    ) -> Equilibria:
        """Distinct certified equilibria: the fields of `solve --all --json` as attributes."""
        from gamec._api.equilibria import solve_all

        return solve_all(self, self._settings(tol=tol, time_limit=time_limit, seed=seed), max_solutions)

    def verify(self, point: PointLike, tol: float = 1e-8, *, atol: float | None = None) -> Result:
        """Certify a result, or a mapping such as {"q[1]": 20, ...} or {"q": [20, 25, 20]}."""
        from gamec.backends.verify import verify

        problem = self._runnable()
        x, duals = read_point(problem, point, whole=True)
        return self._result(problem, verify(problem, x, duals, self._settings(tol=tol, atol=atol)))

    def check(self) -> Report:
        """The symbolic report: concavity, the class of game, Φ and the Lagrangians."""
        from gamec._api.report import check

        return check(self._problem, self.title)

    def best_response(self, player: str, point: PointLike) -> dict[str, float]:
        """The player's best strategy, by entry, when the others play `point`."""
        from gamec._analyses.best_response import best_response

        return best_response(self, player, point)

    def sensitivity(self, result: Result, *params: str) -> dict[str, dict[str, float | None]]:
        """Derivatives of an equilibrium by each entry of the named params; by every scalar param if none is named."""
        from gamec._analyses.sensitivity import sensitivity

        return sensitivity(self, result, params)

    def __repr__(self) -> str:
        problem = self._problem
        return f"<Game {self.title or problem.model.file!r}: {problem.players} players, {problem.size} variables>"

    def _repr_html_(self) -> str:
        from gamec._rendering.notebook import game_html

        return game_html(self)
