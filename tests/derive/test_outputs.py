import json
import shutil
import subprocess
from pathlib import Path

import pytest
import sympy
from helpers import run_cli

import gamec
from gamec.compiler.closed_form.algebra import Algebra
from gamec.grammar import deadline

CASES = Path(__file__).parent / "cases"
COURNOT = CASES / "cournot.game"


def test_the_terminal_shows_formulas_conditions_signs_and_steps(capsys):
    status, out, _ = run_cli(capsys, "derive", COURNOT)
    assert status == 0
    for line in ("q[i] = (a - c) / (b * (n + 1))", "implied by the assumptions", "By symmetry", "Derived (proved)"):
        assert line in out


def test_the_steps_start_from_the_last_stage():
    steps = gamec.load(CASES / "supply_chain.game").derive().steps
    assert list(dict.fromkeys(step["stage"] for step in steps)) == ["stage 3", "stage 2", "stage 1", None]
    assert [step["equations"] for step in steps[:2]] == [["a + b * w - 2 * b * p = 0"], ["p = (a + b * w) / (2 * b)"]]


def test_no_closed_form_exits_with_1_and_shows_what_is_left(capsys):
    status, out, _ = run_cli(capsys, "derive", CASES / "no_formula.game", "--json")
    assert status == 1 and len(json.loads(out)["equations"]) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--numeric", "a"], "'a' has no value, so it cannot be numeric"),
        (["--numeric", "z"], "no param 'z'"),
        (["--set", "a=1", "--set", "c=2"], "assumption"),
        (["-o", "formulas.csv"], ".json, .tex, .html or .txt"),
        (["--time-limit", "-1"], "time"),
    ],
)
def test_bad_flags(capsys, words, message):
    status, _, errors = run_cli(capsys, "derive", COURNOT, *words)
    assert status == 2 and message in errors


def test_files(capsys, tmp_path):
    for ending, part in ((".json", '"status": "derived"'), (".html", "<mfrac>"), (".tex", r"\frac{a - c}")):
        assert run_cli(capsys, "derive", COURNOT, "-o", path := tmp_path / f"formulas{ending}")[0] == 0
        assert part in path.read_text(encoding="utf-8")
    assert "<mfrac>" in gamec.load(COURNOT).derive()._repr_html_()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles_and_fits_whatever_the_names(tmp_path):
    text = """game "50% of R&D"
    set Städte = {Köln, "a_b"}
    param θ_max[Städte] = [3, 4]
    param цена = 1
    player firm_1[s in Städte] { var x_1[s] >= 0  maximize (θ_max[s] - sum(x_1)) * x_1[s]
    subject to x_1[s] <= цена }"""
    (tmp_path / "a.tex").write_text(gamec.loads(text).derive().to_latex(), encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, text=True, errors="replace"
    )
    assert done.returncode == 0 and "Overfull" not in done.stdout


def test_sympy_expressions():
    a, b, c, n, i = sympy.symbols("a b c n i")
    found = gamec.load(COURNOT).derive().to_sympy()
    assert found["variables"]["q[i]"] == (a - c) / (b * (n + 1)) and found["conditions"] == [a - c >= 0, b > 0]
    output = gamec.load(CASES / "unequal_costs.game").derive().to_sympy()["variables"]["q[i]"]
    costs = {sympy.IndexedBase("c")[k]: cost for k, cost in ((1, 10), (2, 25))}
    assert output.subs({n: 2, i: 1, a: 100}).doit().subs(costs) == 35
    with pytest.raises(gamec.GameError, match="No closed form"):
        gamec.load(CASES / "no_formula.game").derive().to_sympy()


def test_the_time_limit_ends_the_algebra(monkeypatch):
    game, derivative, calls = gamec.load(CASES / "supply_chain.game"), Algebra.derivative, []

    def late(*arguments, **options):
        calls.append(arguments)
        deadline._current.get().end = 0.0
        return derivative(*arguments, **options)

    monkeypatch.setattr(Algebra, "derivative", late)
    found = game.derive()
    assert found.status == "no_closed_form" and "time limit of 60 s" in found.message and len(calls) == 1


def test_formulas_that_would_fill_pages_are_refused():
    names = [f"a{i}{j}" for i in range(6) for j in range(6)]
    text = "".join(f"param {name} = {0.1 if name[1] != name[2] else 1}\n" for name in names)
    for i in range(6):
        text += f"player p{i} {{ var x{i}  maximize x{i} * (1 - {' - '.join(f'a{i}{j} * x{j}' for j in range(6))}) }}\n"
    assert "too long to be of use" in gamec.loads(text).derive().message


def test_a_game_without_values_loads_but_does_not_solve(capsys):
    game = gamec.load(COURNOT)
    with pytest.raises(gamec.GameError, match="'n' has no value, nor have 'a', 'b', 'c'"):
        game.solve()
    assert game.with_params(n=2, a=13).with_params(b=1, c=1).solve()["q"] == pytest.approx([4, 4])
    assert "no values for n, a, b, c" in repr(game) and "assume" in game._repr_html_()
    status, _, errors = run_cli(capsys, "solve", COURNOT, "--set", "n=2")
    assert status == 2 and "cournot.game:2:7" in errors and "--set a=..." in errors


@pytest.mark.parametrize(
    ("text", "message"),
    [("assume a > 1 and a < 0", "no values of a were found"), ("let y = b", "unknown name 'b'")],
)
def test_other_errors_still_show_where_values_are_missing(text, message):
    with pytest.raises(gamec.GameError, match=message):
        gamec.loads(f"param a\n{text}\nplayer p {{ var x  maximize a * x - x^2 }}")
