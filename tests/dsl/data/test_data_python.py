import numpy as np
import pandas as pd
import pytest

from gamec.dsl.data.python import match_labels
from gamec.grammar.errors import GameError

REGIONS = [("north",), ("south",)]
YEARS = [(1,), (2,)]
FRAME = pd.DataFrame([[4, 3], [2, 1]], index=["south", "north"], columns=[2, 1])


@pytest.mark.parametrize(
    "value",
    [
        {"south": 2, "north": 1},
        {"south": np.int64(2), "west": 9, "north": np.array(1.0)},
        pd.Series({"south": 2, "north": 1}),
        pd.DataFrame({"cost": {"south": 2, "north": 1}}),
    ],
)
def test_a_vector_is_matched_by_label(value):
    assert match_labels("c", value, [REGIONS]).tolist() == [1, 2]


@pytest.mark.parametrize(
    "value",
    [
        FRAME,
        FRAME.stack(),
        FRAME.rename(columns=str),
        FRAME.stack().to_dict(),
        {"south": {2.0: 4, 1.0: 3}, "north": [1, 2]},
    ],
)
def test_a_matrix_is_matched_by_label(value):
    assert match_labels("c", value, [REGIONS, YEARS]).tolist() == [[1, 2], [3, 4]]


def test_a_set_of_tuples_is_one_axis():
    assert match_labels("c", {(2, 3): 5, (1, 2): "dc"}, [[(1, 2), (2, 3)]]).tolist() == ["dc", 5]


def test_absent_entries_are_none():
    assert match_labels("c", pd.Series({"north": np.nan}), [REGIONS]).tolist() == [None, None]


@pytest.mark.parametrize(
    ("value", "axes", "message"),
    [
        (pd.Series([10, 20]), [YEARS], "by label, and 0 is not in its set"),
        ({"north": 1, "suoth": 2}, [REGIONS], "did you mean 'south'"),
        (pd.Series([1, 2, 3], index=[1, 2, 1]), [YEARS], "two values for 1"),
        ({"north": 1}, [REGIONS, YEARS], "2 subscript"),
        ({"north": [1, 2, 3]}, [REGIONS, YEARS], "needs 2 values"),
        ({1: 1j}, [YEARS], "complex"),
        ({1: 10**400}, [YEARS], "does not fit"),
        ({1: 1}, [], "one number"),
    ],
)
def test_refusals(value, axes, message):
    with pytest.raises(GameError, match=message):
        match_labels("c", value, axes)
