"""What the report says must not mislead."""

import re

import pytest
from helpers import example

import gamec


def report_of(name):
    return gamec.load(example(name)).check()


def flat(text):
    return " ".join(str(text).split())


def test_only_the_normalized_equilibrium_is_called_unique():
    harker, market = report_of("harker"), report_of("market")
    assert "uniqueness (normalized) proved" in flat(harker) and "normalized" in harker.reasons["unique"]
    assert "normalized" in repr(harker) and "generalized" in gamec.load(example("harker")).solve_all().message
    assert "uniqueness proved" in flat(market) and "normalized" not in market.reasons["unique"]


def test_the_summary_comes_first_and_defines_f():
    text = flat(report_of("power_control")).partition("Concavity of each")[0]
    assert re.search(r"Summary existence .* uniqueness .* concavity refuted it fails for phone3.* method auto", text)
    assert "F is the pseudo-gradient" in text


@pytest.mark.parametrize(
    ("objective", "reason"),
    [
        ("maximize x - 3 * x^2", "-x^2 is concave in x, as its second derivative -2 is < 0"),
        ("minimize x - log(x)", "-log(x) is convex in x, as its second derivative 1 / x^2 is > 0"),
        ("minimize (x - 1.5)^4", "is > 0 except perhaps at isolated points"),
        ("minimize (x + sin(y * z))^2", "sin(y * z)"),
        ("minimize exp(x * (z - 1.5))", "is >= 0"),
    ],
)
def test_a_reason_has_the_players_sense_and_the_users_names(objective, reason):
    text = f"player p {{ var x in [1, 2]  {objective} }} player q {{ var y, z in [1, 2]  minimize y + z }}"
    assert reason in gamec.loads(text).check().players["p"]["reason"]


@pytest.mark.parametrize(
    "name", ["fk_a03", "joint_financing", "murphy_cournot", "hotelling", "polynomial_fit", "leaders/emission_tax"]
)
def test_every_verdict_has_a_reason_and_no_name_is_invented(name):
    report = report_of(name)
    assert len(report.reasons) == 8 and all(player["reason"] for player in report.players.values())
    assert not re.search(r"\b(rest|term|rival)_|\brest\b", str(report))


def test_rows_that_say_the_same_are_folded():
    text = flat(report_of("electricity_3node"))
    assert text.count("it is affine in all the variables") == 1 and text.count("L{firm[i]} = ") == 1
    assert flat(report_of("stackelberg")).count("a leader moves first") <= 5
