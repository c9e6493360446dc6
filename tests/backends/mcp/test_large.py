"""Each structure that large models are solved by, against plain linear algebra or conditions written by hand."""

import threading
import time

import numpy as np
import pytest
from helpers import EXAMPLES
from scipy.sparse import block_array, coo_array, diags_array, eye_array, kron
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

import gamec
from gamec.backends.core.progress import Awaited, listening
from gamec.backends.mcp import arrow
from gamec.backends.mcp.linear import Factors, Pattern
from gamec.grammar.deadline import OutOfTime, time_limit

ROADS = (EXAMPLES / "large" / "roads.game").read_text(encoding="utf-8")


def grid(side, zones, trips=150.0):
    """Two-way streets on a square, with the nodes numbered at random."""
    rng = np.random.default_rng(side + zones)
    nodes = rng.permutation(side * side).reshape(side, side) + 1
    first = np.concatenate([nodes[:-1].ravel(), nodes[:, :-1].ravel()])
    second = np.concatenate([nodes[1:].ravel(), nodes[:, 1:].ravel()])
    links = 2 * len(first)
    return {
        "nodes": side * side, "links": links, "zones": zones,
        "tail": np.concatenate([first, second]), "head": np.concatenate([second, first]),
        "free": rng.uniform(0.5, 2, links), "capacity": rng.choice([900.0, 1800.0], links),
        "trips": trips * rng.lognormal(size=(zones, zones)) * (1 - np.eye(zones)),
    }  # fmt: skip


def assert_on_shortest_paths(data, x, costs):
    """`costs` are by origin and link, or by link alone."""
    tail, head, nodes, zones = data["tail"] - 1, data["head"] - 1, data["nodes"], data["zones"]
    for origin, (flow, cost) in enumerate(zip(x, np.broadcast_to(costs, x.shape), strict=True)):
        distances = dijkstra(coo_array((cost, (tail, head)), shape=(nodes, nodes)).tocsr(), indices=origin)
        assert cost @ flow == pytest.approx(data["trips"][origin] @ distances[:zones], rel=1e-11)
        arriving = np.bincount(head, flow, nodes) - np.bincount(tail, flow, nodes)
        arriving[origin] = 0.0
        assert arriving == pytest.approx(np.pad(data["trips"][origin], (0, nodes - zones)), abs=1e-9 * flow.max())


def travel_times(data, x):
    return data["free"] * (1 + 0.15 * (x.sum(axis=0) / data["capacity"]) ** 4)


@pytest.mark.parametrize(("side", "zones", "trips"), [(9, 12, 150), (9, 12, 600), (14, 3, 2000)])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_drivers_take_shortest_paths(side, zones, trips, unit):
    data = grid(side, zones, trips * unit)
    data["capacity"] *= unit
    result = gamec.loads(ROADS, data).solve(max_iter=60)
    assert (result.status, result.certificate) == ("equilibrium", "proved")
    assert_on_shortest_paths(data, result["x"], travel_times(data, result["x"]))


def test_shared_limits_on_links_act_as_tolls():
    data = grid(9, 12)
    result = gamec.loads(ROADS + "shared limit: sum(x[:, a]) <= 3500 for a in Links", data).solve(max_iter=60)
    assert (result.status, result.certificate) == ("equilibrium", "proved")
    flow, tolls = result["x"].sum(axis=0), result["limit"]
    assert tolls.max() > 0 and flow.max() <= 3500 + 1e-8 and flow[tolls > 0] == pytest.approx(3500)
    assert_on_shortest_paths(data, result["x"], travel_times(data, result["x"]) + tolls)


def test_fleets_count_the_delay_that_they_cause_themselves():
    data = grid(9, 12)
    result = gamec.loads(ROADS.replace("fixed(time[a])", "time[a]"), data).solve(max_iter=60)
    assert result.status == "equilibrium"
    x = result["x"]
    slopes = data["free"] * 0.6 * x.sum(axis=0) ** 3 / data["capacity"] ** 4
    assert_on_shortest_paths(data, x, travel_times(data, x) + slopes * x)


