"""A compiled game with its params and fixed variables: what the interface and the commands both work on."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gamec._loading.infinities import reject_harmful_infinities
from gamec._loading.points import PointLike, read_entries, read_point
from gamec._records.recipe import Externs, Recipe
from gamec._records.result import ResultRecord
from gamec.backends.core.settings import Settings
from gamec.backends.driver import Observer, Outcome
from gamec.backends.solve import solve
from gamec.compiler.problem.numeraire import numeraire_warnings
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.dsl.build import build
from gamec.dsl.given import entries_for
from gamec.dsl.labels import is_text
from gamec.dsl.model import Table
from gamec.dsl.translate.assumptions import require_assumptions
from gamec.grammar.deadline import OutOfTime, no_time_limit, time_limit
from gamec.grammar.decoding import read_text
from gamec.grammar.errors import GameError, Source
from gamec.grammar.parser import parse


def read_recipe(path: str | os.PathLike[str], params: Mapping[str, object], externs: Externs) -> Recipe:
    file = Path(path)
    recipe = Recipe(Source(os.fspath(path), read_text(file, "model")), file.resolve().parent, params, externs)
    if file.suffix.lower() == ".nfg":
        from gamec._loading.finite import mixed_extension

        recipe = mixed_extension(recipe)
    return recipe


class CompiledGame:
    """It never changes: `with_params` and `fix` return new games."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        model, data = build(parse(recipe.source), recipe.source.name, recipe.folder, recipe.params)
        self._unfixed = Problem.compile(model, data, recipe.externs)
        self.problem = self._frozen(self._unfixed)

    @property
    def warnings(self) -> list[str]:
        return [*self.problem.model.warnings, *numeraire_warnings(self.problem)]

    def with_params(self, params: Mapping[str, object]) -> CompiledGame:
        recipe = replace(self.recipe, params={**self.recipe.params, **params})
        given = self._same_structure(params)
        if given is None:
            return CompiledGame(recipe)
        problem = self._unfixed.with_values(given)
        require_assumptions(problem.model, problem.binding.data)
        return self._derived(recipe, problem)

    def fix(self, values: Mapping[str, Any]) -> CompiledGame:
        return self._derived(replace(self.recipe, fixed={**self.recipe.fixed, **values}), self._unfixed)

    def _derived(self, recipe: Recipe, unfixed: Problem) -> CompiledGame:
        game = copy.copy(self)
        game.recipe, game._unfixed = recipe, unfixed
        game.problem = game._frozen(unfixed)
        return game

    def _same_structure(self, params: Mapping[str, object]) -> dict[Table, Floats] | None:
        model, given = self.problem.model, {}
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
        if not self.recipe.fixed:
            return problem
        x = read_entries(problem.model.variables, self.recipe.fixed, "variable")
        if (outside := (x < problem.lower) | (x > problem.upper)).any():
            j = int(np.argmax(outside))
            name, bounds = problem.model.variable_name(j), f"[{problem.lower[j]:g}, {problem.upper[j]:g}]"
            raise GameError(f"cannot fix {name} at {x[j]:g}: its bounds are {bounds}")
        if (between := ~np.isnan(x) & ((nearest := problem.rounded(x)) != x)).any():
            j = int(np.argmax(between))
            name = problem.model.variable_name(j)
            raise GameError(
                f"cannot fix {name} at {x[j]:.15g}: the nearest value that it may take is {nearest[j]:.15g}"
            )
        return problem.with_bounds(*(np.where(np.isnan(x), bound, x) for bound in (problem.lower, problem.upper)))

    def with_symbolic_sizes(self) -> Problem:
        """The problem in which size(F) is not yet a number."""
        recipe = self.recipe
        if "size" not in recipe.source.text.lower():
            return self.problem
        model, data = build(parse(recipe.source), recipe.source.name, recipe.folder, recipe.params, symbolic=True)
        return self._frozen(Problem.compile(model, data, recipe.externs))

    def runnable(self) -> Problem:
        """The problem, with its black boxes wrapped for one run."""
        reject_harmful_infinities(self.problem)
        if not self.problem.model.externs and not self.recipe.externs:
            return self.problem
        from gamec.backends.core.externs import with_externs

        return with_externs(self.problem)

    def settings(self, start: PointLike | None = None, **settings: Any) -> Settings:
        if start is not None:
            x, duals = read_point(self.problem, start, whole=False)
            settings |= {"start": x, "start_duals": np.nan_to_num(duals)}
        return Settings(**{name: value for name, value in settings.items() if value is not None})

    def result(self, problem: Problem, outcome: Outcome) -> ResultRecord:
        warnings = self.warnings
        is_proved = outcome.certificate.accepted and outcome.certificate.proved
        if not (is_proved or problem.program.has_externs or problem.model.is_system):
            from gamec.compiler.convexity.players import concavity_warnings, convex_players

            with np.errstate(all="ignore"), suppress(OutOfTime):
                warnings += [] if convex_players(problem).all() else concavity_warnings(problem)
        result = ResultRecord(problem, outcome, warnings)
        if problem.model.externs and problem.model.values and not outcome.interrupted:
            from gamec.backends.core.externs import ledger_of

            with no_time_limit():
                result.to_dict()  # a black box that only a reported let calls may fail here
            if (ledger := ledger_of(problem)).has_failed and ledger.halted and ledger.halted not in result.message:
                result.warnings.append(ledger.halted)
        return result

    def solve(self, method: str, settings: Settings, observer: Observer | None = None) -> ResultRecord:
        problem = self.runnable()
        with time_limit(settings.time_limit):
            return self.result(problem, solve(problem, method, settings, observer))

    def verify(self, point: PointLike, settings: Settings) -> ResultRecord:
        from gamec.backends.verify import verify

        problem = self.runnable()
        with time_limit(settings.time_limit):
            return self.result(problem, verify(problem, *read_point(problem, point, whole=True), settings))
