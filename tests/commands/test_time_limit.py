"""Time is simulated: the clock jumps past every limit at a chosen moment."""

import json
from types import SimpleNamespace

import pytest
from helpers import example, run_cli

import gamec
from gamec._loading.compiled import CompiledGame
from gamec._records.result import FIELDS
from gamec.grammar import deadline


class Clock:
    def __init__(self):
        self.readings, self.jumps_at = 0, float("inf")

    def __call__(self):
        self.readings += 1
        return 1e6 if self.readings > self.jumps_at else 0.0

    def jump_after(self, readings):
        self.readings, self.jumps_at = 0, readings


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(deadline, "time", SimpleNamespace(perf_counter=clock))
    return clock


@pytest.mark.parametrize("name", ["harker", "stackelberg", "robust_quota"])
def test_a_run_that_is_cut_anywhere_claims_nothing(capsys, clock, name):
    words = "solve", example(name), "--json", "--time-limit", 5
    assert run_cli(capsys, *words)[0] == 0
    whole = clock.readings
    for share in (0.001, 0.02, 0.1, 0.3, 0.6):
        clock.jump_after(max(1, share * whole))
        status, out, _ = run_cli(capsys, *words)
        result = json.loads(out)
        assert (status, result["status"], result["certificate"]) == (1, "not_converged", None)
        assert set(FIELDS) <= set(result)
        assert "time limit of 5 s" in result["message"] and "Raise --time-limit" in result["message"]
        assert "Try another" not in result["message"]
        assert clock.readings < clock.jumps_at + 50  # it stopped there, and not at the end


def test_verify_keeps_to_the_limit(capsys, clock, tmp_path):
    (tmp_path / "point.json").write_text('{"q": [20, 25, 20]}')
    game = gamec.load(example("market"))
    point = game.solve()
    assert game.verify(point, time_limit=5).certificate == "proved"
    clock.jump_after(3)
    result = game.verify(point, time_limit=5)
    assert (result.status, result.certificate, result.gap) == ("not_converged", None, None)
    assert result.variables == point.variables and "Not verified" in str(result)
    clock.jump_after(1)
    status, out, _ = run_cli(capsys, "verify", example("market"), tmp_path / "point.json", "--time-limit", 5)
    assert status == 1 and "while the model was compiled" in out


def test_a_listing_that_is_cut_is_not_complete(clock):
    game = gamec.load(example("quadratic_game"))
    clock.jump_after(20)
    found = game.solve_all(time_limit=5)
    assert not found.complete and "Raise --time-limit" in found.message


def test_the_earlier_of_two_limits_holds(clock):
    with deadline.time_limit(10), deadline.time_limit(100), deadline.time_limit(None):
        assert deadline.seconds_left(with_grace=False) == 10
    assert deadline.seconds_left() == float("inf")


def test_work_of_which_a_part_was_stopped_does_not_count(clock):
    with deadline.time_limit(0), pytest.raises(deadline.OutOfTime), deadline.uncut():
        assert deadline.overdue()


@pytest.mark.parametrize("name", ["harker", "fk_a13", "robust_quota"])
def test_a_run_that_is_cut_still_writes_its_files(capsys, clock, tmp_path, monkeypatch, name):
    solve = CompiledGame.solve

    def late(*arguments):
        clock.jump_after(1)
        return solve(*arguments)

    monkeypatch.setattr(CompiledGame, "solve", late)
    status, _, _ = run_cli(
        capsys, "solve", example(name), "--time-limit", 5, "--sensitivity", "-o", tmp_path / "r.html"
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert status == 1 and "could not be finished in time" in page and "<svg" in page
