"""`read(...) default v` fills the entries that a file lacks."""

import pytest

import gamec


def entries(tmp_path, text, value):
    (tmp_path / "t.csv").write_text(text)
    model = f"set N = {{a, b}} param default = 7 param t[i in N, N] = {value}\n"
    (tmp_path / "m.game").write_text(model + "let seen = t player p { var x minimize x^2 }")
    return gamec.load(tmp_path / "m.game").solve()["seen"].tolist()


KEYED = 'read("t.csv", "from", "to", "t")'


@pytest.mark.parametrize(
    ("text", "value", "expected"),
    [
        ("from,to,t\na,b,5\nb,b,\nc,a,9\n", f"{KEYED} default 0", [[0, 5], [0, 0]]),
        ("from,to,t\nb,a,5\n", f"{KEYED} default -default", [[-7, -7], [5, -7]]),
        ("from,to,t\nb,a,5\n", f'{KEYED} default if i == "a" then 1 else 2', [[1, 1], [5, 2]]),
        (",a,b\na,,5\nb,6,\n", 'read("t.csv") default 1', [[1, 5], [6, 1]]),
        ("from,b,c\nb,5,6\nc,7,8\nd,1,1\n", 'read("t.csv") default 1', [[1, 1], [1, 5]]),
        ("3,\n4,5\n", 'read("t.csv") default 1', [[3, 1], [4, 5]]),
    ],
)
def test_a_default_fills_missing_rows_and_empty_cells(tmp_path, text, value, expected):
    assert entries(tmp_path, text, value) == expected


@pytest.mark.parametrize(
    ("text", "value", "message"),
    [
        ("from,to,t\nx,y,5\n", f"{KEYED} default 0", "there is no row for"),
        ("from,to,t\na,b,5\na,b,6\n", f"{KEYED} default 0", "repeated"),
        (",a,b\na,,5\nb,six,\n", 'read("t.csv") default 1', "six"),
        ("", "3 default 0", "follows read"),
    ],
)
def test_a_default_hides_no_other_fault(tmp_path, text, value, message):
    with pytest.raises(gamec.GameError, match=message):
        entries(tmp_path, text, value)
