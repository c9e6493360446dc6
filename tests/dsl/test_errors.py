"""Bad models get a message that says where and why; doubtful ones a warning; sound ones neither."""

import re

import numpy as np
import pytest
from helpers import EXAMPLES, example, run_cli

import gamec

PLAYER = "\nplayer p { var x in [0, 1]  maximize x }"
FAMILY = "set F = 1..3  param c[F] = [1, 2, 3]\n"


def refusal(text, **params):
    """The error for a model in which ▸ marks the place that it must point to."""
    with pytest.raises(gamec.GameError) as caught:
        gamec.loads(text.replace("▸", ""), params)
    if "▸" in text:
        lines = text.partition("▸")[0].split("\n")
        assert (caught.value.line, caught.value.column) == (len(lines), len(lines[-1]) + 1), str(caught.value)
    return caught.value


def inside(members):
    return FAMILY + "player p[i in F] { var q[i] >= 0\n" + members + "\n}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param a = 1▸,5", "decimal point"),
        ("param a = 2 * ▸(1,5)", "decimal point"),
        ("param a = ▸exp(1,5)", "decimal point"),
        ("param a[1..2] = ▸[1,5, 2,5]", "needs 2 value.*list of 4.*decimal point"),
        ("param a = [0▸; 1]", "separated by commas"),
        ("param a = [1 ▸2]", "comma is missing"),
        ("param a = 2▸b", r"2\*b"),
        ("param a = (1)▸(2)", "operator is missing"),
        ("param b = 1 param a = ▸b(2)", r"b \* \("),
        ("param a = 2▸²", r"x\^2"),
        ("param a = 1 ▸// half", "comment starts with"),
        ("param a = 1▸, b = 2", "own keyword"),
        ("param a = 1 ▸if b else 2", "if condition then"),
        ("param a = if 1 > 0 then 1 ▸param b = 1", "needs its 'else'"),
        ("param a = sum▸{j in F} j", "sum.e for j in F"),
        ("param a = ▸sum(j in 1..2, j)", "sum.e for j in F"),
        ("param a[k] = k ▸for k in 1..2", r"param c\[k in K\]"),
        ("param a = ▸e^2", r"exp\(x\)"),
        ("param ▸set = 1", "reserved word"),
        ("▸parm a = 1", "did you mean 'param'"),
        ("param a = 1\n▸b = 2", "does not start a statement"),
        ("set G = {▸leader, follower}", 'write "leader"'),
        ("set G = {1, ▸..., 5}", r"1\.\.n"),
        ("set G = ▸[1, 2, 3]", "not a set"),
        ("set G = {a, b, ▸a}", "a twice"),
        ("set G = ▸{0.5, 1}", "whole numbers"),
        ("set G = 1..▸2.5", "whole number"),
        ("param a = ▸(1 + 2\nparam b = 3", "'\\(' is never closed"),
        ('game ▸"Milk', "quote is not closed"),
        ("▸subject to x <= 1", "'shared'"),
        ("param cost = 1  let a = ▸cots", "unknown name 'cots'; did you mean 'cost'"),
        ("param cost = 1  let a = ▸сost", "did you mean 'cost'.*'с' is a Cyrillic letter"),
        ("param с = 1  let a = ▸c", "there it is a Cyrillic letter"),
        ("▸раram a = 1", "Cyrillic"),
        ("set G = {north} param a[G] = 1  let b = a[▸north]", 'quote it: "north"'),
        ("param a = 1 param ▸a = 2", "already defined at line 1"),
        ("param a = ▸x", "must be constant.*'x'"),
        ('param a = "b"  let d = ▸a + 1', "text labels"),
        ("param a = b  param b = a", "needs its own value"),
        ("let ▸a = a + x", "needs its own value"),
        ("let ▸a = 2 * a", "needs its own value"),
        ("param ▸a[t in 1..3] = if t == 1 then 0 else min(1, a[5 - t])", r"a\[2\] needs its own value"),
        ("param a[t in 1..2] = ▸a * t", "declare all its subscripts"),
        ("let h(s) = ▸h(s)  let a = h(1)", "calls itself"),
        ("param a = ▸1e999", "overflows"),
        ("param a = ▸exp(1000)", "overflows"),
        ("param b = 1000  let ▸a = exp(b)", "overflows"),
        ("param ▸a[k in 0..1] = 1 / k", "no value .at k = 0"),
        ("param a = ▸log(-1)", "not a real number"),
        ("param a = min(k for k in 1..3 if k > 3)", "min of no terms"),
        ("param a = [[1, 2], ▸[3]]", "one length"),
        (FAMILY + "let a = ▸c + [1, 2]", r"shapes do not match.*\[F\] \(3\) meets a list of 2"),
        (FAMILY + "param d[{a, b, z}] = 1 let a = c ▸@ d", "labels differ"),
        (FAMILY + "param d[{2, 3, 4}] = 1 let a = ▸c + d", "labels differ"),
        (FAMILY + "let a = ▸c[2..3][1]", r"slice has no entry \[1\]"),
        (FAMILY + "let a = ▸c[1, 2]", "takes 1 subscript"),
        (FAMILY + "let a = c[1▸:2]", r"1\.\.3"),
        (FAMILY + "let a[t in F] = sum(c[1..▸t])", r"for k in 1\.\.t"),
        (FAMILY + "param M[F, F] = 1  param d[i in F, F] = ▸M * i + M[i, :]", "shapes do not match"),
        ("let a = ▸floor(x)", "must be constant"),
        ('set G = ▸read("absent.csv", "id")', "absent.csv.*no such file"),
        ("shared cap: x <= 1  let a = ▸cap", r"dual\(cap\)"),
        ("shared cap: 0 <= x <= 1  let a = dual(▸cap)", "cap.lower"),
        ("shared ▸x >= inf", "can never hold"),
        ("player q { var y maximize y let z = y } let a = ▸z", "local to 'q'"),
    ],
)
def test_errors_in_definitions(text, message):
    assert re.search(message, refusal(text + PLAYER).message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (inside("maximize ▸q[i + 1]"), r"no q\[4\] \(at i = 3\).*F = 1\.\.3"),
        (inside("maximize q[i] * ▸c[i - 1]"), r"no c\[0\] \(at i = 1\)"),
        (inside("maximize q[i] + sum(▸c[j + i] for j in F)"), r"no c\[4\]"),
        (inside("maximize ▸q"), "one number"),
        (inside("maximize q[i] ▸minimize q[i]"), "second objective"),
        (inside("maximize profit▸: q[i]"), "no name"),
        (inside("▸max q[i]"), "did you mean 'maximize'"),
        (inside("maximize sum(1 for j in F if ▸q[j] > 1)"), "condition must be constant.*'q'"),
        (inside("var y[i] in [0, ▸q[i]] maximize q[i]"), "bound must be constant.*subject to"),
        (inside("var ▸y[i] in [2, c[i]] maximize q[i]"), r"bounds of y\[1\] are empty"),
        (inside("var ▸y maximize q[i]"), r"var y\[i\]"),
        (inside("var y[i] ▸> 0 maximize q[i]"), ">="),
        (inside("var y[i] in ▸[0, inf) maximize q[i]"), "always written"),
        (inside("var y[i] in ▸[0, 0,5] maximize q[i]"), "decimal point"),
        (inside("var y[i] in {▸low, high} maximize q[i]"), "a variable takes numbers"),
        (inside("var ▸0 <= y[i] <= 1 maximize q[i]"), r"var x in \[low, high\]"),
        (inside("var ▸y[i, k in F if k < i] in simplex maximize q[i]"), r"simplex of 'p\[1\]' is empty"),
        (inside("maximize q[i] subject to q[i] ▸< 1"), "write <="),
        (inside("maximize q[i] subject to q[k] <= 1 for k in ▸[1, 2, 3]"), "neither a set nor an interval"),
        (inside("maximize q[i] subject to q[▸k] <= 1 for k in [1, 2]"), "every real number.*subscript"),
        (inside("maximize q[i] subject to q[i] <= k for k in [1, 2] if ▸k != i"), "every real number.*condition"),
        (inside("maximize q[i] subject to q[i] <= 1\n▸q[i] >= 0"), "subject to"),
        (inside("maximize q[i] ▸param d = 1"), "outside a player"),
        (inside("maximize q[i] + 1▸)"), "closes nothing"),
        (inside("maximize q[i] / (c[i] - 1)"), "no value .at i = 1"),
        (inside("maximize q[i] * exp(1000 * c[i])"), "overflows"),
        (inside("maximize q[i] weight c[i] - 1"), r"weight of p\[1\]"),
        (inside("maximize ▸q[i] + inf"), "cannot hold inf"),
        ("player ▸1 { var x maximize x }", "starts with a letter"),
        (FAMILY + "player ▸p { var x }", "no objective"),
        ("player p ▸{ var x maximize x", "never closed"),
        ("player p { var x[4] maximize ▸x[1] }", r"x\[1\.\.4\]"),
        ("player p { var x maximize x } player q { var ▸x maximize x }", "global"),
        ("set ▸F = 3..1 player p[i in F] { var x[i] maximize x[i] }", "'F' is empty"),
        ("player p { var x maximize x } ▸param", "ends too early"),
        ("# nothing", "no player"),
    ],
)
def test_errors_in_players(text, message):
    assert re.search(message, refusal(text).message)


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("param a = 1,5\nparam b = 2\nplayer p {\nvar x > = 0\nmaximize 2x\n}\nlet c = 3 $ 4", [1, 4, 5, 7]),
        ("param a[1..2] = [1]\nplayer p { var x\nmaximize one * x\n+ two }\nplayer q { var y }", [1, 3, 4, 5]),
        ("param a = nothing\nlet b = a + 1\nplayer p { var x maximize b * x }", [1]),
    ],
)
def test_independent_errors_come_together_and_no_others(text, lines):
    error = refusal(text)
    assert [one.line for one in (error, *error.others)] == lines


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"cots": 1}, "no param 'cots'; did you mean 'cost'"),
        ({"F": 1}, "'F' is a set"),
        ({"cost": [1, 2]}, "has 2 entries"),
        ({"cost[4]": 1}, r"no cost\[4\]"),
        ({"cost": {1: 1, 2: 2}}, r"no entry for cost\[3\]"),
        ({"cost": np.ma.masked_equal([1, 2, 3], 2)}, r"cost\[2\] is not a number"),
        ({"a": "abc"}, "the text 'abc'"),
        ({"a": None}, "not a number"),
        ({"a": 1j}, "not a number"),
    ],
)
def test_errors_in_given_values(params, message):
    with pytest.raises(gamec.GameError, match=message):
        gamec.load(example("market"), params)


