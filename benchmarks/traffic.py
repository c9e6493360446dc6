"""Road networks without gamec: their data, an independent check of link flows, and two peers."""

import csv
import os
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, eye_array, kron
from scipy.sparse.csgraph import dijkstra

MOST_FRANK_WOLFE_STEPS = 1500


@dataclass
class Network:
    """Nodes count from 0. The first ones are zones, and those below `first_thru` carry no through traffic."""

    tail: np.ndarray
    head: np.ndarray
    free: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray
    trips: np.ndarray  # by origin and destination
    first_thru: int = 0

    @classmethod
    def of_roads(cls, data):
        """From the params of examples/large/roads.game."""
        b, power = np.full((data["links"], 2), [0.15, 4.0]).T
        return cls(data["tail"] - 1, data["head"] - 1, data["free"], data["capacity"], b, power, data["trips"])

    @classmethod
    def read(cls, folder, first_thru):
        links, pairs = columns(folder / "links.csv"), columns(folder / "trips.csv")
        tail, head, origin, goal = (
            labels.astype(int) - 1 for labels in (links["from"], links["to"], pairs["origin"], pairs["destination"])
        )
        trips = np.zeros((max(origin.max(), goal.max()) + 1,) * 2)
        trips[origin, goal] = np.where(origin == goal, 0.0, pairs["trips"])
        return cls(tail, head, links["free"], links["capacity"], links["b"], links["power"], trips, first_thru - 1)

    @property
    def nodes(self):
        return max(self.tail.max(), self.head.max()) + 1

    @property
    def origins(self):
        return np.flatnonzero(self.trips.sum(axis=1))

    def is_open(self, origin):
        return (self.tail >= self.first_thru) | (self.tail == origin)

    def relative_gap(self, flow):
        """The share of all travel time that shortest paths would save, or the share of trips that go astray."""
        time, shortest, zones = self.free * (1 + self.b * (flow / self.capacity) ** self.power), 0.0, len(self.trips)
        for origin in self.origins:
            usable, goals = self.is_open(origin), np.flatnonzero(self.trips[origin])
            graph = coo_array((time[usable], (self.tail[usable], self.head[usable])), shape=(self.nodes,) * 2)
            shortest += self.trips[origin, goals] @ dijkstra(graph.tocsr(), indices=origin)[goals]
        arriving = np.bincount(self.head, flow, self.nodes) - np.bincount(self.tail, flow, self.nodes)
        arriving[:zones] -= self.trips.sum(axis=0) - self.trips.sum(axis=1)
        return max(abs(1 - shortest / (time @ flow)), np.abs(arriving).max() / self.trips.sum())


def columns(path):
    with open(path, newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, dtype=float).T, strict=True))


def by_clarabel(network):
    """Beckmann's programme with one flow for each origin, in thousands so that Clarabel converges."""
    import cvxpy as cp

    def solve():
        links, origins, unit = np.arange(len(network.tail)), network.origins, 1000.0
        ends = np.concatenate([network.head, network.tail]), np.tile(links, 2)
        incidence = coo_array((np.repeat([1.0, -1.0], len(links)), ends), shape=(network.nodes, len(links)))
        demand = np.pad(network.trips[origins], ((0, 0), (0, network.nodes - len(network.trips))))
        is_row = (np.arange(network.nodes) != origins[:, None]).ravel()
        is_open = np.concatenate([network.is_open(origin) for origin in origins])
        balance = kron(eye_array(len(origins)), incidence, "csr")[is_row][:, is_open]
        total = kron(np.ones((1, len(origins))), eye_array(len(links)), "csr")[:, is_open]
        x, flow = cp.Variable(is_open.sum(), nonneg=True), cp.Variable(len(links))
        capacity, cost = network.capacity / unit, network.free @ flow
        for power in np.unique(network.power[network.b > 0]):
            at = np.flatnonzero((network.power == power) & (network.b > 0))
            weights = (network.free * network.b * capacity)[at] / (power + 1)
            cost += weights @ cp.power(flow[at] / capacity[at], power + 1)
        rows = [balance @ x == demand.ravel()[is_row] / unit, flow == total @ x]
        cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL")
        return unit * np.maximum(flow.value, 0.0)

    return solve, network.relative_gap


def by_aequilibrae(network):
    """Biconjugate Frank-Wolfe steps on one core, towards a relative gap of 1e-8."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    def solve():
        ids, zones, graph = np.arange(len(network.tail)) + 1, np.arange(len(network.trips)) + 1, Graph()
        graph.network = pd.DataFrame({
            "link_id": ids, "a_node": network.tail + 1, "b_node": network.head + 1, "direction": 1,
            "free": network.free, "capacity": network.capacity, "b": network.b, "power": np.maximum(network.power, 1),
        })  # fmt: skip
        graph.prepare_graph(zones)
        graph.set_graph("free")
        graph.set_blocked_centroid_flows(bool(network.first_thru))
        demand = AequilibraeMatrix()
        demand.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
        demand.index[:], demand.matrix["trips"][:] = zones, network.trips
        demand.computational_view(["trips"])
        assignment = TrafficAssignment()
        assignment.set_classes([TrafficClass("cars", graph, demand)])
        assignment.set_vdf("BPR")
        assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
        assignment.set_capacity_field("capacity")
        assignment.set_time_field("free")
        assignment.set_algorithm("bfw")
        assignment.set_cores(1)
        assignment.max_iter, assignment.rgap_target = MOST_FRANK_WOLFE_STEPS, 1e-8
        assignment.execute()
        return assignment.results()["PCE_AB"].reindex(ids).fillna(0.0).to_numpy()

    return solve, network.relative_gap
