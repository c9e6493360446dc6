"""The families by name, and what the judge knows of one seeded game before gamec sees it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trust.budgets import Advertising, Plants
from trust.exchange import Exchange
from trust.game import Game
from trust.judge import find_equilibrium, find_false_point
from trust.prices import Ces, Logit
from trust.quantities import Contest, entry, free_entry
from trust.writing import Floats

FAMILIES: dict[str, Callable[[np.random.Generator], Game]] = {
    "entry": entry,
    "plants": Plants,
    "advertising": Advertising,
    "free_entry": free_entry,
    "contest": Contest,
    "logit": Logit,
    "ces": Ces,
    "exchange": Exchange,
}


@dataclass(frozen=True)
class Case:
    game: Game
    equilibrium: Floats | None  # None does not prove that there is none
    false_point: Floats | None


def draw_case(family: str, seed: int) -> Case:
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    game = FAMILIES[family](rng)
    equilibrium = find_equilibrium(game, rng)
    return Case(game, equilibrium, find_false_point(game, equilibrium, rng))
