"""Rebuilds a game in a worker, once, and makes sure that it is the same game."""

from __future__ import annotations

import base64
import hashlib
import threading
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._loading.externs import load_externs
from gamec.dsl.labels import decode, is_text
from gamec.grammar.errors import GameError

_built: dict[str, CompiledGame] = {}
_one_at_a_time = threading.Lock()  # a game's caches are not made for a Dask worker's threads


def fingerprint(game: CompiledGame, externs: str | None, *settings: object, ignoring: Collection[str] = ()) -> str:
    """Ten letters and digits that change with the model, its data, its black boxes' file and these settings."""
    recipe, data = game.recipe, game.problem.binding.data
    given = sorted((name, value) for name, value in recipe.params.items() if name not in ignoring)
    digest = hashlib.sha256(repr((recipe.source.text, given, sorted(recipe.fixed.items()), settings)).encode())
    digest.update(Path(externs).read_bytes() if externs else b"")
    for name, table in sorted(game.problem.model.params.items()):
        if table.data is not None and name not in ignoring:
            for values in (data.values(table), *table.layout.columns):
                # A label's code differs from one process to the next.
                labels = list(map(decode, values.tolist())) if is_text(values).any() else None
                digest.update(repr(labels).encode() if labels else np.asarray(values, dtype="<f8").tobytes())
    return "g" + base64.b32encode(digest.digest()).decode().lower()[:9]  # a letter first, or it may read as a number


class RemoteGame:
    """Small enough to travel with every task: workers read the data files and the externs file themselves."""

    def __init__(self, game: CompiledGame, externs: str | None) -> None:
        self._recipe = replace(game.recipe, externs={})
        self._externs = str(Path(externs).resolve()) if externs else None
        self._fingerprint = fingerprint(game, self._externs)
        self._key = uuid.uuid4().hex

    @contextmanager
    def opened(self) -> Iterator[CompiledGame]:
        with _one_at_a_time:
            if self._key not in _built:
                _built.clear()
                _built[self._key] = self._build()
            yield _built[self._key]

    def _build(self) -> CompiledGame:
        recipe = self._recipe
        try:
            if self._externs:
                recipe = replace(recipe, externs=load_externs(self._externs))
            game = CompiledGame(recipe)
        except GameError as error:
            raise GameError(f"a worker cannot load the model; it needs its files at the same paths\n{error}") from None
        if fingerprint(game, self._externs) != self._fingerprint:
            raise GameError("a worker's data files or externs file differ from those that were read here")
        return game
