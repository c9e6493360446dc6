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
