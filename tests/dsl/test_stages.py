"""The order of play that a model's text gives."""

import pytest

import gamec


def stages_of(text):
    problem = gamec.loads(text)._problem
    stages = problem.model.stages
    rows = {problem.row_name(row): int(stage) for row, stage in enumerate(stages.of_row)}
    return stages.numbers, dict(zip(problem.model.variable_names(), stages.of_variable.tolist(), strict=True)), rows


def test_a_stage_follows_a_variable_or_opens_a_block():
    numbers, variables, _ = stages_of("""
        leader l[i in 1..2] { var s[i]  maximize s[i] * x }
        player a { stage 7  var x >= 0  var y stage -1 start 2  maximize x * y }
        player b { var u[t in 1..2] stage 7 * t  maximize sum(u) }""")
    assert numbers == [None, -1, 7, 14]
    assert variables == {"s[1]": 0, "s[2]": 0, "x": 2, "y": 1, "u[1]": 2, "u[2]": 3}


def test_rows_and_prices_belong_to_the_last_stage_that_moves_them():
    _, variables, rows = stages_of("""
        let stock[i in 1..2, t in 0..3] = if t == 0 then 1 else stock[i, t - 1] - u[i, t]
        player f[i in 1..2] {
            var u[i, t in 1..3] stage t
            maximize sum(p[t] * u[i, t] for t in 1..3)
            subject to left[t in 1..3]: stock[i, t] >= 0
            subject to foresight: u[i, 1] <= u[3 - i, 3]
            subject to foreign: u[3 - i, 1] <= 5
        }
        shared early: stock[1, 2] + stock[2, 1] >= 0
        clear p[t in 1..3]: sum(u[:, t]) >= 1 - p[t]""")
    assert [variables[f"p[{t}]"] for t in (1, 2, 3)] == [rows[f"left[2,{t}]"] for t in (1, 2, 3)] == [0, 1, 2]
    assert (rows["foresight[1]"], rows["foreign[1]"], rows["early"]) == (0, 2, 1)


def test_stage_is_still_free_as_a_name():
    numbers, variables, _ = stages_of("param stage = 2  player p { var x <= stage stage stage  maximize stage * x }")
    assert (numbers, variables) == ([2], {"x": 0})
    assert stages_of("player stage { var stage in [0, 1]  maximize stage }")[1] == {"stage": 0}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("player a { var x stage 1  var y  maximize x * y }", "'y' has none"),
        ("player a { var x stage 1.5  maximize x }", "whole number.*1.5"),
        ("player a { var x stage x  maximize x }", "a stage must be constant"),
        ("player a { var x stage 1 stage 2  maximize x }", "already has this stage"),
        ("player a { var x  maximize x  stage 1 }", "comes first in a player's braces"),
        ("leader a { var x stage 1  maximize x }", "write player instead"),
        ("system { var x stage 1  subject to x <= 1 }", "no stages"),
        ("player a { var x[t in 1..2] in simplex stage t  maximize x[1] }", "chosen together"),
    ],
)
def test_a_wrong_stage_is_explained(text, message):
    with pytest.raises(gamec.GameError, match=message):
        gamec.loads(text)
