import re

import pytest
from helpers import ROOT, run_cli

import gamec
from gamec._commands.flags import COMMANDS


def words(text):
    return [line.split() for line in str(text).splitlines()]


def test_two_subscripts_make_a_table():
    text = """set F = {north, south}
    player p[i in F] { var x[i, k in 1..3 if k > 1 or i == "north"]  minimize sum((x[i, k] - k)^2 for k in 2..3) }"""
    result = gamec.loads(text).fix({"x[north,1]": 7}).solve()
    assert words(result)[1:4] == [["x", "1", "2", "3"], ["north", "7", "2", "3"], ["south", "2", "3"]]
    assert "<td>south</td><td></td><td>2</td>" in result._repr_html_()


def test_a_wide_table_goes_on_below(monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    text = str(gamec.loads("player p { var x[i in 1..2, k in 1..20] in [k / 7, 9]  minimize sum(x) }").solve())
    assert max(map(len, text.splitlines()[:-1])) <= 60 and "[...]" not in text
    assert [int(k) for line in words(text) if line[:1] == ["x"] for k in line[1:]] == list(range(1, 21))


def test_a_summary_says_how_to_see_every_entry():
    result = gamec.loads("player p[i in 1..30] { var x[i] in [0, i]  maximize x[i] }").solve()
    assert "30 entries" in str(result) and "-o FILE.csv" in str(result) and "to_frame" in result._repr_html_()


def test_help_has_a_model_that_solves(capsys):
    model = re.findall(r"(?m)^  (?:param|player) .*", run_cli(capsys, "--help")[1])
    assert gamec.loads("\n".join(model)).solve()["q"] == pytest.approx([4, 4])


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_an_example_and_its_flags_are_in_the_manual(capsys, command):
    shown = run_cli(capsys, command, "--help")[1]
    assert f"example:\n  gamec {command}" in shown
    manual = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert [flag for flag in set(re.findall(r"--[a-z-]+", shown)) if flag not in manual] == []


@pytest.mark.parametrize(
    ("rules", "point", "named"),
    [
        ("subject to small: x <= 1  subject to large: 900 * y <= 9000", {"x": 8, "y": 10.25}, "large"),
        ("subject to large: 900 * y <= 9000", {"x": -0.5, "y": 10.25}, "large"),
        ("subject to large: 900 * y <= 9000", {"x": -225, "y": 10.125}, "x"),
        (
            "subject to small: x <= 1  subject to large: 900 * y * t <= 9000 for t in [0, 1]",
            {"x": 8, "y": 10.25},
            "large",
        ),
    ],
)
def test_the_verdict_and_the_message_name_one_violation(rules, point, named):
    result = gamec.loads(f"player p {{ var x, y in [0, 20]  maximize x + y  {rules} }}").verify(point)
    assert result.violation == 225 and "violation 225\n" in str(result)
    assert re.search(rf"\b{named}\b[^:]* by 225", result.message)
