"""Random expressions, each with its value computed in plain Python, and random damage to models."""

import itertools
import math
import re

SETS = {
    "F": [1, 2, 3],
    "T": [4, 5, 6],
    "P": [3, 1, 2],
    "R": ["a", "b", 7],
    "Q": [7, "a", "b"],
    "A": [(1, 2), (2, 3), (3, 1)],
    "list": [1, 2, 3],
}
BY_LABEL = {"F": "FP", "T": "T", "P": "FP", "R": "RQ", "Q": "RQ", "A": "A"}
TABLES = {
    "x": ("F",), "y": ("R",), "f": ("A",), "z": ("F", "Q"), "w": (),
    "c": ("F",), "d": ("T",), "h": ("P",), "q": ("Q",), "M": ("R", "F"), "N": ("A", "P"), "k": (),
}  # fmt: skip
VALUES = {
    name: {
        key: round(1.2 + math.sin(7 * number + 3 * row), 2)
        for row, key in enumerate(itertools.product(*(SETS[axis] for axis in axes)))
    }
    for number, (name, axes) in enumerate(TABLES.items())
}
POINT = {name: VALUES[name] if TABLES[name] else VALUES[name][()] for name in "xyfzw"}
PARAMS = {name: VALUES[name] if TABLES[name] else VALUES[name][()] for name in "cdhqMNk"}
PRELUDE = """
set F = 1..3  set T = 4..6  set P = {3, 1, 2}  set R = {a, b, 7}  set Q = {7, a, b}  set A = {(1, 2), (2, 3), (3, 1)}
param c[F]  param d[T]  param h[P]  param q[Q]  param M[R, F]  param N[A, P]  param k
player one[i in F] { var x[i], z[i, Q]  maximize x[i] }
player two { var y[R], f[A], w  maximize w }
let mix(s, t) = s * t - s
"""
ENTRYWISE = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "({} * {})": lambda a, b: a * b,
    "({} / (2 + cos({})))": lambda a, b: a / (2 + math.cos(b)),
    "((1 + {}^2)^sin({}))": lambda a, b: (1 + a**2) ** math.sin(b),
    "(-{}^2 / 3 + fixed({}))": lambda a, b: -(a**2) / 3 + b,
    "max({}, abs({}))": lambda a, b: max(a, abs(b)),
    "mix({}, {})": lambda a, b: a * b - a,
}
FOLDS = {"sum": sum, "prod": math.prod, "min": min, "max": max}


def written(label):
    return f'"{label}"' if isinstance(label, str) else str(label)


