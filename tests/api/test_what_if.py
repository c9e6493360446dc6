import json

import pytest
from helpers import example, run_cli

import gamec


def test_fix_freezes_a_variable_and_the_others_answer(capsys):
    status, out, _ = run_cli(capsys, "solve", example("market"), "--fix", "q[1]=10", "--sensitivity", "--json")
    result = json.loads(out)
    assert (status, result["certificate"]) == (0, "proved")
    assert list(result["variables"].values()) == pytest.approx([10, 85 / 3, 70 / 3])
    assert list(result["sensitivity"]["a"].values()) == pytest.approx([0, 1 / 6, 1 / 6])


def test_fix_leaves_the_game_alone_and_survives_new_params():
    game = gamec.load(example("market"))
    fixed = game.fix({"q[2]": 0}).fix({"q[3]": 40})
    assert fixed.with_params(a=130).solve()["q"] == pytest.approx([10, 0, 40])
    assert game.solve()["q"] == pytest.approx([20, 25, 20])
    assert game.verify(fixed.solve()).status == "not_equilibrium"


def test_fix_inside_a_simplex():
    game = gamec.loads("player p { var x[1..3] in simplex  minimize sum(x^2) }")
    assert game.fix({"x[1]": 0.8}).solve()["x"] == pytest.approx([0.8, 0.1, 0.1])
    assert game.fix({"x[1]": 0.8, "x[2]": 0.8}).solve().certificate is None


@pytest.mark.parametrize(
    ("text", "words"), [("q[1]=25", "bounds are [0, 20]"), ("p=1", "no variable 'p'"), ("q[1]", "NAME=VALUE")]
)
def test_a_bad_fix_is_refused(capsys, text, words):
    status, _, err = run_cli(capsys, "solve", example("market"), "--fix", text)
    assert status == 2 and words in err


def test_best_responses_in_the_market():
    game = gamec.load(example("market"))
    assert game.best_response("firm[2]", {"q[1]": 10, "q[3]": 30}) == pytest.approx({"q[2]": 25})
    assert game.best_response("firm[1]", {"q": [0, 0, 0]}) == {"q[1]": 20}
    assert game.best_response("firm[3]", game.solve()) == pytest.approx({"q[3]": 20})


@pytest.mark.parametrize(("rival", "own", "best"), [(2, None, 10), (7, 10, 23 / 3), (5.5, 10, 9.5), (12, 0, 1)])
def test_a_shared_constraint_limits_the_response(rival, own, best):
    assert gamec.load(example("harker")).best_response("first", {"y": rival, "x": own})["x"] == pytest.approx(best)


@pytest.mark.parametrize(
    ("player", "point", "best"),
    [
        ("var x in [0, 1]  maximize (x - y)^2", {"y": 0.4, "x": 0.1}, {"x": 1}),  # not the nearest peak
        ("var x in [-9, 9]  minimize (x^2 - 4)^2 + (x - 2 * y)^2", {"y": -1, "x": 2}, {"x": -2}),
        ("var x[1..3] in simplex  maximize [1, 3 * y, 2] @ x", {"y": 1}, {"x[1]": 0, "x[2]": 1, "x[3]": 0}),
        ("var x, z  minimize x^2 + z^2  subject to x + z == 4 * y", {"y": 1}, {"x": 2, "z": 2}),
        ("var x  minimize abs(x - y) + x^2 / 10", {"y": 1}, {"x": 1}),
        ("var x  minimize (x - 1e9 * y)^2", {"y": 1}, {"x": 1e9}),
        ("var x >= 0  maximize fixed(9 - x - y) * x - x^2", {"y": 1, "x": 2}, {"x": 3}),
        ("var x  maximize x  subject to x * t * (1 - t) <= y for t in [0, 1]", {"y": 1}, {"x": 4}),
    ],
)
def test_best_responses_of_other_kinds(player, point, best):
    game = gamec.loads(f"player p {{ {player} }} player r {{ var y in [-1, 1]  minimize y^2 }}")
    assert game.best_response("p", point) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(("name", "player"), [("matrix_game", "row"), ("kojima_shindo", "ncp")])
def test_an_indifferent_player_keeps_its_strategy(name, player):
    game = gamec.load(example(name))
    result = game.solve()
    found = game.best_response(player, result)
    assert found == pytest.approx({name: result.variables[name] for name in found}, abs=1e-14)


def test_a_black_box_responds():
    text = "extern f player p { var x in [0, 9]  minimize f(x, y) } player r { var y in [0, 9]  minimize y }"
    game = gamec.loads(text, externs={"f": lambda x, y: (x - 2 * y) ** 2})
    assert game.best_response("p", {"y": 2})["x"] == pytest.approx(4, abs=1e-3)


def test_followers_respond_to_the_point_and_a_leader_foresees_them():
    game = gamec.load(example("stackelberg"))
    assert game.best_response("follower[1]", {"lead": 2, "q[2]": 4}) == pytest.approx({"q[1]": 3})
    assert game.best_response("incumbent", {}) == pytest.approx({"lead": 6})


@pytest.mark.parametrize(
    ("player", "name", "point", "words"),
    [
        ("var x  minimize x^2", "q", {"y": 1}, "no player 'q'"),
        ("var x  minimize (x - y)^2", "p", {"x": 1}, "no value for y"),
        ("var x >= 0  maximize x * y", "p", {"y": 1}, "no best response"),
        ("var x >= 1  maximize log(x) * y", "p", {"y": 1}, "no best response"),
        ("var x in [0, 1]  minimize x  subject to x >= 2 * y", "p", {"y": 1}, "feasible"),
        ("var x  minimize (x - dual(c))^2  subject to c: x <= y", "p", {"y": 1}, "must give it"),
    ],
)
def test_where_there_is_no_best_response(player, name, point, words):
    game = gamec.loads(f"player p {{ {player} }} player r {{ var y in [-1, 1]  minimize y^2 }}")
    with pytest.raises(gamec.GameError, match=words):
        game.best_response(name, point)
