"""Point files and the values of --set."""

import json

import pytest
from helpers import example, run_cli

import gamec
from gamec._commands.assignments import assignments, literal
from gamec._loading.points import read_point, read_point_file

MODEL = 'set R = {Юг, "a, b", "7", 7, "−"} player p { var x[R, 1..1]  minimize sum(x^2) }'


def point(tmp_path, content):
    (tmp_path / "p.json").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_point(gamec.loads(MODEL)._problem, read_point_file(str(tmp_path / "p.json")), whole=False)[0]


@pytest.mark.parametrize(
    ("content", "position"),
    [
        ('{"x[Юг,1]": -1.5}'.encode("cp1251"), 0),
        ('{\r\n"x[Юг,1]": -1.5}\r\n'.encode("utf-16"), 0),
        ("\ufeff{“x[Юг, 1]”:\xa0−1.5,\r}", 0),
        (json.dumps({'x["Юг", 1]': -1.5}), 0),
        (json.dumps({'x["a, b",1]': -1.5}), 1),
        (json.dumps({'x[ "7", 1]': -1.5}), 2),
        (json.dumps({"x[7, 1]": -1.5}), 3),
        ('{"x[−,1]": −1.5}', 4),
    ],
)
def test_a_point_as_people_save_it(tmp_path, content, position):
    assert (point(tmp_path, content) == -1.5).nonzero()[0].tolist() == [position]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"x[7,1]": 1,5}', "p.json:1:14.*decimal point"),
        ("{'x[7,1]': 1}", "double quotes"),
        ("", "empty"),
        ('{"x[7,1]": 1, "x[7,1]": 2}', "twice"),
        ('{"x[7,1]": NaN}', "finite number"),
        ('{"x[8,1]": 1}', r"no variable 'x\[8,1\]'"),
        ("[" * 100_000, "nests too deeply"),
    ],
    ids=range(7),
)
def test_a_bad_point(tmp_path, content, message):
    with pytest.raises(gamec.GameError, match=message):
        point(tmp_path, content)


def test_values_on_the_command_line():
    assert assignments("--set", ["a = 1", 'c[x=y]="b=]"']) == {"a": "1", "c[x=y]": '"b=]"'}
    assert literal("--set", "a", "[[1/4, −2e1], [-inf, north]]") == [[0.25, -20], [float("-inf"), "north"]]
    for text in ("1,5", "1/0", "2 * 3", "1 param b = 2"):
        with pytest.raises(gamec.GameError, match="not a number"):
            literal("--set", "a", text)


def test_set_changes_one_entry(capsys):
    one = run_cli(capsys, "solve", example("market"), "--json", "--set", "cost[2]=45")[1]
    whole = run_cli(capsys, "solve", example("market"), "--json", "--set", "cost=[10, 45, 30]")[1]
    assert json.loads(one)["variables"] == json.loads(whole)["variables"]
    assert json.loads(one)["variables"]["q[2]"] < 20
