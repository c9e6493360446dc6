"""The certificate for a model with continuum or countable constraints.

Feasibility comes from a global search of the index. Gains come from the game at finitely many indices: a player with
fewer constraints can gain no less, and a price on finitely many rows is a price on the family, so its bounds are true.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gamec.backends.certify.certificate import certify
from gamec.backends.certify.feasibility import Feasibility
from gamec.backends.certify.rule import decide, no_gains
from gamec.backends.core.settings import Settings
from gamec.backends.core.starts import reach
from gamec.backends.core.verdict import Certificate
from gamec.backends.mcp.multipliers import balancing_multipliers, find_multipliers
from gamec.backends.semi_infinite.family import FARTHEST, Family, Indices, Position, families_of, ranks
from gamec.backends.semi_infinite.sampled import describe_index, index_values, sampled
from gamec.backends.semi_infinite.search import Survey, grid, survey
from gamec.compiler.problem.problem import Problem
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats

_NEARLY_ACTIVE = 1e-5
_NEIGHBOURS = 10.0 ** -np.arange(3, 8)
_RESPONSE_ROUNDS = 30
_FITTED_BOUNDS = 300
_NOTED = 4


def surveys_at(problem: Problem, x: Floats, duals: Floats | None, tol: float) -> list[Survey]:
    """The last point's are kept, since a method and then the certificate ask for the same."""
    read = problem.program.is_read
    key = (x.tobytes(), (np.zeros(problem.rows) if duals is None else duals)[read].tobytes(), tol)
    if problem.cache.get("surveys", (None,))[0] != key:
        problem.cache["surveys"] = key, [survey(family, Position(x, duals), tol) for family in families_of(problem)]
    found: list[Survey] = problem.cache["surveys"][1]
    return found


