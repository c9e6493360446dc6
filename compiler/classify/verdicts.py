"""A verdict on each objective and each constraint, with a reason or a witness."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from gamec.compiler.classify.facts import Verdict
from gamec.compiler.classify.reasons import explained
from gamec.compiler.classify.shapes import Shape, weaker_shapes
from gamec.compiler.convexity.players import (
    affine_rows,
    convex_rows,
    discrete_players,
    own_expansion,
    proved_rows,
    ranges_of,
)
from gamec.compiler.convexity.prover import Prover
from gamec.compiler.convexity.semi_infinite import convex_semi_infinite
from gamec.compiler.convexity.strict import strict_players
from gamec.compiler.convexity.witnesses import Witness, WitnessSearch, loss_search, reads_extern
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Bools, Ints
from gamec.dsl.model import Constraint, Family, Table, reach

MOST_LISTED = 50
_EFFORT = 0.3
_WITNESS_TRIALS = 5
_LINEAR = "it is linear in the player's own variables"
_DISCRETE = "it has discrete variables, so concavity does not apply"
_IF_REAL = "; with real ones, the objective would have the right curvature"
_UNDECIDED = "no rule proves it, and no counterexample was found"


@dataclass
class Judgement:
    verdict: Verdict
    reason: str
    witness: Witness | None = None
    strict: bool = False
    shape: Shape | None = None  # of a payoff that is not proved concave


def _groups(item: Family | Constraint) -> Iterator[tuple[str, Ints]]:
    """Each member under its own name, or a large family under one."""
    table = item if isinstance(item, Family) else item.dual
    members = np.arange(table.span.start, table.span.stop)
    if len(members) > MOST_LISTED:
        yield table.name, members
    else:
        yield from zip(table.layout.names(table.name), members[:, None], strict=True)


def _first_witness(search: WitnessSearch | None, entries: Ints) -> tuple[int, Witness] | None:
    for entry in entries[:_WITNESS_TRIALS]:
        if search and (witness := search.witness(entry)):
            return int(entry), witness
    return None


def judge_players(problem: Problem) -> dict[str, Judgement]:
    """Of the objectives alone: concave for a maximiser, convex for a minimiser."""
    program, expansion = problem.program, own_expansion(problem.program)
    prover, losses = Prover(expansion, ranges_of(problem), _EFFORT), expansion.outputs[0]
    search = loss_search(problem, np.arange(problem.players))
    bent: Callable[[], Bools] = cache(lambda: search.run(1.0) if search else np.zeros(problem.players, dtype=bool))
    families = [family for family in problem.model.families if family.kind != "system"]
    proved, reasons = np.zeros(problem.players, dtype=bool), {}
    for family in families:
        need, prover.reasons = np.zeros(problem.players, dtype=bool), []
        need[family.span] = True
        proved |= need & prover.convex(losses, need, hopeless=bent)
        reasons[family] = list(prover.reasons)
    strict, is_affine, found = strict_players(problem, prover, proved), expansion.degrees(losses) <= 1, {}
    is_open = ~proved & ~(is_discrete := discrete_players(problem))
    shapes = weaker_shapes(problem, is_open, _EFFORT) if families and is_open.any() and not program.has_jumps else []

    @cache
    def explanation(family: Family, is_strict: bool) -> str:
        return explained(problem, reasons[family], maximize=family.maximize, is_strict=is_strict)

    for family in families:
        for name, players in _groups(family):
            if is_discrete[players].any():
                found[name] = Judgement("unknown", _DISCRETE + _IF_REAL * bool(proved[players].all()))
                continue
            if proved[players].all():
                is_strict = bool(strict[players].all())
                reason = _LINEAR if is_affine[players].all() else explanation(family, is_strict)
                found[name] = Judgement("proved", reason, strict=is_strict)
            elif refutation := _first_witness(search, players[bent()[players] & ~proved[players]]):
                found[name] = _refuted_player(problem, family, len(players) > 1, *refutation)
            else:
                is_opaque = reads_extern(program.family_losses[problem.model.families.index(family)])
                found[name] = Judgement("unknown", "the objective calls a black box" if is_opaque else _UNDECIDED)
            if not proved[players].all():
                found[name] = _with_shape(found[name], shapes, players[~proved[players]])
            if family.kind == "leader":
                found[name].reason += " (with the followers held still)"
            elif problem.owners_of(problem.model.stages.of_variable < problem.model.stages.count - 1)[players].any():
                found[name].reason += " (as if all moved at once)"
    return found


def _with_shape(judgement: Judgement, shapes: list[tuple[Bools, Shape]], players: Ints) -> Judgement:
    """A family that is reported as one gets a shape if one proof serves all its open members."""
    shape = next((shape for has_it, shape in shapes if has_it[players].all()), None)
    if shape and shape.is_private and judgement.verdict == "unknown":
        return Judgement("proved", shape.reason)
    return replace(judgement, shape=shape)


def _refuted_player(problem: Problem, family: Family, is_one_of_many: bool, player: int, witness: Witness) -> Judgement:
    whose = f"the objective of {problem.model.player_name(player)}" if is_one_of_many else "the objective"
    side = "below" if family.maximize else "above"
    reason = f"midway between a and b, {whose} is {witness.excess:.3g} {side} the mean of its values there"
    return Judgement("refuted", reason + _multipliers_of(problem, witness), witness)


def _multipliers_of(problem: Problem, witness: Witness) -> str:
    read = [
        f"dual({problem.row_name(k)}) = {witness.duals[k]:.6g}"
        for k in np.flatnonzero(problem.program.is_read)[:6].tolist()
    ]
    return f", with {', '.join(read)}" if read else ""


def judge_constraints(problem: Problem) -> dict[str, Judgement]:
    """A shared constraint in all the variables together, and a private one in its player's."""
    program, expansion, responses = problem.program, own_expansion(problem.program), problem.program.responses
    is_shared, pairs = program.row_owner == SHARED, expansion.outputs[1]
    own, own_affine = np.ones((2, problem.rows), dtype=bool)
    own[
        responses.rows[
            ~proved_rows(Prover(expansion, ranges_of(problem), _EFFORT), pairs, program.is_equality[responses.rows])
        ]
    ] = False
    own_affine[responses.rows[expansion.degrees(pairs) > 1]] = False
    if program.semi_infinite:
        own &= convex_semi_infinite(problem).own_convex
    for constraint in program.semi_infinite:
        own_affine[constraint.dual.span] = False
    proved = np.where(is_shared, convex_rows(problem), own) if is_shared.any() else own
    affine = affine_rows(problem) | (own_affine & ~is_shared)
    searches, found = cache(partial(_row_search, problem)), {}
    for constraint in problem.model.constraints:
        for name, rows in _groups(constraint) if constraint.region is None else ():
            shared = bool(is_shared[rows[0]])
            if proved[rows].all():
                shape = "affine" if affine[rows].all() else "convex"
                found[name] = Judgement(
                    "proved", f"it is {shape} in {'all the' if shared else 'its player' + chr(39) + 's'} variables"
                )
                continue
            search, entries, bent = searches(shared)
            found[name] = _unproved_row(problem, _first_witness(search, entries[rows][bent[entries[rows]]]), constraint)
            if shared and own[rows].all() and not problem.model.is_system:
                found[name].reason += "; it is convex in each player's own variables"
    return found


