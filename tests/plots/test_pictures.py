import csv
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import example, run_cli

import gamec
from gamec._plots import pictures
from gamec._plots.series import draw_convergence

HOSTILE = r"""
# </pre><script>alert(1)</script>
game "<script>alert(2)</script> $\\frac$ & co"
set L = {"</svg><img src=x onerror=alert(3)>", "$x^$ &lt;b&gt;"}
param tag = "=<iframe>"
let shown = tag
player _p[i in L] { var x[i] in [0, 1]  maximize x[i] * (1 - sum(x)) }
"""


@pytest.fixture
def drawn(monkeypatch):
    """The figures that were drawn, without the cost of rendering them."""
    from matplotlib.figure import Figure

    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    return figures


def curve(axes, label):
    (line,) = (line for line in axes.lines if line.get_label().startswith(label))
    return np.array(line.get_data(), dtype=float)


def test_the_plane_shows_best_responses_within_the_shared_constraint(capsys, tmp_path, drawn):
    assert run_cli(capsys, "solve", example("harker"), "--plot", tmp_path / "p.png")[0] == 0
    (axes,) = drawn[0].axes
    x, y = curve(axes, "best response of first")
    assert x == pytest.approx(np.minimum(np.minimum(17 - 4 / 3 * y, 15 - y), 10), abs=1e-3)
    x, y = curve(axes, "best response of second")
    assert y == pytest.approx(np.minimum(np.minimum(12.125 - 0.625 * x, 15 - x), 10), abs=1e-3)
    assert curve(axes, "iterates")[:, -1] == pytest.approx([5, 9])
    (feasible,) = axes.collections[0].get_paths()
    assert feasible.contains_points([(7, 7.9), (7, 8.1)]).tolist() == [True, False]


def test_a_jump_is_a_break_and_a_failure_is_not_called_an_equilibrium(capsys, tmp_path, drawn):
    run_cli(capsys, "solve", example("no_equilibrium"), "--max-iter", 3, "--plot", tmp_path / "p.png")
    (axes,) = drawn[0].axes
    x, _ = curve(axes, "best response of hider")
    assert set(x[~np.isnan(x)]) == {0, 1} and np.isnan(x).sum() == 1
    assert not any(line.get_label().startswith("equilibrium") for line in axes.lines)


def test_other_games_show_payoffs_against_deviations(capsys, tmp_path, drawn):
    run_cli(capsys, "solve", example("market"), "--plot", tmp_path / "p.png")
    assert [axes.get_title() for axes in drawn[0].axes] == ["firm[1]", "firm[2]", "firm[3]"]
    q, payoff = curve(drawn[0].axes[1], "q[2]")
    assert payoff == pytest.approx((100 - 2 * q) * q)


@pytest.mark.parametrize("name", ["electricity_3node", "exploration", "fk_a16", "water_filling", "stackelberg"])
def test_no_allowed_move_is_drawn_above_the_equilibrium(capsys, tmp_path, drawn, name):
    run_cli(capsys, "solve", example(name), "--plot", tmp_path / "p.png")
    for axes in drawn[0].axes:
        *curves, point = axes.lines
        sign = 1 if axes.get_ylabel().startswith("payoff") else -1
        best = max(np.nanmax(sign * line.get_ydata()) for line in curves if line.get_linestyle() == "-")
        assert best == pytest.approx(sign * point.get_ydata()[0], rel=1e-6)


def test_a_sweep_shows_each_table_and_marks_failures(capsys, tmp_path, drawn):
    run_cli(capsys, "sweep", example("duopoly"), "--over", "a=9,-3,3", "--plot", tmp_path / "p.png")
    axes = drawn[0].axes[0]
    assert curve(axes, "z") == pytest.approx(np.array([[-3, 3, 9], [np.nan, 1, 3]]), nan_ok=True)
    assert list(axes.lines[-1].get_xdata()) == [-3]


def test_a_sweep_of_two_params_gives_lines_or_a_map(capsys, tmp_path, drawn):
    (tmp_path / "m.game").write_text("param a param b player p { var x  minimize (x - a - 10 * b)^2 }")
    for over in ("b=1,2", "b=1:9:9"):
        run_cli(
            capsys, "sweep", tmp_path / "m.game", "--over", over, "--over", "a=0:9:10", "--plot", tmp_path / "p.png"
        )
    a, x = curve(drawn[0].axes[0], "b = 2")
    assert x == pytest.approx(a + 20)
    assert drawn[1].axes[0].collections[0].get_array().ravel().tolist() == pytest.approx(list(range(10, 100)))


def test_convergence_keeps_an_exact_zero_on_the_chart(tmp_path, drawn):
    pictures.save(str(tmp_path / "p.svg"), draw_convergence, {"one": [(0, 5.0), (1, 1e-3), (2, 0.0)], "none": []})
    (axes,) = drawn[0].axes
    assert axes.get_yscale() == "log" and curve(axes, "one")[1] == pytest.approx([5, 1e-3, 1e-4])


