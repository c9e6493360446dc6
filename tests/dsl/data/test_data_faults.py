"""Data that can be read, but does not say what its author meant."""

import math

import openpyxl
import pytest

import gamec
from gamec.dsl.data.files import read_keyed, read_set

PLAYERS = "player firm[i in F] { var q[i] in [0, 9]  maximize %s }"


def warnings_for(*labels):
    text = "param names  set F = {names[k] for k in 1..2} " + PLAYERS % "q[i]"
    return gamec.loads(text, {"names": list(labels)}).warnings


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ("alpha", "Alpha", "letter case"),
        ("Сибирь", "СИБИРЬ", "letter case"),
        ("New York", "New  York", "spacing"),
        ("Acme Ltd.", "ACME, Ltd", "punctuation"),
        ("north_1", "North-1", "punctuation"),
        ("Z\u00fcrich", "Zu\u0308rich", "Unicode form"),
        ("Coal", "\u0421oal", "Unicode form"),
    ],
)
def test_labels_that_look_alike_get_one_warning(first, second, words):
    (warning,) = warnings_for(first, second)
    assert words in warning and repr(first) in warning and repr(second) in warning


@pytest.mark.parametrize(
    "labels", [("A+", "A-"), ("A", "A-"), ("C", "C++"), ("v1.1", "v11"), ("n1-12", "n11-2"), ("?", "!"), ("कल", "काल")]
)
def test_labels_that_differ_in_meaning_get_none(labels):
    assert warnings_for(*labels) == []


def test_the_two_ends_of_arcs_are_compared():
    text = 'set A = {("a", "Bonn"), ("bonn", "a")}  set F = 1..2 ' + PLAYERS % "q[i]"
    assert "'Bonn'" in gamec.loads(text).warnings[0]


@pytest.mark.parametrize(
    ("payoff", "words"),
    [
        ("(10 - c[i] * sum(q)) * q[i]", "the payoff of firm[2] undefined"),
        ("q[i] - twice[i] * q[i]^2", "the payoff of firm[2] undefined"),
        ("q[i] - c[i]", "the payoff of firm[2] undefined"),
        ("q[i]  subject to use: c[i] * q[i] <= 1", "the constraint use[2] undefined"),
        ("q[i] * sum(c[j] * (j - 2) for j in F)", "0 * inf"),
    ],
)
def test_an_inf_that_does_harm_is_named_with_its_cell(tmp_path, payoff, words):
    (tmp_path / "t.csv").write_text("firm,cap,c\n1,inf,1\n2,inf,inf\n")
    (tmp_path / "m.game").write_text(
        'set F = 1..2  param cap[F] = read("t.csv", "firm", "cap")  param c[F] = read("t.csv", "firm", "c")\n'
        "param twice[i in F] = 2 * c[i]\n" + PLAYERS % f"min(q[i], cap[i]) + {payoff}"
    )
    with pytest.raises(gamec.GameError) as error:
        gamec.load(tmp_path / "m.game").solve()
    assert "c[2] is inf (t.csv, row 3, column 'c')" in error.value.message and words in error.value.message


def test_an_inf_that_does_no_harm_is_left_alone():
    game = gamec.loads("set F = 1..1  param c = inf " + PLAYERS % "q[i] - q[i]^2 / 8 - q[i] / c")
    assert game.solve()["q"] == pytest.approx([4])


def test_an_inf_may_stand_in_until_the_param_is_given():
    game = gamec.loads("set F = 1..1  param c = inf " + PLAYERS % "q[i] - c * q[i]^2")
    assert game.with_params(c=0.25).solve()["q"] == pytest.approx([2])
    with pytest.raises(gamec.GameError, match="c is -inf, which"):
        game.with_params(c=-math.inf).solve()


def test_keys_in_scientific_notation(tmp_path):
    (tmp_path / "t.csv").write_text('k,v\n1E+00,5\n1.200000000000000000e+01,6\n"3,00E+00",7\n2E1,8\n1.5E+00,9\n')
    assert read_set(tmp_path, "t.csv", ["k"]) == [(1,), (12,), (3,), ("2E1",), ("1.5E+00",)]
    assert read_keyed(tmp_path, "t.csv", ["k"], "v", [(12,), (1,)]) == [6, 5]


@pytest.mark.parametrize("first_row", [["Read me"], ["firm", "costs"], []])
def test_the_sheet_that_has_the_column_is_named(tmp_path, first_row):
    book = openpyxl.Workbook()
    book.active.append(first_row)
    for title, header in (("Nodes", ["node", "cost"]), ("Firms", ["firm", "cost"])):
        book.create_sheet(title).append(header)
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(gamec.GameError, match="the sheet 'Firms' has it: write \"b.xlsx#Firms\""):
        read_keyed(tmp_path, "b.xlsx", ["firm"], "cost", [(1,)])
