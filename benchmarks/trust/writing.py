"""Draws numbers and units, and writes them as .game text. A written value is the natural one times its unit."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Shape = int | tuple[int, ...]

SMALLEST_UNIT, LARGEST_UNIT = -6, 9  # powers of ten
UNIT_FOR_EACH_ENTRY = 0.3  # how often the entries of one variable differ in their units


def draw(rng: np.random.Generator, low: float, high: float, shape: Shape = ()) -> Floats:
    """Log-uniform numbers with three digits, as a user would type them."""
    values = np.exp(rng.uniform(np.log(low), np.log(high), shape))
    return np.vectorize(lambda value: float(f"{value:.3g}"))(values)


def units(rng: np.random.Generator, shape: Shape = ()) -> Floats:
    return 10.0 ** rng.integers(SMALLEST_UNIT, LARGEST_UNIT + 1, shape)


def variable_units(rng: np.random.Generator, shape: Shape) -> Floats:
    return units(rng, shape) if rng.random() < UNIT_FOR_EACH_ENTRY else np.full(shape, units(rng))


def literal(values: ArrayLike) -> str:
    array = np.asarray(values)
    return f"[{', '.join(map(literal, array))}]" if array.ndim else f"{float(array):.15g}"


def sets(**sizes: int) -> list[str]:
    return [f"set {name} = 1..{size}" for name, size in sizes.items()]


def param(head: str, values: ArrayLike) -> str:
    array = np.asarray(values)
    return f"param {head} = {literal(array.flat[0] if np.all(array == array.flat[0]) else array)}"


def player(*statements: str) -> str:
    return "player firm[i in F] {\n" + "".join(f"    {statement}\n" for statement in statements) + "}"


def labels(name: str, *shape: int) -> list[str]:
    return [f"{name}[{','.join(str(k + 1) for k in index)}]" for index in np.ndindex(shape)]
