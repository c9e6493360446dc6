"""What a result says of its stages."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.verdict import Certificate
from gamec.backends.stages.certify.deviations import Finding
from gamec.backends.stages.order import Order
from gamec.dsl.array_types import Floats

_LEADERS_TIES = "Where the followers have several equilibria, they are taken to break ties in the leader's favour"
_LONE_TIES = "Where later stages have several equilibria, a lone earlier mover gets the best for itself that was found"
_FOLLOWED = "after a deviation, the one that Newton's method reaches from it"
_NAMED = 3


def locate(order: Order, stage: int, fault: str | None, found: Finding | None = None, x: Floats | None = None) -> str:
    if order.is_one_leader:
        return fault or ""
    if found and found.path is not None and x is not None:
        is_same = np.array_equal(found.path[found.mover.own], x[found.mover.own])
        fault = (
            f"{fault}{' at another equilibrium of the later stages' if is_same else ', once the later stages react'}"
        )
    stages = order.problem.model.stages
    return f"in {stages.name(min(stage, stages.count - 1))}, {fault}"


def explain(
    order: Order, found: Certificate, findings: list[Finding], rivalled: list[int], is_proved: bool
) -> list[str]:
    """Adds the notes and the JSON fields of a path that has passed, and returns its warnings."""
    how = "each gain is bounded from above" if is_proved else "a search found no move that gains"
    notes = _of_one_leader(order, findings[0], how) if order.is_one_leader else _of_stages(order, findings, how)
    found.notes += [] if found.by_gap else notes
    found.notes += [_LEADERS_TIES] if order.is_one_leader else []
    found.notes += _caveats(order, findings)
    program, stages = order.problem.program, order.problem.model.stages
    found.extras = dict(found.extras)
    if program.is_leader.sum() == 1:
        player = int(np.argmax(program.is_leader))
        is_global = all(finding.proof for finding in findings if finding.mover.player == player)
        found.extras["leader"] = {
            "name": order.problem.model.player_name(player),
            "optimum": "global" if is_global else "best_found",
            "ties": "optimistic",
        }
    if not order.is_one_leader:
        names = np.array(order.problem.model.variable_names())
        proofs = [all(f.proof for f in findings if f.mover.stage == k) for k in range(order.last)] + [is_proved]
        found.extras["stages"] = [
            {"stage": number, "variables": names[order.variables(k)].tolist(), "proved": bool(proofs[k])}
            for k, number in enumerate(stages.numbers)
        ]
    if not rivalled:
        return []
    found.notes.append(f"Of the later stages' equilibria, the reported one is followed on the path, and {_FOLLOWED}")
    return [f"after {stages.name(min(rivalled))} the game has other equilibria, which could change the earlier moves"]


def _of_one_leader(order: Order, found: Finding, how: str) -> list[str]:
    verdict = f"global: {found.proof}" if found.proof else f"only the best found, without proof: {found.why_unproved}"
    return [f"The followers are in equilibrium: {how}", f"The optimum of {order.name(found.mover)} is {verdict}"]


def _of_stages(order: Order, findings: list[Finding], how: str) -> list[str]:
    proofs = "; ".join(dict.fromkeys(finding.proof for finding in findings if finding.proof))
    notes = ["This is the path of a subgame-perfect equilibrium", f"In the last stage {how}"]
    if not (searched := [finding for finding in findings if not finding.proof]):
        return notes + [f"No earlier mover can gain: {proofs}"] * bool(findings)
    names = list(dict.fromkeys(order.name(finding.mover) for finding in reversed(searched)))
    listed = ", ".join(sorted(names[:_NAMED])) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")
    notes.append(
        f"Not proved for {listed}, as {searched[-1].why_unproved}: a search, which solved the later stages again "
        "after each move, found none that gains"
    )
    return notes + [_LONE_TIES] * any(order.is_lone(finding.mover) for finding in searched)


def _caveats(order: Order, findings: list[Finding]) -> list[str]:
    notes, model = [], order.problem.model
    if unsolved := [(finding, z) for finding in findings for z in finding.unsolved]:
        finding, z = unsolved[0]
        move = ", ".join(f"{model.variable_name(j)} = {z[j]:.6g}" for j in finding.mover.own[:_NAMED])
        moves = "one trial move" if len(unsolved) == 1 else f"{len(unsolved)} trial moves, such as"
        notes.append(
            f"No equilibrium of the later stages was found after {moves} {move} by {order.name(finding.mover)}, "
            "so a gain there is not ruled out"
        )
    if any(finding.is_shallow and not finding.proof for finding in findings):
        notes.append("After trial moves, some later movers were held only to their first-order conditions")
    return notes