def test_text_from_a_file_that_is_used_as_a_number_names_its_cell(tmp_path):
    (tmp_path / "f.csv").write_text("firm,cost\na,10 EUR\nb,20 EUR\n")
    (tmp_path / "m.game").write_text('param c[{a, b}] = read("f.csv", "firm", "cost") let d = sum(c)' + PLAYER)
    with pytest.raises(gamec.GameError, match="f.csv.*row 2, column 'cost': '10 EUR' is not a number"):
        gamec.load(tmp_path / "m.game")


def test_the_command_line_shows_the_line_and_a_caret(capsys, tmp_path):
    (tmp_path / "m.game").write_bytes("param цена = 1\r\nlet a = 2 * цина".encode("cp1251") + PLAYER.encode())
    status, out, err = run_cli(capsys, "solve", tmp_path / "m.game")
    assert (status, out) == (2, "")
    assert "m.game:2:13: unknown name 'цина'; did you mean 'цена'?\n    let a = 2 * цина\n                ^" in err


TWO = "player a { var x in [0, 1] %s } player b { var y in [0, 1] maximize y %s } %s"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("player p { var x[4] maximize sum(x) }", r"one entry.*1\.\.4"),
        ("param n = 4 player p[i in 1..2] { var x[i, n] maximize sum(x) }", r"one entry.*1\.\.n"),
        ("param n = 4 set G = {1, n}" + PLAYER, "'n' here is a text label"),
        ("set G = 1..0" + PLAYER, "'G' is empty"),
        (TWO % ("maximize x subject to x == k * x for k in [1, 2]", "", ""), "every real number"),
        (TWO % ("maximize y subject to x <= 1", "", ""), "objective of 'a' holds none"),
        (TWO % ("maximize fixed(x)", "", ""), "objective of 'a' holds none"),
        (inside("maximize q[1]"), r"objective of 'p\[2\]' holds none"),
        (inside("maximize sum(q[j] for j in F if j != i)"), r"objective of 'p\[1\]' holds none"),
        (TWO % ("maximize x subject to c: y <= 1", "", ""), "'c' holds none.*shared"),
        (inside("maximize q[i] subject to c: q[3] <= 1"), r"'c\[1\]' holds none"),
        (inside("var y[i, 1..3] <= c maximize q[i] + sum(y)"), "over the players"),
        (TWO % ("maximize x", "", "shared c: 1 <= 2"), "holds no variable"),
        (TWO % ("var z maximize x", "", ""), "'z' is never used"),
        (TWO % ("maximize x", "", "clear price: 1 >= x"), "'price' is never used"),
        (TWO % ("maximize x - dual(c) * x", "", "shared c: x + y <= 1"), "counts twice"),
        (TWO % ("var s maximize x", "* s", "shared s == 1 - x - y"), "defines 's'.*let s"),
        (TWO % ("var s[0..1] maximize x", "* s[1]", "shared s[1] - s[0] + y == 0"), "defines 's'"),
        (TWO % ("maximize x subject to x <= 5\n -x + y <= 3", "", ""), "continues the constraint"),
        (TWO % ("var u, v in ball(1) maximize x + u + v", "", ""), "its own ball"),
        ('set G = {north} let a = sum(1 for k in G if k == "North")' + PLAYER, "did you mean 'north'"),
        ('set G = {a, b} param o[1..2] = ["a", "B"] let n[k in G] = sum(1 for j in 1..2 if o[j] == k)' + PLAYER,
         "'B' in 'o' never equals"),
    ],
)  # fmt: skip
def test_slips_get_one_warning(text, message):
    (warning,) = gamec.loads(text).warnings
    assert re.search(message, warning)


