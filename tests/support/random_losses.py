"""Random formulas, each as model text and as a NumPy function that shares no code with gamec."""

import numpy as np

FUNCTIONS = {
    "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
}  # fmt: skip
OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
EXPONENTS = [-2, -1, -0.5, 0.25, 0.5, 0.75, 1.5, 2, 2, 3, 4]
BOUNDS = [(0, 1), (0, 2), (0.5, 2), (-1, 1), (1, 3), (-2, 0), (0, np.inf), (0.25, 0.75), (1, np.inf), (-3, -1)]


def defined(function):
    """Division by zero and overflow leave no value."""

    def checked(point):
        value = function(point)
        return np.where(np.isfinite(value), value, np.nan)

    return checked


def formula(random, names, depth):
    kind = random.choice(["name", "number"], p=[0.8, 0.2]) if depth == 0 else random.choice(
        ["name", "operator", "function", "power", "extreme"], p=[0.1, 0.5, 0.17, 0.18, 0.05])  # fmt: skip
    if kind == "name":
        name = random.choice(names)
        return name, lambda point: point[name]
    if kind == "number":
        number = random.choice([0.5, 1, 2, 3])
        return str(number), lambda point: number + 0 * point[names[0]]
    left, f = formula(random, names, depth - 1)
    if kind == "function":
        name = random.choice([*FUNCTIONS, "exp", "log", "sqrt", "log"])
        return f"{name}({left})", defined(lambda point: FUNCTIONS[name](f(point)))
    if kind == "power":
        exponent = random.choice(EXPONENTS)
        # A param as the exponent takes another way through the prover than a written number.
        text = f"power[{EXPONENTS.index(exponent) + 1}]" if random.random() < 0.4 else f"({exponent:g})"
        return f"({left})^{text}", defined(lambda point: f(point) ** exponent)
    right, h = formula(random, names, int(random.integers(depth)))
    if kind == "extreme":
        name, fold = [("max", np.maximum), ("min", np.minimum)][random.integers(2)]
        return f"{name}({left}, {right})", lambda point: fold(f(point), h(point))
    symbol = random.choice([*OPERATORS, "+", "*"])
    return f"({left} {symbol} {right})", defined(lambda point: OPERATORS[symbol](f(point), h(point)))


