"""Where the formulas hold, in as few and as short conditions as can be proved to say the same."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import sympy

from gamec.compiler.closed_form.atoms import (
    ZERO,
    Expr,
    Name,
    NoClosedForm,
    Power,
    atoms,
    is_log,
    leaves,
    names,
    order,
    size,
)
from gamec.compiler.closed_form.game import Condition, Relation, ScalarGame
from gamec.compiler.closed_form.points import Cloud, Values
from gamec.compiler.closed_form.polynomials import Ring, coefficients, factored, normal
from gamec.compiler.closed_form.signs import Prover, exponentiated

_DENOMINATOR = "a denominator"
_FAR = 1e9  # times a value, across 0: an assumption that fails there already bounds that side


def holds(condition: Condition, point: Values) -> bool:
    signs = point.signs(condition.expr)
    relation = condition.relation
    return bool((signs > 0 if relation == ">" else signs >= 0 if relation == ">=" else abs(signs) > 0).all())


def domain_of(expr: Expr) -> Iterator[Condition]:
    """Where it has a value."""
    inner = [part for atom in sorted(atoms(expr), key=order) if not isinstance(atom, Name) for part in atom.args[1:]]
    for part in (expr, *inner):
        poles = (factor for factor, count in factored(part).factors if count < 0 and not isinstance(factor, Power))
        yield from (Condition(factor, "!=", _DENOMINATOR) for factor in poles)
    for atom in sorted(atoms(expr), key=order):
        if isinstance(atom, Power) or is_log(atom):
            base = atom.radix if isinstance(atom, Power) else atom.args[1]
            yield Condition(base, ">", "the base of a power" if isinstance(atom, Power) else "the argument of log")


def _split(condition: Condition, point: Values) -> Iterator[Condition]:
    """Each factor keeps the sign that it has at the point: where one changes, so does the product."""
    number, factors = factored(condition.expr)
    if number == 0 or not names(condition.expr):
        if not holds(condition, point):
            raise NoClosedForm(f"{condition.reason} can never be met")
        return
    direction, loose = (1 if number > 0 else -1), list[tuple[Expr, Relation]]()
    for factor, count in (pair for pair in factors if not isinstance(pair[0], Power)):
        relation: Relation = ">" if count < 0 else condition.relation
        reason = _DENOMINATOR if count < 0 else condition.reason
        if condition.relation == "!=" or count % 2 == 0:
            yield from [Condition(factor, "!=", reason)] * (relation != ">=" and bool(names(factor)))
        elif sign := point.sign(factor):
            direction *= sign
            yield from [Condition(sign * factor, relation, reason)] * bool(names(factor))
        else:
            loose.append((factor, relation))
            yield from [Condition(factor, "!=", reason)] * (count < 0)
    if loose:
        yield condition._replace(expr=direction * sympy.Mul(*(factor for factor, _ in loose)))


def _merged(conditions: Iterable[Condition]) -> list[Condition]:
    """One for each factor, with the first reason that is more than a denominator."""
    merged: dict[Expr, Condition] = {}
    for condition in sorted(conditions, key=lambda found: (found.relation == "!=", found.reason == _DENOMINATOR)):
        key = next((expr for expr in (condition.expr, -condition.expr) if expr in merged), None)
        if key is None or (key != condition.expr and condition.relation != "!="):
            merged[condition.expr] = condition
        elif merged[key].relation != condition.relation:
            merged[key] = merged[key]._replace(relation=">")
    return list(merged.values())


def _without_functions(condition: Condition, others: Prover) -> Condition | None:
    """log(a) > log(b) is a > b. So is sqrt(a) > sqrt(b), and sqrt(a) > b is a > b^2 where b is not negative."""
    if (product := exponentiated(condition.expr)) is not None:
        return condition._replace(expr=product - 1)
    ring = Ring([condition.expr])
    top, bottom = ring.fraction(condition.expr)
    roots = [root for root in ring.atoms if isinstance(root, Power) and root in leaves(condition.expr)]
    if len(roots) != 1 or ring.roots.get(roots[0]) != 2 or not bottom.is_one() or isinstance(roots[0].radix, Name):
        return None
    rest, lead, *_ = *map(ring.expr, coefficients(top, ring.atoms.index(roots[0]))), ZERO
    for sign in (1, -1):
        if all(others.shows(Condition(part, ">=")) is not None for part in (sign * lead, -sign * rest)):
            return condition._replace(expr=sign * (lead**2 * roots[0].radix - rest**2))
    return None


def simplified(conditions: Iterable[Condition], cloud: Cloud) -> list[Condition]:
    """The region around the cloud's centre, which meets them all."""
    kept = _merged(part for condition in conditions for part in _split(condition, cloud.centre))
    for condition in kept:
        others = [other for other in kept if other is not condition]
        if (plainer := _without_functions(condition, Prover(others, cloud))) is not None:
            return simplified([*others, plainer], cloud)
    for condition in sorted(kept, key=lambda condition: -size(condition.expr)):
        others = [other for other in kept if other is not condition]
        if Prover(others, cloud).shows(condition) is not None:
            kept = others
    return sorted(kept, key=lambda condition: (condition.relation == "!=", len(atoms(condition.expr)) == 1))


def sizes_needed(game: ScalarGame, stated: Sequence[Condition]) -> list[Condition]:
    """A model has some variable, so its only family is not empty. Another might be."""
    return [
        Condition(normal(group.size - 1), ">=", "the set has a member")
        for group in game.groups
        if names(group.size) and not all(variable.label.group is group for variable in game.variables)
        if not any(c.relation != "!=" and (c.expr - group.size).is_negative for c in stated)
    ]


def signs_of_values(game: ScalarGame, facts: Sequence[Condition], cloud: Cloud, unvalued: set[str]) -> list[Condition]:
    """For each param that has a value, and whose sign the assumptions neither decide nor leave open on purpose."""
    prover, found = Prover(facts, cloud), []
    for name in sorted(game.params, key=order):
        sign = None if name.name in unvalued or name in cloud.sizes else cloud.centre.sign(name)
        if sign and not prover.sign(name):
            beyond = cloud.centre.with_entries({name: -_FAR * cloud.centre(name)})
            if all(holds(fact, beyond) for fact in facts if atoms(fact.expr) == {name}):
                found.append(Condition(sign * name, ">" if cloud.centre(name).all() else ">=", "its value"))
    return found
