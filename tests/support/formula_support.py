"""Judges a derivation by its printed text alone, which is read back as .game lets, and by the numeric solver."""

import re

import numpy as np
from helpers import compiled

import gamec

_CONDITION = re.compile(r"(.*?) (>=|<=|==|!=|>|<) (.*?)( for \w+ in [^()]*(?:\([^()]*\)[^()]*)*)?")
_ONLY_SUFFICIENT = ("a global optimum", "the reactions of", "the set has", "it decides")
_SECTIONS = ("variables", "payoffs", "multipliers", "values")


def _lets(text, formulas, params):
    """Their values, or None if one has none."""
    added = "".join(f"\nlet read_back_{k} = {formula}" for k, formula in enumerate(formulas))
    try:
        problem = compiled(text + added, **params).problem
    except gamec.GameError:
        return None
    tables = [table for table in problem.model.values if table.name.startswith("read_back_")]
    return [problem.binding.data.values(table).item() for table in tables]


def _for_entry(pattern, label, formula):
    """The formula of q[i,north] at q[2,north], or None if that is not one of its entries."""
    (name, _, own), (other, _, given) = pattern.rstrip("]").partition("["), label.rstrip("]").partition("[")
    differing = [(a, b) for a, b in zip(own.split(","), given.split(","), strict=False) if a != b]
    if name != other or len(differing) > 1 or any(not re.fullmatch("[a-z]", index) for index, _ in differing):
        return None
    for index, member in differing:
        formula = f"sum({formula} for {index} in {{{member if member.lstrip('-').isdigit() else repr(member)}}})"
    return formula


def evaluated(text, formulas, labels, params):
    """By label, for those that some formula covers."""
    pairs = {
        label: f for label in labels for key, formula in formulas.items() if (f := _for_entry(key, label, formula))
    }
    values = _lets(text, pairs.values(), params)
    return None if values is None else dict(zip(pairs, values, strict=True))


def broken(text, conditions, params):
    """The conditions that fail; all of them, if one has no value or the params break an assumption."""
    parts = [_CONDITION.fullmatch(condition).groups() for condition in conditions]
    gaps = []
    for left, relation, right, members in parts:
        gap = f"({right}) - ({left})" if "<" in relation else f"({left}) - ({right})"
        gap = f"abs({gap})" if relation in ("==", "!=") else gap
        gaps.append(f"min({gap}{members})" if members else gap)
    if (values := _lets(text, gaps, params)) is None:
        return list(conditions)
    holds = [
        v == 0 if p[1] == "==" else v >= 0 if p[1] in ("<=", ">=") else v > 0
        for p, v in zip(parts, values, strict=True)
    ]
    return [condition for condition, is_met in zip(conditions, holds, strict=True) if not is_met]


class Judge:
    def __init__(self, text, centre=None, seed=0):
        """`centre` has values that meet the conditions, for the params that the model leaves open."""
        self.text, self.random = text, np.random.default_rng(seed)
        self.found = gamec.loads(text).derive()
        assert self.found.status == "derived", self.found.message
        problem = compiled(text, **centre or {}).problem
        used = {name.name for name in self.found._record.form.game.params}
        tables = [table for table in problem.model.params.values() if table.name in used]
        self.sizes = {table.name for table in tables} & problem.model.structural
        self.centre = {t.name: problem.binding.data.values(t).reshape(t.layout.shape) for t in tables}
        self.limits = [*self.found.conditions, *self.found.assumed]

    def draw(self, spread):
        sizes = (
            {}
            if any(map(np.ndim, self.centre.values()))
            else dict.fromkeys(self.sizes, int(self.random.integers(1, 7)))
        )
        moved = {name: v * np.exp(spread * self.random.standard_normal(v.shape)) for name, v in self.centre.items()}
        return moved | {name: self.centre[name] for name in self.sizes} | sizes

    def inside(self, count, spread=0.4):
        draws = (self.draw(spread) for _ in range(200))
        meeting = (params for params in draws if not broken(self.text, self.limits, params))
        return [next(meeting) for _ in range(count)]

    def solved(self, params):
        result = gamec.loads(self.text, params).solve()
        assert result.certificate, (params, result.message)
        return result

    def agrees_with_solve(self, params):
        result = self.solved(params)
        for section in _SECTIONS:
            numbers = getattr(result, section)
            predicted = evaluated(self.text, getattr(self.found, section), numbers, params)
            assert predicted.keys() == numbers.keys()
            assert np.allclose([*predicted.values()], [*numbers.values()], 1e-5, 1e-7), (params, predicted, numbers)

    def has_true_statics(self, params):
        """By central differences of numeric solutions."""
        for name in self.found.statics.keys() - self.sizes:
            step = 1e-4 * abs(params[name])
            low, high = (self.solved(params | {name: params[name] + sign * step}) for sign in (-1, 1))
            for section in ("variables", "payoffs", "values"):
                slopes = {k: (v - getattr(low, section)[k]) / (2 * step) for k, v in getattr(high, section).items()}
                own = {
                    key: found for key, found in self.found.statics[name].items() if key in getattr(self.found, section)
                }
                predicted = evaluated(
                    self.text, {key: found["derivative"] for key, found in own.items()}, slopes, params
                )
                for label, slope in predicted.items():
                    noise = 1e-4 * (abs(slope) + (abs(getattr(high, section)[label]) + 1e-3) / abs(params[name]))
                    assert abs(slopes[label] - slope) <= noise, (name, label, params, slopes[label], slope)
                    (sign,) = (found["sign"] for key, found in own.items() if _for_entry(key, label, "0"))
                    assert sign in (None, "0+-"[int(np.sign(slope))]), (name, label, params)

    def just_outside(self, count):
        """Points a little past one condition that is claimed to be needed. The assumptions need not hold there."""
        plain = re.sub(r"(?m)^assume .*$", "", self.text)
        needed = [c.formula.text for c in self.found._record.conditions if not c.reason.startswith(_ONLY_SUFFICIENT)]
        names, points = sorted(self.centre.keys() - self.sizes), []
        for _ in range(12 * count):
            name = names[self.random.integers(len(names))]
            near = self.centre[name]
            far = near * self.random.choice([-3, -0.3, 0.05, 4, 30], near.shape)
            if len(points) == count or not broken(plain, self.found.conditions, self.centre | {name: far}):
                continue
            for _ in range(6):
                middle = 0.47 * near + 0.53 * far
                is_out = broken(plain, self.found.conditions, self.centre | {name: middle})
                near, far = (near, middle) if is_out else (middle, far)
            params = self.centre | {name: 2 * far - near}
            points += [params] * bool(set(broken(plain, self.found.conditions, params)).intersection(needed))
        return plain, points

    def fails(self, plain, params):
        try:
            game = gamec.loads(plain, params)
        except gamec.GameError:
            return True
        model = game._problem.model
        point = evaluated(plain, self.found.variables, model.variable_names(), params)
        if point is None:
            return True
        duals = [label for constraint in model.constraints for label in constraint.dual.names()]
        multipliers = evaluated(plain, self.found.multipliers, duals, params)
        if multipliers is None or min(multipliers.values(), default=0) < 0:
            return True
        return game.verify(point | {"multipliers": multipliers}).certificate is None