class Case:
    """One player's formula in x, perhaps y, and a rival's r. `sign` is 1 if it minimises."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.own = ["x", "y"][: random.integers(1, 3)]
        self.bounds = {name: BOUNDS[random.integers(len(BOUNDS))] for name in (*self.own, "r")}
        self.text, self.function = formula(random, [*self.own, *self.own, "r"], int(random.integers(2, 5)))

    def model(self, sign):
        declared = {name: f"var {name} in [{low}, {high}]" for name, (low, high) in self.bounds.items()}
        own = " ".join(declared[name] for name in self.own)
        return f"""param power[1..{len(EXPONENTS)}] = {EXPONENTS}
            player p {{ {own}  {"minimize" if sign > 0 else "maximize"} {self.text} }}
            player rival {{ {declared["r"]}  minimize r }}"""

    def value(self, point):
        with np.errstate(all="ignore"):
            return self.function(point)

    def sample(self, name, count):
        low, high = self.bounds[name]
        share = np.clip(self.random.uniform(-0.05, 1.05, count), 0, 1)
        return low + share * (high - low if np.isfinite(high) else 10 ** self.random.uniform(-1, 1.5, count))

    def worst_bend(self, sign, count=6000):
        """The most that a point of a segment lies on the wrong side of its chord, less rounding."""
        a = {name: self.sample(name, count) for name in self.bounds}
        length, share = self.random.choice([1, 1, 0.1, 0.01], count), self.random.uniform(size=count)
        b = {name: v + (name != "r") * length * (self.sample(name, count) - v) for name, v in a.items()}
        left, middle, right = (self.value({n: a[n] + t * (b[n] - a[n]) for n in a}) for t in (0, share, 1))
        with np.errstate(all="ignore"):
            excess = sign * (middle - (1 - share) * left - share * right)
            return np.nan_to_num(excess / (1 + np.abs(left) + np.abs(middle) + np.abs(right))).max()


def _call(text):
    names = {**FUNCTIONS, "max": np.maximum, "min": np.minimum, "power": [None, *EXPONENTS]}
    code = compile(text.replace("^", "**"), "formula", "eval")
    return defined(lambda point: eval(code, names, point))


class ShapedCase(Case):
    """Products, ratios, shares and queues, near those that have one peak, perhaps under a row. `row` is <= 0."""

    def __init__(self, seed):
        super().__init__(seed)

        def pick(*items):
            return items[self.random.integers(len(items))]

        def line():
            return pick(
                pick(*self.own), f"({pick(*self.own)} - {pick(0.5, 1, 'r')})",
                f"({pick(1, 2, 'r')} - {pick(*self.own)})", f"({pick(0, 1, 'r')} + {' + '.join(self.own)})",
            )  # fmt: skip

        def factor():
            v, power = pick(*self.own), pick(-3, -2, -1.5, -1, -0.5, 0.5, 1.5, 2, 3)
            return pick(
                line(), line(), f"{line()}^({power})", f"{line()}^({power})", f"exp({pick(-2, -1, 1)} * {line()})",
                f"exp({pick(-1, 1)} * {line()}^2)", f"({pick(1, 'r')} + exp(-{v}))^({power})",
                f"({pick(1, 'r')} + {v}^({pick(-2, -0.5, 0.5, 2)}))^({pick(-1, -1, power)})",
                f"min({line()}, {line()})", pick("r", "(r - 1)", "(-2)"),
                f"({formula(self.random, [*self.own, 'r'], 1)[0]})",
            )  # fmt: skip

        slack, total = f"({pick(2, 3.1)} - {' - '.join(self.own)} - r)", f"(x + {pick('r', 'r', '1', '-0.5')})"
        text = " * ".join(factor() for _ in range(pick(1, 2, 2, 2, 3)))
        whole = pick("log(1 + T)", "log(0.5 + T)", "sqrt(T)", "(exp(sinh(T)) - 1)", "exp(T)", "sin(T)", "tanh(T)",
                     "sqrt(T - 1)", "(cosh(T) - 2)", "log(1 + T + x)", "(T - 1)^4").replace("T", total)  # fmt: skip
        queue = pick(f"{line()} / {slack}", f"{line()} / {slack}^2", f"{line()} * log({slack})", f"1 / {slack}")
        self.text = pick(
            text, text, text, f"{text} + r", f"{pick('tanh', 'log', 'exp', 'sqrt')}({text} + {pick(0, 1)})",
            f"({text})^({pick(-1, 0.5, 2, 3)})", f"x * {whole} / {total} + x", f"{queue} - x",
        )  # fmt: skip
        row = pick(f"-{slack}", f"{pick(0.5, -0.5)} - {slack}", f"-{line()}", line(), slack)
        self.row = f"-{slack}" if slack in self.text and self.random.random() < 0.6 else pick(row, None)
        self.is_shared = self.random.random() < 0.5
        self.function, self.excess = _call(self.text), _call(self.row or "0 * x")

    def model(self, sign):
        text = super().model(sign)
        if self.row and self.is_shared:
            return f"{text}\nshared row: {self.row} <= 0"
        return text.replace(" }\n", f"  subject to {self.row} <= 0 }}\n", 1) if self.row else text

    def value(self, point):
        with np.errstate(all="ignore"):
            return np.where(self.excess(point) <= 0, self.function(point), np.nan)

    def feasible_points(self, count):
        points = {name: self.sample(name, 50) for name in self.bounds}
        return [
            {name: v[k] for name, v in points.items()} for k in np.flatnonzero(np.isfinite(self.value(points)))[:count]
        ]

    def better_moves(self, sign, at, count=4000):
        """Steps to feasible points that are visibly better, and the most that the loss rises on the way to any."""
        steps = {name: (name != "r") * (self.sample(name, count) - at[name]) for name in self.bounds}
        here = sign * self.value(at)
        along = [sign * self.value({n: at[n] + t * steps[n] for n in at}) for t in (1, 0.7, 0.3, 0.03, 1e-3)]
        is_better = along[0] < here - 1e-9 * (1 + abs(here))
        rise = np.nan_to_num(np.array(along)[:, is_better] - here).max(initial=0.0) / (1 + abs(here))
        return np.array([steps[name][is_better] for name in self.own]), rise