def certify_semi_infinite(problem: Problem, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
    with np.errstate(all="ignore"):
        families, surveys = families_of(problem), surveys_at(problem, x, duals, settings.tol)
        duals = np.zeros(problem.rows) if duals is None else duals
        if "finite part" not in problem.cache:
            problem.cache["finite part"] = sampled(problem, [], [])
        state = Feasibility(problem.cache["finite part"], x, duals, settings.tol)
        fault = _fault(families, surveys, beyond=state.violation if state.fault else 0.0) or state.fault
        found = Certificate.unmeasured(x, duals, state.scales, state.violation, fault)
        if found.is_feasible and problem.model.is_system:
            decide(problem, found, no_gains(problem, x, is_proved=not problem.model.externs), settings)
        elif found.is_feasible:
            found = _Gains(problem, Position(x, duals), surveys, settings).judge()
    found.violation = max([found.violation, *(float(s.peaks.values.max(initial=0.0)) for s in surveys)])
    if found.measured and (_has_unlisted(problem) or not all(s.is_proved for s in surveys)):
        found.proved, found.measured.is_proved = False, np.zeros(problem.players, dtype=bool)
    found.duals = found.duals[: problem.rows]
    found.scales = replace(found.scales, rows=found.scales.rows[: problem.rows])
    _report(found, families, surveys)
    return found


def _has_unlisted(problem: Problem) -> bool:
    return any(isinstance(clause, t.Countable) for c in problem.program.semi_infinite for clause in c.semi_infinite)


def _fault(families: list[Family], surveys: list[Survey], beyond: float) -> str | None:
    """The largest violation, which is the one that the result measures, unless a finite row has a larger."""
    broken = [(f, s, int(np.argmax(s.broken))) for f, s in zip(families, surveys, strict=True) if s.broken.any()]
    if not broken:
        return None
    family, found, k = max(broken, key=lambda b: float(b[1].peaks.values[b[2]]))
    if (value := found.peaks.values[k]) <= beyond:
        return None
    amount = f"violated by {value:.6g}" if np.isfinite(value) else "undefined"
    return f"the constraint {describe_index(family, found.peaks.indices, k)} is {amount}"


class _Gains:
    def __init__(self, problem: Problem, at: Position, surveys: list[Survey], settings: Settings) -> None:
        self._problem, self._at, self._settings, self._families = problem, at, settings, families_of(problem)
        self._active = [s.peaks.indices[s.peaks.values >= -_NEARLY_ACTIVE * s.scales] for s in surveys]

    def judge(self) -> Certificate:
        best: Certificate | None = None
        for samples, duals in self._prices():
            found = self._with_true_responses(samples, duals)
            best = found if found.is_better_than(best) else best
            is_priced = self._problem.program.is_priced.any()
            if found.accepted or not found.is_feasible or (not is_priced and (found.deviation != found.x).any()):
                break
        assert best is not None
        return best

    def _prices(self) -> Iterator[tuple[list[Indices], Floats]]:
        """Indices, with multipliers for the sampled game that may support the point."""
        problem, x, given = self._problem, self._at.x, self._at.duals
        assert given is not None
        if not problem.model.externs:
            samples = [self._around(*each) for each in zip(self._families, self._active, strict=True)]
            if (duals := _fitted(sampled(problem, self._families, samples), x, given)) is not None:
                used = np.split(duals > 0, problem.rows + np.cumsum([0, *map(len, samples)]))[1:-1]
                kept = [indices[mask] for indices, mask in zip(samples, used, strict=True)]
                yield kept, np.concatenate([duals[: problem.rows], (rest := duals[problem.rows :])[rest > 0]])
        finite = sampled(problem, self._families, self._active)
        known = np.concatenate([given, np.zeros(finite.rows - problem.rows)])
        yield self._active, known if problem.model.externs else find_multipliers(finite, x, known)

    def _around(self, family: Family, active: Indices) -> Indices:
        """A peak is located only to the square root of the accuracy, so the true index may be a neighbour."""
        if not family.dimension or not len(active):
            return active
        axes = np.concatenate([np.eye(family.dimension), -np.eye(family.dimension)])
        moves = np.concatenate([size * axes for size in _NEIGHBOURS])
        near = np.clip(active.u[:, None] + moves, 0, 1).reshape(-1, family.dimension)
        others = Indices(np.repeat(active.members, len(moves)), near) + coarse_sample(family, 33)
        values = family.values(self._at, others)
        is_near = values >= -_NEARLY_ACTIVE * family.scales(self._at, others, values)
        return (active + others[is_near & np.isfinite(values)]).distinct()

    def _with_true_responses(self, samples: list[Indices], duals: Floats) -> Certificate:
        """Adds the rows that a player's best response breaks, until it breaks none and so earns a true gain."""
        problem, families, (x, given) = self._problem, self._families, (self._at.x, self._at.duals)
        tol = self._settings.tol
        extra = [self._finite(f, coarse_sample(f, 5)) if f.is_private else f.none for f in families]
        for _ in range(_RESPONSE_ROUNDS):
            finite = sampled(problem, families * 2, samples + extra)
            found = certify(finite, x, np.concatenate([duals, np.zeros(finite.rows - len(duals))]), self._settings)
            if not found.is_feasible or not any(family.is_private for family in families):
                break
            if found.measured is None or not found.measured.exceed(tol).any():
                break
            moved = Position(x, given, found.deviation)
            # A response that is outside by the tolerance gains about as much from that, which matters to a small gain.
            is_small = not found.measured.exceed(100 * tol).any()
            broken = [self._broken(family, moved, tol / 100 if is_small else tol) for family in families]
            if not any(map(len, broken)):
                break
            extra = [old + new for old, new in zip(extra, broken, strict=True)]
        return found

    def _finite(self, family: Family, indices: Indices) -> Indices:
        return indices[np.isfinite(family.values(self._at, indices))]

    def _broken(self, family: Family, moved: Position, tol: float) -> Indices:
        if not family.is_private:
            return family.none
        found = survey(family.deviating, moved, tol)
        return self._finite(family, found.peaks.indices[found.broken])


def coarse_sample(family: Family, side: int) -> Indices:
    """A grid of the real indices, for the first members of each countable family."""
    side = side if family.dimension <= 1 else max(3, round(side ** (1 / min(family.dimension, 3))))
    indices = family.for_all(grid(family.dimension, side))
    is_early = ranks(family.rows) < side
    return indices[is_early[indices.members]]


def _fitted(finite: Problem, x: Floats, given: Floats) -> Floats | None:
    """The multipliers that come nearest to stationarity and to complementarity, by non-negative least squares."""
    program, radius = finite.program, reach(x)
    duals = np.concatenate([given, np.zeros(finite.rows - len(given))]) * program.is_read
    rows, slope = finite.constraints(x, duals), finite.stationarity(x, duals)
    free = np.flatnonzero(~program.is_read)
    if len(free) * sum(node.size for node in program.stationarity.plan.nodes) > 3e8:
        return None
    # Stationarity is linear in these multipliers, and so large a one leaves its own column alone after rounding.
    huge = np.zeros((len(free), finite.rows))
    huge[np.arange(len(free)), free] = 2.0**200
    pushed = [
        finite.stationarity(x, duals + part)
        for part in np.array_split(huge, 1 + len(free) * len(x) // 5000)
        if len(part)
    ]
    columns = (np.concatenate([np.empty((0, len(x))), *pushed]) - slope) / 2.0**200
    is_felt = np.abs(columns * radius).max(axis=1, initial=0.0) > 1e-9 * np.abs(rows[free])
    free, columns = free[is_felt], columns[is_felt]
    is_equality, moving = program.is_equality[free], finite.lower < finite.upper
    stakes = np.where(program.row_owner[free] < 0, 1.0, finite.weights[program.row_owner[free]])
    sides = [np.flatnonzero(gap <= 1e-3 * radius) for gap in (x - finite.lower, finite.upper - x)]
    if sum(map(len, sides)) > _FITTED_BOUNDS:  # then the variables at their bounds are left out of the fit
        moving[np.concatenate(sides)], sides = False, [side[:0] for side in sides]
    bounds = [sign * (np.arange(len(x)) == side[:, None]) for sign, side in zip((-1.0, 1.0), sides, strict=True)]
    slacks = [stakes * np.maximum(-rows[free], 0) * ~is_equality]
    slacks += [(x - finite.lower)[sides[0]], (finite.upper - x)[sides[1]]]
    normals = np.column_stack([(np.concatenate([columns, *bounds]) * radius)[:, moving], np.concatenate(slacks)])
    gradient = np.append((slope * radius)[moving], 0.0)
    if not (np.isfinite(normals).all() and np.isfinite(gradient).all()):
        return None
    try:
        fit = balancing_multipliers(gradient, normals, np.pad(is_equality, (0, len(normals) - len(free))))
    except RuntimeError:
        return None
    duals[free] = fit[: len(free)]
    return duals


def _report(found: Certificate, families: list[Family], surveys: list[Survey]) -> None:
    """For each constraint: its worst index, and how the rest were covered."""
    by_constraint: dict[int, list[tuple[Family, Survey]]] = {}
    for family, each in zip(families, surveys, strict=True):
        if len(each.peaks.values):
            by_constraint.setdefault(id(family.constraint), []).append((family, each))
    entries: dict[str, Any] = {}
    for sides in by_constraint.values():
        family, worst = max(sides, key=lambda side: float(side[1].peaks.values[0]))
        indices, value = worst.peaks.indices, float(worst.peaks.values[0])
        is_proved, checked = all(each.is_proved for _, each in sides), _checked_to(family)
        entries[family.problem.row_name(int(family.rows[indices.members[0]]))] = {
            "index": index_values(family, indices, 0),
            "value": value + 0.0 if np.isfinite(value) else None,
            "bounded": is_proved,
            "checked_to": checked,
        }
        if len(entries) <= _NOTED:
            state = (
                "undefined" if np.isinf(value) else f"{'a violation' if value > 0 else 'a slack'} of {abs(value):.3g}"
            )
            found.notes.append(f"The worst index is {describe_index(family, indices, 0)}, with {state}")
            if not any(each.broken.any() for _, each in sides) and not is_proved:
                found.notes[-1] += f"; {_coverage(family, checked)}"
    if len(entries) > _NOTED:
        found.notes.append(f"--json lists the worst indices of all {len(entries)} infinite constraints")
    found.extras["worst_indices"] = entries


def _checked_to(family: Family) -> dict[str, float]:
    members = family.members
    listed = members.depths <= members.prefix
    countable = [clause.args[0] for clause in family.constraint.semi_infinite if isinstance(clause, t.Countable)]
    ends = {index.name: int(members.frame.columns[index][listed].max()) for index in countable if listed.any()}
    return {**ends, **{index.name: FARTHEST for index in family.endless}}


def _coverage(family: Family, checked: dict[str, float]) -> str:
    if not checked:
        return "the other indices were searched, but no bound over them all was proved"
    ends = " and ".join(
        f"{name} = {end:,}" if isinstance(end, int) else f"|{name}| = {end:g}" for name, end in checked.items()
    )
    is_probed = family.members.depths.max() > family.members.prefix
    return f"it was checked up to {ends}" + (", and at scattered indices beyond" if is_probed else "")
