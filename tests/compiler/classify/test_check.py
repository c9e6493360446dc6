import json

import numpy as np
import pytest
from helpers import EXAMPLES, example, run_cli

import gamec

CHERNOV = [
    *(f"chernov_test{k}" for k in range(1, 6)),
    *("advertising", "emissions", "exploration", "market", "water_treatment", "power_control"),
]


def report_of(text, **given):
    return gamec.loads(text, **given).check()


def pair(first, second, bounds="in [0, 1]", extra=""):
    return f"player one {{ var x {bounds}  {first} }}  player two {{ var y {bounds}  {second} }}  {extra}"


def bimatrix(a, b):
    return f"""set K = 1..2  param A[K, K] = {a}  param B[K, K] = {b}
        player row {{ var p[K] in simplex  maximize p @ A @ q }}
        player column {{ var q[K] in simplex  maximize p @ B @ q }}"""


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.game")), ids=lambda path: path.stem)
def test_every_example_gets_a_report(path):
    report = gamec.load(path).check()
    fields = json.loads(report.to_json())
    assert {"players", "constraints", "monotone", "unique", "exists", "potential", "zero_sum", "phi"} <= set(fields)
    assert fields["methods"]["auto"]["applies"] and "Methods" in str(report)
    assert report.to_latex().count("{") >= 10 and report.to_latex().endswith(r"\end{document}")
    if path.stem in CHERNOV:
        unproved = {
            name: player["concavity"] for name, player in report.players.items() if player["concavity"] != "proved"
        }
        assert unproved == ({"phone3": "refuted"} if path.stem == "power_control" else {})


def test_market(capsys):
    status, out, _ = run_cli(capsys, "check", example("market"), "--json")
    report = json.loads(out)
    assert status == 0
    assert [report[name] for name in ("monotone", "exists", "unique", "potential", "zero_sum")] == ["proved"] * 3 + [
        True,
        False,
    ]
    assert report["players"]["firm[2]"]["strict"] and "-2 * b" in report["players"]["firm[2]"]["reason"]
    assert report["matrices"]["B"] == (4 * np.eye(3)).tolist() and report["matrices"]["d"] == [-190, -180, -170]
    assert report["matrices"]["C"] == (2 - 2 * np.eye(3)).tolist()


def test_quadratic_game_is_not_monotone():
    assert gamec.load(example("quadratic_game")).check().monotone == "refuted"


def test_a_witness_breaks_the_inequality():
    witness = gamec.load(example("power_control")).check().players["phone3"]["witness"]
    a, b = witness["a"], witness["b"]

    def payoff(x3):
        return np.arctan(x3) * (10 - (a["x1"] + a["x2"]) ** 5) + 3 - np.exp(x3)

    assert (a["x1"], a["x2"]) == (b["x1"], b["x2"])
    assert payoff((a["x3"] + b["x3"]) / 2) < (payoff(a["x3"]) + payoff(b["x3"])) / 2


@pytest.mark.parametrize(
    ("own", "verdict"),
    [
        ("var x in [0, 2]  maximize x^3 - 6 * x^2", "proved"),
        ("var x in [0, 2.05]  maximize x^3 - 6 * x^2", "refuted"),
        ("var x in [0, 1]  maximize 1e-5 * exp(-((x - 0.7137) / 0.001)^2) - x^2", "refuted"),
        ("var x in [0, 1]  maximize (y - 1) * x^2", "proved"),
        ("var x in [0, 1]  maximize (y - 0.999) * x^2", "refuted"),
        ("var x in [0, 1]  maximize 1e9 + 1e-12 * x^2", "refuted"),
        ("var x[1..2] in simplex  maximize x[1] * x[2]", "unknown"),  # concave on the simplex, though not on its box
        ("var x in [-1, 1]  minimize x^3  subject to x >= 0", "proved"),
    ],
)
def test_near_misses(own, verdict):
    report = report_of(f"player p {{ {own} }}  player r {{ var y in [0, 1]  minimize y }}")
    assert report.players["p"]["concavity"] == verdict