def test_files_are_real_and_repeatable_whatever_the_labels(capsys, tmp_path):
    (tmp_path / "m.game").write_text(HOSTILE)
    for name in ("a.svg", "b.svg", "c.PNG"):
        assert run_cli(capsys, "solve", tmp_path / "m.game", "--plot", tmp_path / name)[0] == 0
    assert (tmp_path / "c.PNG").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()
    assert "x[$x^$ &lt;b&gt;]" in "".join(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())


def test_without_matplotlib_plot_is_refused_and_the_page_has_no_picture(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "find_spec", lambda name: None)
    status, out, err = run_cli(capsys, "solve", example("market"), "--plot", tmp_path / "p.png")
    assert (status, out) == (2, "") and "gamec[plot]" in err
    assert run_cli(capsys, "solve", example("market"), "-o", tmp_path / "r.html")[0] == 0
    assert "svg" not in Page((tmp_path / "r.html").read_text(encoding="utf-8")).tags


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.pieces = set(), [], []
        self.feed(text)
        self.text = "".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.pieces.append(data)

    def assert_inert(self):
        assert not self.tags & {"script", "img", "iframe", "link", "a", "b", "object"}
        assert not [name for name, _ in self.attributes if name.startswith("on")]
        assert all(value.startswith("#") for name, value in self.attributes if name.endswith(("href", "src")))


def test_the_page_holds_everything(capsys, tmp_path):
    run_cli(capsys, "solve", example("market"), "--sensitivity", "--set", "a=230", "-o", tmp_path / "r.html")
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    page.assert_inert()
    assert {"svg", "math", "msub", "table"} <= page.tags and "code" not in page.tags
    assert "maximize (price - cost[i]) * q[i]" in page.text and "Equilibrium (proved)" in page.text
    cells = "|".join(page.pieces)
    assert all(
        pair in cells for pair in ("|q[2]|30|", "|price|80|", "|a|230|", "|q[2]|0.16666667|", "|proved, strict|")
    )


def test_users_text_is_escaped_everywhere(capsys, tmp_path):
    (tmp_path / "m.game").write_text(HOSTILE)
    run_cli(capsys, "solve", tmp_path / "m.game", "-o", tmp_path / "r.html")
    game = gamec.loads(HOSTILE)
    displays = [item._repr_html_() for item in (game, game.check(), game.solve())]
    for page in map(Page, [(tmp_path / "r.html").read_text(encoding="utf-8"), *displays]):
        page.assert_inert()
        assert "<script>alert(2)</script>" in page.text and "table" in page.tags
    assert "math" in Page(displays[1]).tags


def test_a_page_does_not_pass_off_a_failure(capsys, tmp_path):
    assert run_cli(capsys, "solve", example("no_equilibrium"), "--max-iter", 3, "-o", tmp_path / "r.html")[0] == 1
    text = Page((tmp_path / "r.html").read_text(encoding="utf-8")).text
    assert "Not converged" in text and "not a certified answer" in text and "refuted" in text


def test_json_and_csv_files(capsys, tmp_path):
    (tmp_path / "m.game").write_text(HOSTILE)
    _, out, _ = run_cli(capsys, "solve", example("harker"), "--json", "-o", tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text()) == json.loads(out)
    run_cli(capsys, "solve", tmp_path / "m.game", "-o", tmp_path / "r.csv")
    with open(tmp_path / "r.csv", encoding="utf-8", newline="") as file:
        found = {(row["kind"], row["name"]): row["value"] for row in csv.DictReader(file)}
    assert (found["result", "status"], found["value", "shown"]) == ("equilibrium", "'=<iframe>")
    assert float(found["variable", "x[$x^$ &lt;b&gt;]"]) == pytest.approx(1 / 3)


def test_an_unknown_kind_of_file_is_refused(capsys, tmp_path):
    status, _, err = run_cli(capsys, "solve", example("market"), "-o", tmp_path / "r.xlsx")
    assert status == 2 and ".json, .csv or .html" in err and not list(tmp_path.iterdir())


def test_to_frame():
    frame = gamec.load(example("market")).solve().to_frame()
    assert frame[frame.kind == "variable"].value.tolist() == pytest.approx([20, 25, 20])
    assert frame.set_index("name").value["price"] == pytest.approx(70) and frame.attrs["status"] == "equilibrium"


def test_what_is_shaded_meets_every_member_of_a_countable_family(capsys, tmp_path, drawn):
    run_cli(capsys, "solve", example("countable_system"), "--plot", tmp_path / "p.png")
    corners = np.concatenate([path.vertices for path in drawn[0].axes[0].collections[0].get_paths()])
    assert np.hypot(*corners.T).max() < 1.02 and corners.sum(axis=1).min() > 1.38


