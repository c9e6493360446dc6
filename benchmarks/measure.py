"""Times one solver on one model in this process, which must be fresh: python measure.py CASE SIZE-OR-FOLDER.

Libraries are imported and the data is made before the clock starts. Load, compile, solve and certificate are timed,
in CPU seconds.
"""

import json
import os
import re
import resource
import sys
import time
from pathlib import Path

import numpy as np
import peers
import scipy.optimize  # noqa: F401
import scipy.sparse.linalg  # noqa: F401
import sympy.tensor.tensor  # noqa: F401  (SymPy imports this part of itself at the first addition)
import traffic
import workloads

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


def with_gamec(model, params, residual):
    from gamec import load

    def check(result):
        if (result.status, result.certificate) != ("equilibrium", "proved"):
            raise SystemExit(f"{model}: {result.status}, {result.certificate}: {result.message}")
        return residual(result)

    return lambda: load(EXAMPLES / f"{model}.game", params).solve(), check


def oligopoly(n):
    return with_gamec("large/oligopoly", {"n": n}, lambda r: workloads.oligopoly_residual(r["q"], r["emissions"]))


def markets(firms):
    def residual(r):
        return workloads.markets_residual(r["q"], r["capacity"], r["delivery"])

    return with_gamec("large/markets", {"firms": firms}, residual)


def batteries(hours):
    def residual(r):
        return workloads.batteries_residual(r["out"], r["level"], r["initial"], r["balance"])

    return with_gamec("large/batteries", {"hours": hours}, residual)


def network(arcs):
    nodes = (arcs + 21 + 3) // 4
    return with_gamec("large/network", {"nodes": nodes}, lambda r: workloads.network_residual(r["f"], r["balance"]))


def dense(players):
    G, c, A, b = workloads.dense_quadratic(players)
    params = {
        "players": players, "rows": len(b), "b": b,
        "G": G.reshape(players, 5, players, 5), "c": c.reshape(players, 5), "A": A.reshape(-1, players, 5),
    }  # fmt: skip
    return with_gamec(
        "large/dense_quadratic", params, lambda r: workloads.dense_residual(r["x"].ravel(), r["limit"], G, c, A, b)
    )


def matrix(n):
    A = workloads.matrix(n)
    return with_gamec("large/matrix", {"n": n, "A": A}, lambda r: workloads.matrix_residual(r["p"], r["q"], A))


def roads(zones):
    data = workloads.roads(zones)
    return with_gamec("large/roads", data, lambda r: traffic.Network.of_roads(data).relative_gap(r["x"].sum(axis=0)))


def roads_clarabel(zones):
    return traffic.by_clarabel(traffic.Network.of_roads(workloads.roads(zones)))


def prices(model, params, residual, is_above_cost):
    """A market under logit demand. No certificate proves it, so the residual is the only check."""
    from gamec import loads

    text = model.read_text(encoding="utf-8")
    os.chdir(model.parent)

    def check(result):
        if result.status != "equilibrium":
            raise SystemExit(f"{model}: {result.status}: {result.message}")
        return residual(np.asarray(result["p"]))

    return lambda: loads(text.replace(">= 0", ">= cost[j]") if is_above_cost else text, params).solve(), check


def logit(products, is_above_cost=False):
    data, model = workloads.mixed_logit(products), EXAMPLES / "large" / "mixed_logit.game"
    return prices(model, data, lambda p: workloads.mixed_logit_residual(p, data), is_above_cost)


def logit_above_cost(products):
    return logit(products, is_above_cost=True)


def real_logit(folder, is_above_cost=False):
    observed = traffic.columns(folder / "products.csv")["price"]
    return prices(folder / "model.game", {}, lambda p: np.abs(p / observed - 1).max(), is_above_cost)


def real_logit_above_cost(folder):
    return real_logit(folder, is_above_cost=True)


def real_network(folder):
    first_thru = re.search(r"param first_thru = (\d+)", (folder / "model.game").read_text(encoding="utf-8"))
    return traffic.Network.read(folder, int(first_thru[1]) if first_thru else 1)


def real_roads(folder):
    network = real_network(folder)

    def residual(result):
        flow = np.asarray(result["flow"])
        if (folder / "published.csv").exists():  # flows are unique only where time rises with them
            differences = np.abs(flow - traffic.columns(folder / "published.csv")["flow"])[network.b > 0]
            print(f"{folder.name} is within {differences.max():.1e} of the published flows", file=sys.stderr)
        return network.relative_gap(flow)

    return with_gamec(folder / "model", {}, residual)


def real_roads_clarabel(folder):
    return traffic.by_clarabel(real_network(folder))


def real_roads_aequilibrae(folder):
    return traffic.by_aequilibrae(real_network(folder))


def real_ptdf(folder, form="ptdf", other="angles"):
    """The two forms of one market are each other's check."""
    from gamec import load

    def residual(result):
        sales = load(folder / f"{other}.game").solve()["s"]
        return np.abs(result["s"] - sales).max() / sales.max()

    return with_gamec(folder / form, {}, residual)


def real_angles(folder):
    return real_ptdf(folder, "angles", "ptdf")


def market_residual(result, a=200):
    q = result["q"]
    return np.abs(q - np.clip(q + a - 2 * q.sum() - 2 * q - [10, 20, 30], 0, [20, 50, 70])).max()


def market(_):
    return with_gamec("market", {}, market_residual)


def market_warm(count):
    """`count` solves with new params, after a first."""
    import gamec

    game, values = gamec.load(EXAMPLES / "market.game"), np.linspace(150, 250, count)
    game.solve()

    def check(results):
        assert all(result.certificate == "proved" for result in results)
        return max(map(market_residual, results, values))

    return lambda: [game.with_params(a=a).solve() for a in values], check


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main():
    name, size = sys.argv[1], int(sys.argv[2]) if sys.argv[2].isdigit() else Path(sys.argv[2])
    solve, check = (globals().get(name) or getattr(peers, name))(size)
    before, began = peak_megabytes(), time.process_time()
    answer = solve()
    seconds, peak = time.process_time() - began, peak_megabytes()
    print(json.dumps({"seconds": seconds, "peak": peak, "added": peak - before, "residual": float(check(answer))}))


if __name__ == "__main__":
    main()