def test_the_examples_get_no_warning():
    assert {path.name: found for path in EXAMPLES.glob("*.game") if (found := gamec.load(path).warnings)} == {}


def doubling(first, step, count):
    return f"{first}\n" + "\n".join(step.replace("NEW", str(k + 1)).replace("OLD", str(k)) for k in range(count))


TOO_LARGE = {
    "range": ("set G = 1..10^12", "limit"),
    "far range": ("set G = 1..10^100", "limit"),
    "tower": ("param a = 9^9^9^9", "overflows"),
    "brackets": ("param a = " + "(" * 100_000 + "1" + ")" * 100_000, "nest"),
    "signs": ("let a = " + "-" * 20_000 + "x", "nest"),
    "powers": ("let a = " + "x^" * 20_000 + "x", "nest"),
    "product": ("set G = 1..5000  param a[G, G, G] = 0", "limit"),
    "sum": ("set G = 1..5000  let a = sum(x * i * j * k for i in G, j in G, k in G)", "limit"),
    "nested sums": (
        "set G = 1..5000  let a = sum(sum(sum(sin(x + i + j + k) for k in G) for j in G) for i in G)",
        "limit",
    ),
    "nested data": ("set G = 1..5000  param a = sum(sum(sum(i + j + k for k in G) for j in G) for i in G)", "limit"),
    "triangle": ("set G = 1..10^5  let a = sum(x * j for i in G, j in 1..i)", "limit"),
    "functions": (doubling("let f0(s) = sin(s)", "let fNEW(s) = fOLD(fOLD(s))", 40) + " let a = f40(x)", "limit|nest"),
    "calls": (doubling("let f0(s) = s", "let fNEW(s) = fOLD(s) + fOLD(s + 1)", 40) + " let a = f40(x)", "limit"),
    "arguments": ("let f(s) = sin(s) + cos(s)  let a = " + "f(" * 60 + "x" + ")" * 60, "limit"),
    "lists": (doubling("let a0 = x", "let aNEW = [aOLD, aOLD]", 60), "limit"),
    "tuples": (doubling("set S0 = {1}", "set SNEW = {(a, b) for a in SOLD, b in SOLD}", 40), "limit"),
    "squares": (doubling("let a0 = 3", "let aNEW = aOLD * aOLD", 60), "overflows"),
    "recursion": ("param a[t in 1..10^6] = if t == 1 then 0 else a[t - 1] + 1", "limit"),
}


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_past_the_limits(kind):
    text, message = TOO_LARGE[kind]
    assert re.search(message, refusal(text + PLAYER).message)


def test_a_sum_of_5000_written_terms():
    terms = " + ".join(f"(x - {k})^2" for k in range(1, 5001))
    assert gamec.loads(f"player p {{ var x  minimize {terms} }}").solve()["x"] == pytest.approx(2500.5)


def test_a_long_chain_of_lets_in_any_order():
    lets = doubling("let a0 = x", "let aNEW = aOLD + 1", 500).split("\n")[::-1]
    game = gamec.loads("\n".join(lets) + "\nplayer p { var x  minimize a500^2 }")
    assert game.solve()["x"] == pytest.approx(-500)