class Expressions:
    """Each method returns text, and a function from the indices' values and an entry's labels to its value."""

    def __init__(self, random):
        self.random = random

    def any(self, axes, bound, depth):
        forms = [self.entrywise, self.entrywise, self.reduction, self.choice, self.part, self.product, self.leaf]
        forms += [self.comprehension] if axes else [self.fold]
        return self.random.choice(forms if depth > 0 else [self.leaf])(axes, bound, depth - 1)

    def meeting(self, axes, bound, depth):
        """An expression on axes that can meet these, seen on these."""
        others = [self.random.choice([*BY_LABEL[a], "list", {"F": "T", "T": "F"}.get(a, a)]) for a in axes]
        others = others if others.count("list") == 0 or others == ["list"] else list(axes)

        def paired(key):
            for label, own, other in zip(key, axes, others, strict=True):
                yield label if other in BY_LABEL[own] else SETS[other][SETS[own].index(label)]

        if others == ["list"]:
            items = [self.any((), bound, depth - 1) for _ in range(3)]
            return f"[{', '.join(t for t, _ in items)}]", lambda env, key: items[next(paired(key)) - 1][1](env, ())
        text, value = self.any(tuple(others), bound, depth)
        return text, lambda env, key: value(env, tuple(paired(key)))

    def label(self, axis, bound):
        names = [name for name, own in bound.items() if own in BY_LABEL[axis]]
        if not names or self.random.random() < 0.2:
            label = self.random.choice(SETS[axis])
            return written(label), lambda env: label
        name = self.random.choice(names)
        if axis in "FP" and self.random.random() < 0.3:
            return f"4 - {name}", lambda env: 4 - env[name]
        return name, lambda env: env[name]

    def condition(self, bound):
        if not bound:
            return "k > 1", lambda env: PARAMS["k"] > 1
        name = self.random.choice(list(bound))
        text, other = self.label(bound[name], bound)
        options = [
            (f"{name} != {text}", lambda env: env[name] != other(env)),
            (f"{name} == {text}", lambda env: env[name] == other(env)),
        ]
        if bound[name] in "FP":
            options += [
                (f"({name}, {text}) in A", lambda env: (env[name], other(env)) in SETS["A"]),
                (f"not c[{name}] < h[{text}]", lambda env: VALUES["c"][env[name],] >= VALUES["h"][other(env),]),
            ]
        return self.random.choice(options)

    def leaf(self, axes, bound, depth):
        options = [
            (name, kept)
            for name, own in TABLES.items()
            for kept in itertools.combinations(range(len(own)), len(axes))
            if tuple(own[place] for place in kept) == axes
        ]
        if not options:
            return self.comprehension(axes, bound, depth)
        name, kept = self.random.choice(options)
        items = [(":", None) if place in kept else self.label(axis, bound) for place, axis in enumerate(TABLES[name])]

        def value(env, key):
            free = iter(key)
            return VALUES[name][tuple(label(env) if label else next(free) for _, label in items)]

        return (f"{name}[{', '.join(text for text, _ in items)}]" if len(kept) < len(items) else name), value

    def entrywise(self, axes, bound, depth):
        (left, a), (right, b) = self.any(axes, bound, depth), self.meeting(axes, bound, depth)
        if self.random.random() < 0.3:
            right, number = self.any((), bound, depth)
            b = lambda env, key: number(env, ())  # noqa: E731
        form = self.random.choice(list(ENTRYWISE))
        return form.format(left, right), lambda env, key: ENTRYWISE[form](a(env, key), b(env, key))

    def choice(self, axes, bound, depth):
        (test, holds), (then, a) = self.condition(bound), self.any(axes, bound, depth)
        otherwise, b = self.meeting(axes, bound, depth)
        return f"(if {test} then {then} else {otherwise})", lambda env, key: (a if holds(env) else b)(env, key)

    def reduction(self, axes, bound, depth):
        name, axis = self.random.choice("ijl"), self.random.choice("FFPRQAT")
        kind = self.random.choice(["sum", "sum", *FOLDS])
        bound = {**bound, name: axis}
        body, value = self.any(axes, bound, depth)
        test, holds = self.condition(bound) if kind in ("sum", "prod") else ("1 < 2", lambda env: True)

        def total(env, key):
            rows = ({**env, name: label} for label in SETS[axis])
            return FOLDS[kind](value(row, key) for row in rows if holds(row))

        return f"{kind}({body} for {name} in {axis} if {test})", total

    def comprehension(self, axes, bound, depth):
        name = self.random.choice("ijl")
        body, value = self.any(axes[1:], {**bound, name: axes[0]}, depth)
        return f"[{body} for {name} in {axes[0]}]", lambda env, key: value({**env, name: key[0]}, key[1:])

    def fold(self, axes, bound, depth):
        axis, kind = self.random.choice("FPRQAT"), self.random.choice(list(FOLDS))
        text, value = self.any((axis,), bound, depth)
        return f"{kind}({text})", lambda env, key: FOLDS[kind](value(env, (label,)) for label in SETS[axis])

    def part(self, axes, bound, depth):
        if len(axes) == 2:
            text, value = self.any(axes[::-1], bound, depth)
            return f"transpose({text})", lambda env, key: value(env, key[::-1])
        axis = self.random.choice("FPRQAT")
        (text, value), (item, label) = self.any((*axes, axis), bound, depth), self.label(axis, bound)
        return f"({text})[{':, ' * len(axes)}{item}]", lambda env, key: value(env, (*key, label(env)))

    def product(self, axes, bound, depth):
        axis = self.random.choice("FPRQAT")
        left, a = self.any((*axes[:1], axis), bound, depth)
        right, b = self.any((axis, *axes[1:]), bound, depth) if axes[1:] else self.meeting((axis,), bound, depth)
        return (
            f"({left} @ {right})",
            lambda env, key: sum(a(env, (*key[:1], label)) * b(env, (label, *key[1:])) for label in SETS[axis]),
        )


WORDS = """
    ( ) [ ] { } , : ; = == <= >= != + - * / ^ @ .. 0 1 2 -1 0.5 1e308 1e-320 inf "a" [] {} [0,1] 1..0 1..inf (1,2) [:]
    for in if then else and not set param let var player system leader clear shared maximize weight start simplex ball
    sum( min( size( norm( fixed( dual( transpose( read( log( floor( extern
""".split()  # noqa: SIM905


def damaged(text, random):
    """The model with a few words or lines changed, dropped, repeated or swapped."""
    text = re.sub("#.*", "", text)
    words = re.findall(r'\s+|"[^"]*"|\d+\.\d+|\w+|[<>=!]=|\.\.|.', text)
    places = [k for k, word in enumerate(words) if not word.isspace()]
    for _ in range(random.choice([1, 1, 1, 2, 3])):
        at, kind = random.choice(places), random.random()
        alike = [words[k] for k in places if words[k][:1].isalnum() == words[at][:1].isalnum()]
        if kind < 0.45:
            words[at] = random.choice(alike)
        elif kind < 0.75:
            word = random.choice(WORDS)
            words[at] = f"{word}{words[at]})" if len(word) > 1 and word[-1] == "(" else f" {word} "
        elif kind < 0.9:
            words[at] = random.choice(["", f"[{words[at]}]", f"{words[at]}[:]", f"{words[at]} {random.choice(WORDS)} "])
        else:
            lines = "".join(words).split("\n")
            lines[random.randrange(len(lines))] = random.choice(lines)
            return "\n".join(lines)
    return "".join(words)
