"""A finite game from an .nfg file, as the .game model of its mixed strategies."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gamec._records.recipe import Recipe
from gamec.dsl.labels import Label
from gamec.grammar.errors import GameError, Source
from gamec.grammar.nfg import StrategicForm, read_nfg

_MAX_PLAYERS = 24  # with two strategies each, that is 16 million payoffs a player
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,8}")


def mixed_extension(recipe: Recipe) -> Recipe:
    """The names and the payoffs go in as params, so the only text of the file in the model is its escaped title."""
    form = read_nfg(recipe.source)
    counts = [len(names) for names in form.strategies]
    if len(counts) > _MAX_PLAYERS:
        raise GameError(f"a finite game may have {_MAX_PLAYERS} players, not {len(counts)}", file=recipe.source.name)
    tables = np.reshape(form.payoffs, (len(counts), *counts), order="F")
    params: dict[str, object] = {"players": _labels(form.players)}
    for k, (names, table) in enumerate(zip(form.strategies, tables, strict=True), start=1):
        params |= {f"strategies{k}": _labels(names), f"u{k}": table}
    source = Source(recipe.source.name, _model(form, counts))
    return replace(recipe, source=source, params={**params, **recipe.params})


def _labels(names: Sequence[str]) -> list[Label]:
    """An empty name gives way to its position, and a name that is repeated is followed by it."""
    texts = [name or str(position) for position, name in enumerate(names, start=1)]
    while len(counts := Counter(texts)) < len(texts):
        texts = [f"{text} #{k}" if counts[text] > 1 else text for k, text in enumerate(texts, start=1)]
    return [int(text) if _INTEGER.fullmatch(text) else text for text in texts]


def _model(form: StrategicForm, counts: Sequence[int]) -> str:
    title = re.sub(r'["\\]', r"\\\g<0>", " ".join(form.title.split()))
    everyone = range(1, len(counts) + 1)
    lines = [f'game "{title}"' if title else "", "param players"]
    for k, count in zip(everyone, counts, strict=True):
        lines += [
            f"param strategies{k}",
            f"set P{k} = {{players[{k}]}}",
            f"set S{k} = {{strategies{k}[n] for n in 1..{count}}}",
            f"set Moves{k} = {{(i, s) for i in P{k}, s in S{k}}}",
            f"param u{k}[{', '.join(f'S{j}' for j in everyone)}]",
            f"player player{k}[i in P{k}] {{ var p[Moves{k}] in simplex  maximize {_expectation(k, everyone)} }}",
        ]
    return "\n".join(lines)


def _expectation(player: int, everyone: Sequence[int]) -> str:
    """One sum inside another, with the player's own outermost, so that each contraction is computed once."""
    text = f"u{player}[{', '.join(f's{k}' for k in everyone)}]"
    for k in sorted(everyone, key=lambda k: k == player):
        text = f"sum(p[{'i' if k == player else f'players[{k}]'}, s{k}] * {text} for s{k} in S{k})"
    return text