def _row_search(problem: Problem, shared: bool) -> tuple[WitnessSearch | None, Ints, Bools]:
    """A search over the shared or the private rows, each row's entry in it, and which entries seem to bend."""
    program, (operand, rows) = problem.program, problem.program.rows_of(shared)
    entries = np.zeros(problem.rows, dtype=np.intp)
    entries[rows] = np.arange(len(rows))
    if reads_extern(operand):
        return None, entries, np.zeros(len(rows), dtype=bool)
    search = (
        WitnessSearch(problem, operand, program.x)
        if shared
        else WitnessSearch(problem, program.deviation.outputs[1], program.w, program.row_owner[rows])
    )
    search.both_ways = program.is_equality[rows]
    return search, entries, search.run(1.0)


def _unproved_row(problem: Problem, refutation: tuple[int, Witness] | None, constraint: Constraint) -> Judgement:
    if refutation is None:
        calls_extern = any(not isinstance(read, Table) for read in reach(constraint.expr))
        return Judgement("unknown", "it calls a black box" if calls_extern else _UNDECIDED)
    witness = refutation[1]
    fault = (
        "an equality must be affine, and this one bends by" if constraint.is_equality else "it bends the wrong way by"
    )
    return Judgement(
        "refuted", f"{fault} {witness.excess:.3g} between a and b{_multipliers_of(problem, witness)}", witness
    )
