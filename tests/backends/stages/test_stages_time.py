"""Time limits, by a clock that ticks whenever it is read, so that the machine's speed plays no part."""

import numpy as np
import pytest
from pytest import approx

import gamec
from gamec.grammar import deadline

# Flow leaves the toll road as its time, 2 + toll + flow^2, passes that of the free one, 8 - flow.
TOLL = """
    leader road { var toll >= 0  maximize toll * flow }
    player drivers { var flow in [0, 4]  minimize (2 + toll) * flow + flow^3 / 3 - 8 * flow + flow^2 / 2 }"""
CHAIN = """player tier[i in 1..3] {
    var margin[i] >= 0 stage i  maximize margin[i] * exp(-sum(margin)) }"""


class Clock:
    now = 0.0

    def perf_counter(self):
        self.now += 1e-3
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(deadline, "time", clock := Clock())
    return clock


def duration(clock, work):
    work(time_limit=1e9)  # which compiles what the later runs will find ready
    began = clock.now
    work(time_limit=1e9)
    return clock.now - began


def test_more_time_never_gives_a_worse_status_or_choice(clock):
    game, flow = gamec.loads(TOLL), (19**0.5 - 1) / 3
    whole = duration(clock, game.solve)
    results = [game.solve(time_limit=share * whole) for share in np.linspace(0.05, 1.55, 11)]
    passed = [result.status == "equilibrium" for result in results]
    assert passed == sorted(passed) and not passed[0] and passed[-1]
    assert [result["flow"] for result in results if result.certificate] == approx([flow] * sum(passed))
    assert "ended early" in results[passed.index(True)].message and "ended early" not in results[-1].message


def test_a_verdict_that_runs_out_of_time_is_no_refusal(clock):
    game = gamec.loads(CHAIN)

    def verify(time_limit):
        return game.verify({"margin": [1, 1, 1]}, time_limit=time_limit)

    whole = duration(clock, verify)
    assert [verify(share * whole).status for share in (0.2, 0.6, 2)] == ["not_converged"] * 2 + ["equilibrium"]
