"""Long formulas in the terminal, in LaTeX and on the page."""

import re
import shutil
import subprocess

import pytest
from emit_support import AWKWARD, compiled, example

import gamec
from gamec.compiler.symbolic.breaking import break_latex, break_text
from gamec.compiler.symbolic.formulas import formulas

TERMS = " + ".join(f"{k} * demand * x^{k}" for k in range(2, 9))
LONG = f"""param demand = 2
player p {{ var x in [0, 1]  minimize ({TERMS}) / (1 + {TERMS}) + sqrt({TERMS}) + exp({TERMS}) + ({TERMS})^3 }}"""
NAMES = """game "50% of Сибирь & α_1 ≤ 3°"
set F = {"AT&T", "Zürich", "Сибирь", "50% off", "価格"}
param α = 100
player firm[i in F] { var q[i] in [0, 50]  maximize (α - sum(q)) * q[i] + q["AT&T"] + q["Сибирь"] * q["Zürich"] }"""


def test_text_breaks_at_the_loosest_operators():
    text = 'f = alpha * (beta + gamma) + x["a + b, c"] * delta - sum(q[j] for j in F)'
    assert break_text(text, 32) == [
        "f = alpha * (beta + gamma)",
        '    + x["a + b, c"] * delta',
        "    - sum(q[j] for j in F)",
    ]


@pytest.mark.parametrize("name", ["fk_a10a", "fishery", "electricity_3node"])
def test_nothing_is_lost_in_breaking(name):
    found = formulas(example(name))
    for line in (*found.nikaido_isoda.lines, *found.kkt):
        lines = break_text(line.text, 60)
        assert max(map(len, lines)) <= 60 and " ".join(lines).split() == line.text.split()
        bare = re.compile(r"\\(left|right|Bigl|Bigr)| ")
        assert bare.sub("", "".join(break_latex(line.latex, 60))) == bare.sub("", line.latex)


def test_a_wide_fraction_becomes_a_quotient():
    lines = break_latex(r"\frac{" + " + ".join("abcdefghijkl") + "}{z}", 30)
    assert len(lines) > 1 and "".join(lines).replace(" ", "").endswith(r"+k+l\Bigr)/\Bigl({z}\Bigr)")


def test_names_are_multiplied_with_a_dot():
    problem = compiled("param cost = 1  param rate = 2  player p { var x  minimize 2 * cost * rate * x }")
    assert formulas(problem).lagrangians["p"].latex.endswith(r"2 \, \mathrm{cost} \cdot \mathrm{rate} \cdot x")


def test_the_terminal_and_the_page_break_too(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    report = gamec.loads(LONG).check()
    assert max(map(len, str(report).splitlines())) <= 80
    page = report._repr_html_()
    assert "<code>" not in page and page.count("<math") > 2 * page.count('class="formula"')


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.parametrize("text", [NAMES, LONG, AWKWARD["names"]], ids=["labels", "long", "names"])
def test_the_document_compiles_and_fits_the_page(tmp_path, text):
    document = gamec.loads(text).check().to_latex().replace(r"\resizebox", r"\typeout{Overfull}\resizebox")
    (tmp_path / "r.tex").write_text(document, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "r.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and not re.findall(
        rb"Overfull.*|Missing character.*", (tmp_path / "r.log").read_bytes()
    )
