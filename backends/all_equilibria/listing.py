"""Every equilibrium that can be found: by uniqueness or enumeration, which prove the list complete, or by search."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gamec.backends.all_equilibria.found import Collection, Group, far_apart
from gamec.backends.all_equilibria.search import Multistart, search_by_restarts
from gamec.backends.core.run import Run, Stop
from gamec.backends.core.status import Status
from gamec.backends.core.verdict import Certificate
from gamec.backends.driver import Outcome
from gamec.backends.exact.components import Component, add_piece
from gamec.backends.exact.enumeration import Enumeration
from gamec.backends.exact.polyhedra import TooMuchWork
from gamec.backends.mcp.system import System
from gamec.backends.solve import certifier, solve
from gamec.compiler.classify.classification import classify
from gamec.compiler.convexity.players import convex_players
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import ADVICE, OutOfTime, seconds_left, time_limit, uncut

_ALLOWANCE = 4e7  # table entries worked on: unlike time, the same on every machine
_QUICK = 24  # unknowns that are enumerated sooner than uniqueness is proved
_CLEAR_GAIN = 100  # tolerances: a smaller gain may be the rounding of the point


@dataclass
class Survey:
    groups: list[Group] = field(default_factory=list)
    method: str = "deflation"
    proof: str | None = None  # why there are no others
    remarks: list[str] = field(default_factory=list)
    interrupted: bool = False


def survey(run: Run, limit: int | None) -> Survey:
    collection = Collection(limit)
    found = Survey(collection.groups)
    with np.errstate(all="ignore"), time_limit(run.settings.time_limit):
        try:
            _fill(run, collection, found)
        except (Stop, OutOfTime) as stop:
            found.remarks.append(f"The search ended early: {stop}")
            found.remarks += [] if seconds_left(with_grace=False) else [ADVICE]
        except KeyboardInterrupt:
            found.remarks.append("The search was interrupted")
            found.interrupted = True
    for group in found.groups:
        group.points = [group.points[k] for k in far_apart(run.problem, [point.x for point in group.points])]
    return found


def _fill(run: Run, collection: Collection, found: Survey) -> None:
    problem, program = run.problem, run.problem.program
    run.check_time()
    if program.is_explicit and not program.is_continuous:
        from gamec.backends.all_equilibria.discrete import list_discrete

        found.proof = list_discrete(run, collection)
        found.method = "enumeration" if found.proof else "auto"
        return
    has_formulas = program.is_plain
    is_quick = has_formulas and program.conditions.size <= _QUICK
    if is_quick and _enumerate(run, collection, found):
        return
    outcome = solve(problem, "auto", replace(run.settings, max_iter=None))
    first = [outcome.certificate] if outcome.certificate.accepted else []
    if first and not found.groups:
        found.groups.append(Group(first))  # in case the time runs out
    if outcome.interrupted:
        raise KeyboardInterrupt
    if _ends_with(outcome, run, found) or (has_formulas and not is_quick and _enumerate(run, collection, found)):
        return
    run.check_time()
    known = [point for group in found.groups for point in group.points]
    found.groups.clear()
    if has_formulas:
        Multistart(run, collection).run(known + first)
        return
    if first:
        collection.add(Group(first))
    search_by_restarts(run, collection)


def _ends_with(outcome: Outcome, run: Run, found: Survey) -> bool:
    """Whether one solve is all that there is to do."""
    is_solved, is_staged = outcome.certificate.accepted, run.problem.program.is_staged
    if not is_solved and not found.groups and (is_staged or outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED)):
        found.remarks.append(outcome.message)
    elif "leader" in outcome.certificate.extras and "stages" not in outcome.certificate.extras:
        found.remarks.append("With a leader, one optimum is given; others as good are not sought")
    elif is_staged and _is_only_path(run, outcome.certificate):
        found.proof = "after every history, each stage has just one equilibrium"
    elif is_solved and classify(run.problem).unique:
        found.groups[:] = [Group([outcome.certificate])]
        found.proof, found.remarks = "the equilibrium is unique, since F is strictly monotone", []
    else:
        return False
    found.method = "auto"
    return True


def _is_only_path(run: Run, found: Certificate) -> bool:
    from gamec.backends.stages.study import Study

    return found.accepted and found.proved and Study(run.problem, found.x, found.duals).is_unique()


def _enumerate(run: Run, collection: Collection, found: Survey) -> bool:
    """Whether it settled the game. If not, the collection may hold some of the equilibria."""
    enumeration = Enumeration.of(System.of_game(run.problem), _ALLOWANCE, run.check_time)
    if enumeration is None:
        return False
    judge, components = _Judge(run), list[Component]()
    found.method = "enumeration"
    try:
        for piece in enumeration.pieces():
            add_piece(components, enumeration, piece)
            found.groups[:] = [group for component in components if (group := judge.group(component))]
            if collection.limit is not None and len(found.groups) > collection.limit:
                del found.groups[collection.limit :]
                raise Stop(f"the limit of {collection.limit} was reached, and there are more")
    except TooMuchWork:
        doubt = "it has too many patterns of active constraints to enumerate"
    else:
        if enumeration.is_trusted and all(map(judge.is_settled, components)) and (components or not found.groups):
            found.proof = "every pattern of active constraints was enumerated"
            return True
        doubt = "some solutions of its KKT conditions could not be judged"
        doubt = doubt if enumeration.is_trusted else "it is degenerate to within the rounding of its numbers"
    found.method = "deflation"
    found.remarks.append(f"The game is linear-quadratic, but {doubt}")
    return False


class _Judge:
    """The KKT conditions are necessary. For players whose problems are not convex they are not sufficient."""

    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, run.problem
        self._is_convex = run.problem.model.is_system or bool(convex_players(run.problem).all())
        self._certificates: dict[bytes, Certificate] = {}
        self._groups: dict[Component, tuple[Group | None, bool]] = {}

    def group(self, component: Component) -> Group | None:
        if component not in self._groups:
            self._groups[component] = self._judged(component)
        return self._groups[component][0]

    def is_settled(self, component: Component) -> bool:
        return self._groups[component][1]

    def _judged(self, component: Component) -> tuple[Group | None, bool]:
        problem = self._problem
        checked = [self._certificate(component.points[k]) for k in far_apart(problem, component.points)]
        passed = [found for found in checked if found.accepted]
        if not passed:
            return None, not component.dimension and self._is_refuted(checked[0])
        if not component.dimension:
            return Group(passed), True
        is_whole = self._is_convex and len(passed) == len(checked)
        return Group(passed, len(passed) > 1, component.dimension if is_whole else None), is_whole

    def _is_refuted(self, found: Certificate) -> bool:
        """With shared or read rows, other multipliers at the same point might support it."""
        gaining = (
            found.measured is not None and found.measured.exceed(_CLEAR_GAIN * max(self._run.settings.tol, 1e-8)).any()
        )
        return bool(not self._is_convex and gaining and not self._problem.program.is_priced.any())

    def _certificate(self, z: Floats) -> Certificate:
        problem = self._problem
        if (key := z.tobytes()) not in self._certificates:
            x, duals = np.clip(z[: problem.size], problem.lower, problem.upper), z[problem.size :][: problem.rows]
            with uncut():
                found = certifier(problem)(problem, x, duals, self._run.settings)
            self._certificates[key] = found
        return self._certificates[key]