@pytest.mark.parametrize(
    ("objective", "strict"),
    [
        ("x^2 + z^4", True), ("x^2 + x * z + z^2", True), ("abs(x) + x^2 - log(1 + z)", True), ("x^2 + z", False),
        ("(x + z)^2", False), ("y * x^2 + z^2", False), ("max(x, 0.5)^2 + z^2", False), ("x^2 / (1 + z)", False),
    ],
)  # fmt: skip
def test_strictness(objective, strict):
    player = report_of(
        f"player p {{ var x, z in [0, 1]  minimize {objective} }}  player r {{ var y in [0, 1]  minimize y }}"
    ).players["p"]
    assert (player["concavity"], player["strict"]) == ("proved", strict)


CLASSES = [
    (
        pair("minimize x^2 + 2 * x * y", "minimize y^2 + 2 * x * y"),
        {"monotone": "proved", "unique": "unknown", "potential": True},
    ),
    (pair("minimize x^2 + 2.0001 * x * y", "minimize y^2 + 2 * x * y"), {"monotone": "refuted", "potential": False}),
    (pair("minimize x^2 + 2 * x * y", "minimize y^2 + x * y  weight 2"), {"potential": True, "unique": "proved"}),
    (pair("maximize x / (1 + x + y)", "maximize (1 + y) / (1 + x + y)"), {"zero_sum": True, "monotone": "proved"}),
    (pair("maximize min(x, y)", "maximize min(x, y)"), {"potential": True, "quadratic": False, "exists": "proved"}),
    (pair("maximize log(1 + x + y) - x", "maximize log(1 + x + y) - y^2"), {"potential": True, "monotone": "proved"}),
    (pair("maximize (x - y)^2", "minimize (x - y)^2"), {"zero_sum": True, "exists": "unknown", "monotone": "refuted"}),
    (pair("maximize (x - y)^2", "maximize (x - y)^2"), {"exists": "proved", "unique": "unknown"}),
    (
        pair("minimize exp(x)", "minimize y^2", ""),
        {"strictly_monotone": "proved", "exists": "unknown", "unique": "unknown"},
    ),
    (pair("maximize log(x)", "minimize y^2"), {"exists": "unknown"}),
    (
        pair("maximize x", "maximize y", ">= 0", "shared x + y <= 1"),
        {"exists": "proved", "strictly_monotone": "refuted"},
    ),
    (pair("maximize x", "maximize y", ">= 0", "shared x - y <= 1"), {"exists": "unknown"}),
    (
        pair("minimize x^2", "minimize y^2", extra="shared x + y >= 2.000000001"),
        {"exists": "refuted", "unique": "refuted"},
    ),
    (
        pair("minimize x^2", "minimize y^2", extra="shared x + y == 1  shared x + y >= 1.000000001"),
        {"exists": "unknown"},
    ),
    (pair("minimize x^2", "minimize y^2", extra="shared 0.3 * x + 0.7 * y == 0.11"), {"unique": "proved"}),
    (pair("maximize sqrt(x)", "minimize y^2", extra="shared x + y <= 0"), {"exists": "unknown"}),  # no finite price
    (
        pair("minimize (x - 1)^2  subject to x + y <= 1", "minimize (y - 1)^2  subject to x + y <= 1"),
        {"unique": "unknown"},
    ),
    (bimatrix([[3, 0], [5, 1]], [[3, 5], [0, 1]]), {"potential": True, "zero_sum": False}),
    (bimatrix([[1, 0], [0, 1]], [[0, 1], [1, 0]]), {"potential": False, "zero_sum": True, "skew_symmetric": "proved"}),
    (bimatrix([[2, 0], [0, 1]], [[1, 0], [0, 2]]), {"potential": True, "monotone": "refuted", "exists": "proved"}),
    ("player p { var x in [0, 1]  minimize -fixed(x) * x }", {"monotone": "refuted", "exists": "proved"}),
]


@pytest.mark.parametrize(("text", "expected"), CLASSES)
def test_classes(text, expected):
    report = report_of(text)
    assert {name: getattr(report, name) for name in expected} == expected


