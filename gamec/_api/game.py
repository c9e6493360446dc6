"""A loaded game: the Python interface."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from gamec._api.derivation import Derivation
from gamec._api.results import Equilibria, Report, Result
from gamec._loading.compiled import CompiledGame, read_recipe
from gamec._loading.unvalued import UnvaluedGame, open_game
from gamec._records.recipe import Externs, Recipe
from gamec.compiler.problem.problem import Problem
from gamec.grammar import deadline
from gamec.grammar.errors import GameError, Source

Point = Result | Mapping[str, Any]


def load(
    path: str | os.PathLike[str], params: Mapping[str, object] | None = None, externs: Externs | None = None
) -> Game:
    """Read and compile a model, and return its `Game`. Raises `GameError` if the model or its data are bad.

    Args:
        path: a .game file, or a finite game in Gambit's .nfg format. Data files are found beside it.
        params: values that replace the model's, by name: numbers, lists, arrays, or dicts and pandas objects by label.
        externs: the Python function for each `extern` of the model, by name.
    """
    return Game(open_game(read_recipe(path, dict(params or {}), dict(externs or {}))))


def loads(text: str, params: Mapping[str, object] | None = None, externs: Externs | None = None) -> Game:
    """Compile a model from a string, and return its `Game`. Raises `GameError` if the model or its data are bad.

    Args:
        text: the model itself. Data files are found in the current folder.
        params: values that replace the model's, as in `load`.
        externs: the Python function for each `extern` of the model, by name.
    """
    if not isinstance(text, str):
        raise GameError("loads takes the model's text; for a file use load")
    source = Source("<text>", text.replace("\r\n", "\n").replace("\r", "\n"))
    return Game(open_game(Recipe(source, Path.cwd(), dict(params or {}), dict(externs or {}))))


def _unwrapped(point: Any) -> Any:
    return point._record if isinstance(point, Result) else point


class Game:
    """Made by `load` or `loads`. It never changes: `with_params` and `fix` return new games."""

    def __init__(self, game: CompiledGame | UnvaluedGame) -> None:
        self._game = game
        self._example = game.example if isinstance(game, UnvaluedGame) else game

    @property
    def _compiled(self) -> CompiledGame:
        if isinstance(self._game, UnvaluedGame):
            raise self._game.refusal()
        return self._game

    @property
    def _problem(self) -> Problem:
        return self._compiled.problem

    @property
    def title(self) -> str | None:
        """The title in the model's `game` line, if it has one."""
        return self._example.problem.model.title

    @property
    def warnings(self) -> list[str]:
        """Lint: what is legal in the model, but likely a mistake."""
        return self._example.warnings

    def with_params(self, /, **params: object) -> Game:
        """Return the game with other params. Raises `GameError` for an unknown name or a value that does not fit.

        Args:
            params: the new values, as in `load`. Only a change of a set, subscript, condition or shape compiles again.
        """
        return Game(self._game.with_params(params))

    def fix(self, values: Mapping[str, Any]) -> Game:
        """Return the game with some variables frozen. Raises `GameError` for an unknown name or a value out of bounds.

        Args:
            values: by entry or by whole variable, as in {"q[1]": 10} or {"q": [10, 20, 30]}.
        """
        return Game(self._game.fix(values))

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
        start: Point | None = None,
        options: Mapping[str, object] | None = None,
        sensitivity: bool | str | Sequence[str] = False,
    ) -> Result:
        """Find and certify an equilibrium, and return a `Result`.

        A run that finds none, or is interrupted, returns its best point: look at `status`. Raises `GameError` for a
        bad argument, or a method that cannot take this model.

        Args:
            method: one of those that `gamec methods` lists.
            tol: the largest gain of a player or violation of a constraint, times its entry in `Result.scales`.
            atol: also accept a feasible point whose gap is at most this, in the payoffs' own units.
            max_iter: the most iterations; each method has its own default.
            max_evals: the most calls of any one extern.
            time_limit: in seconds, for the method, the certificate and the derivatives together.
            seed: for random starts.
            start: a result, or a mapping as in `verify`, which may leave variables out.
            options: the method's own settings, by name.
            sensitivity: add the fields `sensitivity`, `payoff_sensitivity` and `value_sensitivity`: the derivatives by
                the params that are named here or, with True, by all of them but large indexed ones.
        """
        limits = {"max_iter": max_iter, "max_evals": max_evals, "time_limit": time_limit}
        settings = self._compiled.settings(_unwrapped(start), tol=tol, atol=atol, seed=seed, options=options, **limits)
        params = [sensitivity] if isinstance(sensitivity, str) else sensitivity
        params = list(params) if isinstance(params, Sequence) else []
        if params:
            from gamec._analyses.sensitivity_params import named_entries

            named_entries(self._compiled, params)  # a wrong name must not cost a run
        with deadline.time_limit(time_limit):
            result = self._compiled.solve(method, settings)
            if sensitivity:
                from gamec._analyses.sensitivity import attach_sensitivity

                attach_sensitivity(self._compiled, result, params)
        return Result(result)

    def solve_all(
        self, *, tol: float = 1e-8, max_solutions: int | None = None, time_limit: float | None = None, seed: int = 0
    ) -> Equilibria:
        """Look for every equilibrium, and return the distinct ones as `Equilibria`. Raises `GameError` for bad input.

        Args:
            tol: the tolerance to which each is certified, as in `solve`.
            max_solutions: stop at so many.
            time_limit: in seconds, for the whole search.
            seed: for random starts.
        """
        from gamec._analyses.equilibria import solve_all

        settings = self._compiled.settings(tol=tol, time_limit=time_limit, seed=seed)
        with deadline.time_limit(time_limit):
            found = solve_all(self._compiled, settings, max_solutions)
        return Equilibria(
            list(map(Result, found.results)), found.complete, found.continua, found.message, found.seconds
        )

    def verify(
        self, point: Point, tol: float = 1e-8, *, atol: float | None = None, time_limit: float | None = None
    ) -> Result:
        """Certify a point, and return a `Result`. Raises `GameError` if it lacks a variable or names an unknown one.

        Args:
            point: a result, or a mapping such as {"q[1]": 20, ...} or {"q": [20, 25, 20]}.
            tol: the relative tolerance, as in `solve`.
            atol: the absolute tolerance, as in `solve`.
            time_limit: in seconds. A certificate that it cuts short accepts nothing: the status is "not_converged".
        """
        settings = self._compiled.settings(tol=tol, atol=atol, time_limit=time_limit)
        return Result(self._compiled.verify(_unwrapped(point), settings))

    def check(self) -> Report:
        """Return the symbolic `Report`: concavity, the class of game, Φ and the Lagrangians. Nothing is solved.

        Raises `GameError` if a param has no value, and concavity or the model's sets depend on it.
        """
        from gamec._analyses.check import check

        if isinstance(self._game, UnvaluedGame):
            from gamec._analyses.check_unvalued import check_unvalued

            return Report(check_unvalued(self._game))
        return Report(check(self._problem))

    def derive(self, numeric: str | Sequence[str] = (), *, time_limit: float | None = 60) -> Derivation:
        """Return the equilibrium as formulas in the params, in a `Derivation`. The params need no values.

        Where there is no closed form, its `status` says so. Raises `GameError` for a bad argument.

        Args:
            numeric: the params that stand at their values, and not as symbols.
            time_limit: in seconds, or None.
        """
        from gamec._derive.derive import derive

        names = [numeric] if isinstance(numeric, str) else numeric
        if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
            raise GameError('numeric takes names of params, as in game.derive(numeric=["a", "b"])')
        with deadline.time_limit(self._example.settings(time_limit=time_limit).time_limit):
            return Derivation(derive(self._game, list(names)))

    def best_response(self, player: str, point: Point) -> dict[str, float]:
        """Return one player's best strategy, by entry. Raises `GameError` if it has none, or none is found.

        Args:
            player: its label, such as "firm[1]".
            point: what the others play: a result, or a mapping as in `verify`.
        """
        from gamec._analyses.best_response import best_response

        return best_response(self._compiled, player, _unwrapped(point))

    def sensitivity(self, result: Result, *params: str, of: str = "variables") -> dict[str, dict[str, float | None]]:
        """Return the derivatives of an equilibrium, by param and then by entry; None where there is none.

        Warns where they are one-sided. Raises `GameError` if the result is no equilibrium of this game, or if a param
        holds labels or decides a set, subscript or condition.

        Args:
            result: the equilibrium.
            params: names such as "cost" or "cost[2]"; with none, all but large indexed ones.
            of: "variables", "payoffs", or "values" for the lets.
        """
        from gamec._analyses.sensitivity import sensitivity

        if not isinstance(result, Result) or not all(isinstance(name, str) for name in params):
            raise GameError('give a result and then names of params, as in game.sensitivity(result, "cost")')
        return sensitivity(self._compiled, result._record, params, of)

    def __repr__(self) -> str:
        problem = self._example.problem
        if isinstance(self._game, UnvaluedGame):
            return f"<Game {self.title or problem.model.file!r}: no values for {', '.join(self._game.names)}>"
        return f"<Game {self.title or problem.model.file!r}: {problem.players} players, {problem.size} variables>"

    def _repr_html_(self) -> str:
        from gamec._rendering.html_page import game_html, source_html

        if isinstance(self._game, UnvaluedGame):
            return source_html(self.title, self._game.recipe)
        return game_html(self._problem, self._compiled.recipe)
