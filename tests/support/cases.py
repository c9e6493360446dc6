"""Holds a model against its entry in an expected.json, whose values come from theory or from brute force."""

import json

import pytest

import gamec


def cases_in(folder):
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    return [pytest.param(folder / name, outcome, id=name.removesuffix(".game")) for name, outcome in expected.items()]


def matches(result, point):
    return all(result.variables[name] == pytest.approx(value, rel=1e-6, abs=1e-15) for name, value in point.items())


def check_case(path, expected):
    game = gamec.load(path)
    if {"variables", "one_of", "status", "certificate"} & set(expected):
        result = game.solve(sensitivity="sensitivity" in expected)
        if "status" in expected:
            assert result.certificate is None and expected["status"] in ("none", result.status), result.message
        else:
            assert result.certificate == expected.get("certificate", result.certificate or "any"), result.message
            points = expected.get("one_of") or expected.get("all") or [expected.get("variables", {})]
            assert any(matches(result, point) for point in points), result.variables
        for param, slopes in expected.get("sensitivity", {}).items():
            assert {name: result.sensitivity[param][name] for name in slopes} == pytest.approx(slopes, rel=1e-6)
    if "all" in expected:
        found = game.solve_all().equilibria
        assert len(found) == len(expected["all"])
        assert all(any(matches(result, point) for result in found) for point in expected["all"])
    for key, status in (("accept", "equilibrium"), ("refuse", "not_equilibrium")):
        assert [game.verify(point).status for point in expected.get(key, [])] == [status] * len(expected.get(key, []))
