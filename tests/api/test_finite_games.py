import json

import pytest
from finite_support import mixtures, random_tables, regret, write_nfg
from helpers import EXAMPLES, run_cli
from pytest import approx

import gamec

STAG_HUNT = EXAMPLES / "finite" / "stag_hunt.nfg"
HEAD = 'NFG 1 R "t" { "a" "b" } '


def load(folder, text):
    (folder / "game.nfg").write_text(text, encoding="utf-8")
    return gamec.load(folder / "game.nfg")


@pytest.mark.parametrize("seed", range(100))
def test_random_games_have_no_regret(seed, tmp_path):
    tables = random_tables(seed)
    result = gamec.load(write_nfg(tmp_path, tables)).solve()
    assert result.certificate == "proved"
    assert regret(tables, mixtures(result, tables)) < 1e-8


@pytest.mark.parametrize(
    "body",
    [
        "{ 2 2 } 1/2 0 -1/4 1 0 1.0 .25e0 0",
        '{ 2 2 } "a comment"\n1/2 0\n-1/4 1\n0 1\n1/4 0\n',
        '{ {"1" "2"} {"1" "2"} } "" 1/2 0 -1/4 1 0 1 1/4 0',
        '{ {"1" "2"} {"1" "2"} } { {"" 1/4,0} {"x" 0, 1} {"" -1/4 1} {"" +0.5 0} } 4 3 2 1',
    ],
)
def test_every_version_gives_the_same_game(body, tmp_path):
    result = load(tmp_path, HEAD + body).solve()
    assert result.variables == approx({"p[a,1]": 0.5, "p[a,2]": 0.5, "p[b,1]": 0.25, "p[b,2]": 0.75})
    assert result.payoffs == approx({"player1[a]": 0.125, "player2[b]": 0.5})


def test_the_first_players_strategy_changes_fastest_and_outcome_0_pays_nothing(tmp_path):
    game = load(tmp_path, 'NFG 1 D "" { "a" "b" "c" } { 2 3 1 } { { "" 1 2 3 } } 0 0 0 1 0 0')
    result = game.verify({"p": [0, 1, 0, 1, 0, 1]})
    assert (result.certificate, list(result.payoffs.values())) == ("proved", [1, 2, 3])


def test_one_player(tmp_path):
    result = load(tmp_path, 'NFG 1 R "" { "me" } { { "z" "y" "x" } } 1 3 2').solve()
    assert list(result.variables.items()) == [("p[me,z]", 0), ("p[me,y]", 1), ("p[me,x]", 0)]


def test_names_of_any_kind_reach_the_results(tmp_path):
    text = r"""NFG 1 R "a \"title\" } \\" { "" "игрок, \"2\"" }
        { { "up" "up" "" "up #1" } { "} maximize 1 #" "two
lines" "007" } }"""
    game = load(tmp_path, text + " 0" * 24)
    result = game.solve()
    assert game.title == 'a "title" } \\'
    second = r'"игрок, \"2\""'
    assert list(result.variables) == [
        "p[1,up #1 #1]", "p[1,up #2]", "p[1,3]", "p[1,up #1 #4]",
        f"p[{second},}} maximize 1 #]", f"p[{second},two\nlines]", f'p[{second},"007"]',
    ]  # fmt: skip
    assert list(result.payoffs) == ["player1[1]", f"player2[{second}]"]
    assert game.verify(json.loads(result.to_json())).certificate == "proved"


def test_every_command_takes_the_file(capsys, tmp_path):
    status, out, _ = run_cli(capsys, "solve", STAG_HUNT, "--all", "--json")
    found = json.loads(out)
    assert (status, found["complete"]) == (0, True)
    assert [result["variables"]["p[Ann,stag]"] for result in found["equilibria"]] == approx([0, 0.6, 1])
    assert run_cli(capsys, "solve", STAG_HUNT, "-o", tmp_path / "point.json")[0] == 0
    assert run_cli(capsys, "verify", STAG_HUNT, tmp_path / "point.json")[0] == 0
    (tmp_path / "point.json").write_text('{"p": [1, 0, 0, 1]}')
    status, out, _ = run_cli(capsys, "verify", STAG_HUNT, tmp_path / "point.json", "--json")
    assert (status, json.loads(out)["gains"]) == (1, approx({"player1[Ann]": 1.5, "player2[Bob]": 1}))
    status, out, _ = run_cli(capsys, "check", STAG_HUNT, "--json")
    assert (status, json.loads(out)["players"]["player2[Bob]"]["concavity"]) == (0, "proved")


def test_payoffs_can_be_changed_as_params():
    found = gamec.load(STAG_HUNT).with_params(u1=[[1, 1], [0, 0]]).solve_all()
    assert [result["p"].tolist() for result in found] == [[1, 0, 1, 0]]


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("", 1, "expected NFG"),
        ('EFG 2 R "t" { "a" }', 1, "extensive form"),
        ('NFG 2 R "t"', 5, "version"),
        ('NFG 1 R "t', 9, "never closed"),
        ('NFG 1 R "t" { }', 15, "a player's name"),
        (HEAD + "{ 2 }", 27, "2 players, but strategies for 1"),
        (HEAD + "{ 2 0 }", 29, "1 or more"),
        (HEAD + "{ 1 2 } 1 2 3", 38, "needs 4 payoffs.*ends after 3"),
        (HEAD + "{ 1 1 } 1 2 3", 37, "goes on"),
        (HEAD + "{ 99999999999 99999999999 } 1", 54, "ends after 1"),
        (HEAD + "{ 1 1 } 1 1/0", 35, "divides by zero"),
        (HEAD + "{ 1 1 } 1 nan", 35, "expected a payoff"),
        (HEAD + "{ 1 1 } 1 1e999", 35, "too large"),
        (HEAD + '{ 1 1 } { { "" 1 } } 1', 35, "this outcome pays 1"),
        (HEAD + '{ 1 1 } { { "" 1 2 } } 2', 48, "from 0 to 1"),
        (HEAD + '{ 1 1 } { { "" 1 2', 43, "the end of the file"),
    ],
)
def test_bad_files_say_where_and_why(text, column, words, tmp_path):
    with pytest.raises(gamec.GameError, match=words) as error:
        load(tmp_path, text)
    assert (error.value.line, error.value.column) == (1, column)


def test_names_that_are_numbers_keep_the_files_order(tmp_path):
    result = load(tmp_path, 'NFG 1 R "" { "2" "1" } { { "9" "-4" } { "2" "1" "3" } } 5 0 0 0 6 7 0 0 5 0 0 0').solve()
    assert list(result.variables.items()) == [
        ("p[2,9]", 1), ("p[2,-4]", 0), ("p[1,2]", 0), ("p[1,1]", 1), ("p[1,3]", 0),
    ]  # fmt: skip