@pytest.mark.parametrize(("steps", "most_dense"), [(60, 6000), (0, 6000), (60, 1)])
def test_blocks_with_a_border_solve_like_the_whole_matrix(monkeypatch, steps, most_dense):
    """By the Krylov method; by the whole Schur complement, where that fails; by sparse LU, where that is too large."""
    monkeypatch.setattr(arrow, "_KRYLOV_STEPS", steps)
    monkeypatch.setattr(arrow, "MAX_DENSE", most_dense)
    rng, players, data = np.random.default_rng(0), 14, grid(8, 1)
    links, ends = data["links"], np.concatenate([data["head"], data["tail"]]) - 1
    incidence = coo_array((np.repeat([1.0, -1.0], links), (ends, np.tile(np.arange(links), 2)))).tocsr()[1:]
    rows, total = kron(eye_array(players), incidence), kron(np.ones((1, players)), eye_array(links))
    felt = diags_array(rng.uniform(0.5, 1.5, players * links)) @ total.T
    matrix = block_array([[None, rows.T, felt], [-rows, None, None], [total, None, -eye_array(links)]]).tocsr()
    matrix.eliminate_zeros()
    matrix, size, count = matrix.tocoo(), matrix.shape[0], players * links
    diagonal = np.pad(10 ** rng.uniform(-3, 3, count), (0, rows.shape[0]))
    has_pivot, owner = np.pad(diagonal > 0, (0, links), constant_values=True), np.arange(count) // links
    pattern = Pattern(size, matrix.row.astype(np.intp), matrix.col.astype(np.intp), has_pivot, owner, links)
    right, doing = rng.normal(size=len(diagonal)), []
    with listening(doing.append):
        factors = Factors(pattern.matrix(matrix.data), diagonal, 1.0, np.zeros(len(right), dtype=bool))
    expected = spsolve((matrix + diags_array(np.pad(diagonal, (0, links)))).tocsc(), np.pad(right, (0, links)))
    assert factors.solve(right, refinements=3) == pytest.approx(expected[:-links], abs=1e-8 * np.abs(expected).max())
    assert doing[0].startswith("factorizing block 1 of")


def test_a_dense_matrix_of_shared_rows_in_a_sparse_model():
    rng, markets, lines = np.random.default_rng(0), 150, 160
    shift, top = rng.normal(size=(lines, markets)), rng.uniform(80, 140, markets)
    text = f"""set M = 1..{markets}  set L = 1..{lines}  param shift[L, M]  param top[M]
        player firm[f in 1..5] {{
            var s[f, M] >= 0
            maximize sum((top[m] - 0.2 * sum(s[:, m]) - 10 * f) * s[f, m] for m in M)
        }}
        let sold[m in M] = sum(s[:, m])
        shared line: shift @ sold <= 2000"""
    result = gamec.loads(text, {"shift": shift, "top": top}).solve(max_iter=60)
    assert result.certificate == "proved"
    s, prices = result["s"], result["line"]
    slopes = top - 0.2 * (s.sum(axis=0) + s) - 10 * np.arange(1, 6)[:, None] - prices @ shift
    assert np.abs(np.minimum(s, -slopes)).max() < 1e-9
    assert prices.max() > 0 and np.abs(np.minimum(prices, 2000 - shift @ s.sum(axis=0))).max() < 1e-8


def test_prices_climb_from_below_cost_rather_than_drift_to_where_nobody_buys():
    rng, cost = np.random.default_rng(0), np.array([4.0, 6.0, 11.0, 25.0])
    alpha, taste = rng.lognormal(-0.5, 0.2, 6), 0.4 * cost + rng.normal(-2, 1, (6, 4))
    data = {"products": 4, "firms": 4, "people": 6, "owner": [1, 2, 3, 4], "cost": cost, "alpha": alpha, "taste": taste}
    result = gamec.load(EXAMPLES / "large" / "mixed_logit.game", data).solve("newton")
    assert result.status == "equilibrium" and result.iterations <= 20
    p = cost.copy()
    for _ in range(200):  # the markup equation, as a fixed point
        appeal = np.exp(taste - alpha[:, None] * p)
        shares = appeal / (1 + appeal.sum(axis=1, keepdims=True))
        p = cost + shares.sum(axis=0) / (alpha @ (shares * (1 - shares)))
    assert result["p"] == pytest.approx(p, rel=1e-9)


def test_a_long_call_reports_progress_and_hears_an_interrupt():
    def interrupt(doing):
        raise KeyboardInterrupt(doing)

    is_released = threading.Event()
    with listening(interrupt), pytest.raises(KeyboardInterrupt, match="factorizing"):
        Awaited("factorizing", is_released.wait)
    is_released.set()


def test_a_long_call_is_given_up_at_the_time_limit():
    is_released = threading.Event()
    with time_limit(0.01), pytest.raises(OutOfTime):
        Awaited("factorizing", is_released.wait)
    is_released.set()


def test_a_long_call_hands_back_its_result_or_its_error_and_its_thread_ends():
    before = set(threading.enumerate())
    assert Awaited("adding", lambda: time.sleep(0.01) or 2).result == 2
    with pytest.raises(ZeroDivisionError):
        Awaited("dividing", lambda: 1 / 0)
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()
