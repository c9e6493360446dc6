"""What users stored with a release, and the programs that they wrote against it, keep working."""

import copy
import csv
import json
import shutil

import pytest
from helpers import ROOT, run_cli
from surface import surface

import gamec

V1 = ROOT / "tests" / "fixtures" / "v1"
RESULTS = sorted(path.name for path in V1.glob("*.json"))


def cournot(intercept, slope):
    """The equilibrium of model.game: three firms, all active, under linear demand."""
    costs = {"integer": 1.5, "binary[1]": 2, "binary[2]": 5}
    price = (intercept + sum(costs.values())) / 4
    return {name: (price - cost) / slope for name, cost in costs.items()}, price


def test_the_stored_model_solves():
    result, (outputs, price) = gamec.load(V1 / "model.game").solve(), cournot(20, 1)
    assert result.certificate == "proved"
    assert result.variables == pytest.approx(outputs)
    assert result.values == pytest.approx({"assume": price, "normcdf": 2 * price})


@pytest.mark.parametrize("kind", ["params", "variables", "lets", "functions"])
def test_new_words_take_no_name_away(kind):
    result = gamec.load(V1 / f"names_as_{kind}.game").solve()
    assert result.certificate == "proved"
    assert result["x"] == pytest.approx(sum(k + 0.5 for k in range(9)))


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_verifies_and_serves_as_a_start(capsys, name):
    model, stored = V1 / f"{name.partition('.')[0]}.game", json.loads((V1 / name).read_text(encoding="utf-8"))
    status, out, _ = run_cli(capsys, "verify", model, V1 / name, "--json")
    assert status == 0 and json.loads(out)["status"] == "equilibrium"
    assert json.loads(out)["variables"] == pytest.approx(stored["variables"], rel=1e-12)
    status, out, _ = run_cli(capsys, "solve", model, "--start", V1 / name, "--json")
    assert status == 0 and json.loads(out)["variables"] == pytest.approx(stored["variables"], abs=1e-3)


def test_a_stored_sweep_resumes_and_keeps_its_rows(capsys, tmp_path):
    path = shutil.copyfile(V1 / "sweep.csv", tmp_path / "sweep.csv")
    *kept, _cut_off = path.read_text(encoding="utf-8").splitlines()
    words = "--over", "stage=16:30:8", "--set", "erf=2", "-o", path, "--resume"
    assert run_cli(capsys, "sweep", V1 / "model.game", *words)[0] == 0
    lines = path.read_text(encoding="utf-8").splitlines()
    assert len(kept) == 5 and lines[:5] == kept
    rows = list(csv.DictReader(lines))
    assert [int(row["stage"]) for row in rows] == list(range(16, 31, 2))
    for row in rows:
        outputs, _ = cournot(int(row["stage"]), 2)
        assert {name: float(row[name]) for name in outputs} == pytest.approx(outputs)


def test_the_public_surface_has_lost_nothing():
    released = set((V1 / "surface.txt").read_text(encoding="utf-8").splitlines())
    assert released and sorted(released - surface(V1)) == []


def test_a_changed_field_shows_in_the_json():
    game = gamec.loads("player p { var x in [0, 1]  maximize x }")
    result, report = game.solve(), game.check()
    twin = copy.copy(result)
    result.message, result.variables, report.unique = "checked", {"x": 0.5}, "assumed"
    result.warnings.append("rounded")
    report.players["p"]["reason"] = "linear"
    fields = result.to_dict()
    assert (fields["message"], fields["variables"], fields["warnings"]) == ("checked", {"x": 0.5}, ["rounded"])
    assert twin.variables == {"x": 1} and twin.message != "checked"
    assert report.to_dict(latex=True)["unique"] == "assumed" and '"linear"' in report.to_json()