def test_constraints():
    report = report_of(pair("minimize x  subject to mine: x * y <= 1", "minimize y  subject to arc: y^2 == x",
                            extra="shared disc: x^2 + y^2 <= 1  shared both: x * y <= 0.5"))  # fmt: skip
    assert {name: row["convex"] for name, row in report.constraints.items()} == {
        "mine": "proved", "arc": "refuted", "disc": "proved", "both": "refuted",
    }  # fmt: skip
    a, b = report.constraints["both"]["witness"].values()
    assert (a["x"] + b["x"]) * (a["y"] + b["y"]) / 4 > (a["x"] * a["y"] + b["x"] * b["y"]) / 2


def test_a_black_box_is_never_called():
    def forbidden(*arguments):
        raise AssertionError("called")

    report = report_of(
        "extern f " + pair("minimize f(x, y)", "minimize (y - x)^2  subject to c: f(x, y) <= 1"),
        externs={"f": forbidden},
    )
    assert [player["concavity"] for player in report.players.values()] == ["unknown", "proved"]
    assert (report.monotone, report.potential, report.constraints["c"]["convex"]) == ("unknown", None, "unknown")


def test_a_large_family_is_reported_once():
    report = gamec.load(EXAMPLES / "large" / "oligopoly.game", params={"n": 30_000}).check()
    assert {name: player["concavity"] for name, player in report.players.items()} == {"firm": "proved"}
    bent = report_of("player p[i in 1..60] { var x[i] in [0, 1]  minimize (59.5 - i) * x[i]^2 }").players["p"]
    assert bent["concavity"] == "refuted" and "p[60]" in bent["reason"]


def test_output_files_and_latex(capsys, tmp_path):
    for name in ("report.json", "report.tex"):
        assert run_cli(capsys, "check", example("duopoly"), "-o", tmp_path / name)[0] == 0
    assert json.loads((tmp_path / "report.json").read_text(encoding="utf-8"))["unique"] == "proved"
    assert (tmp_path / "report.tex").read_text(encoding="utf-8") == run_cli(
        capsys, "check", example("duopoly"), "--latex"
    )[1]
    assert r"\Phi" in json.loads(run_cli(capsys, "check", example("duopoly"), "--latex", "--json")[1])["phi"]


def test_a_long_chain_of_lets():
    lets = "".join(f"let s{k + 1} = sqrt(1 + s{k}) / 2 + 0.5 * s{k}\n" for k in range(45))
    report = report_of(lets + "player p { var s0 in [0, 1]  maximize s45 }")
    assert report.players["p"]["concavity"] != "refuted" and report.exists == "proved"


def test_many_players_written_one_by_one():
    total = " + ".join(f"x{k}" for k in range(30))
    players = "".join(
        f"player p{k} {{ var x{k} in [0, 1]  maximize x{k} / (1 + total) - x{k}^2 }}\n" for k in range(30)
    )
    assert all(player["strict"] for player in report_of(f"let total = {total}\n{players}").players.values())


@pytest.mark.parametrize(
    ("body", "rest", "concavity", "shape"),
    [
        ("var x, y >= 0  maximize x^2 * y^3", "", "refuted", "log-concave"),
        ("var x >= 0  maximize (x - 1) / (1 + x^2)", "", "refuted", "pseudo-concave"),
        ("var x  minimize log(1 + x^2)", "", "refuted", "pseudo-concave"),
        ("var x in [-2, 2]  minimize x^4 - x^2", "", "refuted", None),
        ("var x  minimize x^3 - x  subject to x >= 0", "", "proved", "concave"),
        ("var x in [0, 9]  maximize x - x / (5 - x - z)", "shared x + z <= 5", "refuted", "concave"),
        ("var x in [0, 9]  maximize x - x / (5 - x - z)", "shared x + z <= 6", "refuted", None),
    ],
)
def test_weaker_shapes(body, rest, concavity, shape):
    player = report_of(f"player a {{ {body} }}\nplayer b {{ var z in [0, 1]  minimize z }}\n{rest}").players["a"]
    assert (player["concavity"], player["shape"]) == (concavity, shape)
    assert bool(player["shape_reason"]) == (shape is not None and concavity != "proved")


@pytest.mark.parametrize("name", ["joint_financing", "internet_traffic"])
def test_proportional_shares_are_concave(name):
    assert {player["concavity"] for player in gamec.load(example(name)).check().players.values()} == {"proved"}
