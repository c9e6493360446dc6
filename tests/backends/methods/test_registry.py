"""The table of methods: what it refuses, and what it takes to add a method or a feature."""

import sys

import pytest
from helpers import example

import gamec
from gamec.backends import methods
from gamec.backends.methods import registry

PLAIN = "player a { var x in [0, 5]  minimize (x - 1)^2 + x * y / 2 }  player b { var y in [0, 5]  minimize (y - 2)^2 }"
GRADIENT_PLAY = """
from gamec.backends.core.assessment import Assessment
from gamec.backends.core.run import Iterate

SUMMARY, OPTIONS, MAX_ITER = "projected gradient steps", {}, 100

def assess(problem):
    return Assessment(True, False, "its step is a guess")

def iterate(run):
    x = run.start
    while True:
        before, x = x, run.problem.project(x - run.problem.field(x) / 3)
        yield Iterate(x, check=abs(x - before).max() < 1e-12)
"""


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (PLAIN, []),
        ("leader l { var z in [0, 1]  maximize z * x }" + PLAIN, ["leader"]),
        ("system { var x  subject to x <= 1 }", ["system", "shared"]),
        ("player p { var x  minimize abs(x)  subject to x <= 1 + t for t in [0, 1] }", ["semi-infinite", "kinks"]),
        ("extern f  player p { var x in [0, 1]  minimize f(x) }", ["black-box"]),
        (
            "extern f  player p { var x  minimize x^2  subject to x <= f(t) for t in [0, 1] }",
            ["semi-infinite", "black-box"],
        ),
    ],
)
def test_features_are_detected(text, expected):
    game = gamec.loads(text, externs={"f": abs} if "extern" in text else None)
    assert registry.features(game._problem) == expected


def test_rows_name_only_known_features():
    assert set().union(*(row.takes for row in registry.METHODS.values())) == set(registry.FEATURES)


@pytest.mark.parametrize("method", registry.METHODS)
def test_a_new_feature_is_refused_by_every_method(monkeypatch, method):
    game = gamec.loads(PLAIN)
    assert registry.assess(method, game._problem).applies
    monkeypatch.setitem(registry.FEATURES, "pair", registry.Feature(lambda p: p.players == 2, "it takes no pairs"))
    with pytest.raises(gamec.GameError, match=f"{method} cannot take this model: it takes no pairs. No method can"):
        game.solve(method)


def test_a_new_method_is_one_file_and_one_row(monkeypatch, tmp_path):
    (tmp_path / "gradient_play.py").write_text(GRADIENT_PLAY, encoding="utf-8")
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    monkeypatch.setitem(registry.METHODS, "play", registry.Row("gradient_play", set()))
    result = gamec.loads(PLAIN).solve("play")
    del sys.modules["gamec.backends.methods.gradient_play"]
    assert (result.status, result.method) == ("equilibrium", "play")
    assert [result["x"], result["y"]] == pytest.approx([0.5, 2])
    assert gamec.loads(PLAIN).check().methods["play"]["reason"] == "its step is a guess"
    with pytest.raises(gamec.GameError, match="play cannot take this model.*shared"):
        gamec.load(example("harker")).solve("play")
