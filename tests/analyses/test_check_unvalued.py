import json

import pytest
from helpers import run_cli

import gamec

FIRMS = "\nplayer firm[i in 1..n] { var q[i] in [0, k]  maximize (a - b * sum(q) - c[i]) * q[i] }"


def model(**values):
    params = {"n": 3, "a": 10, "b": 1, "c[1..n]": 2, "k": 5} | values
    return "".join(f"param {name}{'' if v is None else f' = {v}'}\n" for name, v in params.items()) + FIRMS


@pytest.mark.parametrize("text", [model(a=None), model(**{"c[1..n]": None}), model(b=None) + " assume b > 0"])
def test_verdicts_that_hold_for_every_value(capsys, tmp_path, text):
    (path := tmp_path / "model.game").write_text(text, encoding="utf-8")
    status, out, _ = run_cli(capsys, "check", path, "--json")
    report = json.loads(out)
    assert status == 0 and report["players"]["firm[1]"]["concavity"] == report["unique"] == "proved"
    assert report["matrices"] is None and report["kkt"] == gamec.loads(model()).check().kkt


def test_existence_is_unknown_where_a_bound_has_no_value():
    report = gamec.loads(model(k=None)).check()
    assert (report.strictly_monotone, report.exists) == ("proved", "unknown")


def test_existence_is_unknown_where_the_slope_of_an_endless_line_has_no_value():
    assert gamec.loads("param a\nplayer p { var x >= 0  minimize a * x }").check().exists == "unknown"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (model(n=None), "'n' has no value, and the model's sets"),
        (model(a=None, b=None), "'b' has no value, and concavity"),
        ("param k\nplayer p { var x in [k, 9]  maximize -x^3 }", "'k' has no value, and concavity"),
        ("param d\nassume d > 0\nplayer p { var x, y  maximize d * x * y - x^2 - y^2 }", "'d' has no value"),
    ],
)
def test_a_value_that_the_answer_depends_on_is_asked_for(text, message):
    with pytest.raises(gamec.GameError, match=message):
        gamec.loads(text).check()