def test_a_narrow_peak_of_a_continuum_is_not_missed(capsys, tmp_path, drawn):
    rule = "x + y <= 2 - exp(-((t - 0.51) / 0.003)^2) for t in [0, 1]"
    (tmp_path / "m.game").write_text(f"system {{ var x, y in [0, 2]  subject to {rule} }}")
    run_cli(capsys, "solve", tmp_path / "m.game", "--plot", tmp_path / "p.png")
    (shaded,) = drawn[0].axes[0].collections[0].get_paths()
    assert shaded.contains_points([(0.45, 0.45), (0.55, 0.55)]).tolist() == [True, False]


def test_a_continuum_constraint_is_a_curve(capsys, tmp_path, drawn):
    _, out, _ = run_cli(capsys, "solve", example("robust_quota"), "--json", "--plot", tmp_path / "p.png")
    x, y = json.loads(out)["variables"].values()
    t, excess = curve(drawn[0].axes[1], "smoke")
    assert excess == pytest.approx(x * np.cos(t) + y * np.sin(t) - 2, abs=1e-12) and t[-1] == pytest.approx(np.pi / 2)


def test_all_the_equilibria_are_drawn(capsys, tmp_path, drawn):
    players = "player p[i in 1..n] { var x[i] in [0, 1]  maximize x[i] * (sum(x) - x[i] - (n - 1) / 2) }"
    (tmp_path / "m.game").write_text(f"param n {players}")
    for n in (2, 3):
        assert (
            run_cli(capsys, "solve", tmp_path / "m.game", "--set", f"n={n}", "--all", "--plot", tmp_path / "p.png")[0]
            == 0
        )
    assert curve(drawn[0].axes[0], "equilibria") == pytest.approx(np.array([[0, 0.5, 1]] * 2))
    assert curve(drawn[1].axes[0], "#1")[1] == pytest.approx([0, 0, 0])


def test_a_large_family_is_a_distribution(capsys, tmp_path, drawn):
    (tmp_path / "m.game").write_text("param a = 1  player p[i in 1..101] { var x[i]  minimize (x[i] - a * i)^2 }")
    run_cli(capsys, "solve", tmp_path / "m.game", "--plot", tmp_path / "p.png")
    (bars,) = (axes.patches for axes in drawn[0].axes if axes.get_xlabel() == "x")
    assert sum(bar.get_height() for bar in bars) == 101 and bars[0].get_x() == pytest.approx(1)
    run_cli(capsys, "sweep", tmp_path / "m.game", "--over", "a=1,2", "--plot", tmp_path / "p.png")
    assert curve(drawn[1].axes[0], "median")[1] == pytest.approx([51, 102])


def test_restarts_are_separate_paths(capsys, tmp_path, drawn):
    run_cli(capsys, "solve", example("no_equilibrium"), "--max-iter", 40, "--plot", tmp_path / "p.png")
    (axes,) = drawn[0].axes
    paths = [line for line in axes.lines if line.get_color() == "#555555"]
    assert len(paths) == 1 + curve(axes, "restarts").shape[1] > 1


@pytest.mark.parametrize("words", [["solve"], ["sweep", "--over", "cost[coal]=10,20"]])
def test_no_legend_covers_the_data(capsys, tmp_path, drawn, words):
    run_cli(capsys, *words, example("electricity_3node"), "--plot", tmp_path / "p.png")
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    FigureCanvasAgg(drawn[0]).draw()
    legends = [axes.get_legend().get_window_extent() for axes in drawn[0].axes if axes.get_legend()]
    assert legends and not any(box.overlaps(axes.bbox) for box in legends for axes in drawn[0].axes)


def test_whole_numbers_are_drawn_as_dots_with_every_best_response(capsys, tmp_path, drawn):
    model = tmp_path / "units.game"
    model.write_text("player firm[i in 1..2] { var q[i] in 0..6  maximize (7 - sum(q)) * q[i] }")
    assert run_cli(capsys, "solve", model, "--plot", tmp_path / "p.png")[0] == 0
    profit = {(own, rival): (7 - own - rival) * own for own in range(7) for rival in range(7)}
    best = {(own, rival) for (own, rival), value in profit.items() if value == max(profit[q, rival] for q in range(7))}
    assert set(map(tuple, curve(drawn[0].axes[0], "best response of firm[1]").T)) == best


@pytest.mark.parametrize("kind", ["player", "leader"])
def test_a_payoff_is_drawn_only_at_the_values_that_a_variable_may_take(capsys, tmp_path, drawn, kind):
    model = tmp_path / "menu.game"
    model.write_text(f"""{kind} shop {{ var p in {{4, 6.5, 9}}  maximize p * (12 - p) }}
        player b[i in 1..2] {{ var y[i]  maximize -(y[i] - p)^2 }}""")
    assert run_cli(capsys, "solve", model, "--plot", tmp_path / "p.png")[0] == 0
    assert curve(drawn[0].axes[0], "p") == pytest.approx(np.array([[4, 6.5, 9], [32, 35.75, 27]]))
