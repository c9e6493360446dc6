import datetime
import math
import pickle

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gamec.dsl.data.files import read_grid, read_keyed, read_set
from gamec.grammar.errors import GameError


def keys(*labels):
    return [label if isinstance(label, tuple) else (label,) for label in labels]


FIRMS = keys("north", "south")


@pytest.fixture
def save(tmp_path):
    def write(content, name="t.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path, name

    return write


@pytest.fixture
def book(tmp_path):
    def write(**sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "b.xlsx")
        return workbook

    return write


@pytest.mark.parametrize(
    "content",
    [
        "firm,cost\nnorth,1.5\nsouth,20\n",
        "\ufefffirm,cost\r\nnorth,1.5\r\nsouth,20",
        "firm\tcost\nnorth\t1,5\nsouth\t20\n".encode("utf-16"),
        "firm;cost\nnorth;1,5\nsouth;20\n",
        "sep=|\nfirm|cost\nnorth|1.5\nsouth|20\n",
        " Firm , COST \n north , 1.5 \nsouth\xa0,20\n",
        "Costs, by firm, 2024\nin euros, net\n\nfirm;cost\nnorth;1,5\nsouth;20\n",
        "Firm\nfirm,cost\nnorth,1.5\nsouth,20\n",
        "firm,cost,,\n\nnorth,1.5,,\n,,,\n  \nsouth,20,,\n\n",
        ",cost,firm\n0,1.5,north\n1,2e1,south\n",
        'firm,note,cost\nnorth,"a; b,\nc","1,5"\n"south",x;y,20\n',
        "firm,cost\nnorth,1.5,\nsouth,20,\n",
        "firm,cost\nnorth,1.5\nfirm,cost\nsouth,20\nTotal,21.5\n\nSource: survey, May\n",
        "# firm,cost\nnorth,150%\n# a remark\nsouth,2000 %\n",
        "firm,cost\nnorth,$1.50\nsouth,$20\n",
        "firm,\tcost\nnorth,\t1.5\nsouth,\t20\n",
    ],
)
def test_an_ordinary_file_reads_as_a_clean_one(save, content):
    assert read_set(*save(content), ["firm"]) == FIRMS
    assert read_keyed(*save(content), ["firm"], "cost", FIRMS[::-1]) == [20, 1.5]


@pytest.mark.parametrize(("encoding", "label"), [("cp1251", "Север"), ("cp1252", "Zürich")])
def test_labels_in_windows_code_pages(save, encoding, label):
    assert read_set(*save(f"firm;cost\n{label};1\n".encode(encoding)), ["firm"]) == keys(label)


def test_keys_are_integers_where_they_read_as_such(save):
    file = save("a;b;v\n1.0;x;5\n2,0;007;6\n-3;Zu\u0308rich;7\n")
    assert read_set(*file, ["a", "b"]) == [(1, "x"), (2, "007"), (-3, "Zürich")]
    assert read_keyed(*file, ["a", "b"], "v", [(2, 7), ("1", "x")]) == [6, 5]


def test_a_value_column_may_hold_labels(save):
    file = save("p,owner\n1,NA\n2,EU\n3,EU\n")
    assert read_keyed(*file, ["p"], "owner", keys(1, 2)) == ["NA", "EU"]
    assert read_set(*file, ["owner"]) == keys("NA", "EU")


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        (";", ["1,234", "2,5"], [1.234, 2.5]),
        (";", ["1.234", "2.5"], [1.234, 2.5]),
        (";", ["1.234", "1.234,5"], [1234, 1234.5]),
        (";", ["0,234", "1234,567"], [0.234, 1234.567]),
        (";", ["1\xa0234,5", "1'000"], [1234.5, 1000]),
        (",", ["1.234", "7"], [1.234, 7]),
        (",", ['"1,234"', '"1,234,567.5"'], [1234, 1234567.5]),
        (",", ["−5", "-Inf"], [-5, -math.inf]),
        (",", ["7%", "1E-3"], [0.07, 0.001]),
    ],
)
def test_numbers_in_any_locale(save, delimiter, cells, values):
    file = save(f"firm{delimiter}v\nnorth{delimiter}{cells[0]}\nsouth{delimiter}{cells[1]}\n")
    assert read_keyed(*file, ["firm"], "v", FIRMS) == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('firm,cost\nnorth,"1,234"\nsouth,2\n', "row 2, column 'cost': '1,234' is ambiguous.*1234 or 1.234"),
        ('firm,cost\nnorth,"1,234"\nsouth,2.5\n', "ambiguous"),
        ("firm;cost\nnorth;1,234\nsouth;2\n", "ambiguous"),
        ("firm;cost\nnorth;1.234\nsouth;2\n", "ambiguous"),
        ("firm\tcost\nnorth\t1.234\nsouth\t2,5\n", "ambiguous"),
        ("firm,cost\nnorth,1,5\nsouth,2\n", "row 2: it has 3 cells, but the header has 2"),
        ("firm,cost,note\nnorth,1,200,\nsouth,2,\n", "row 2: it has 4 cells"),
        ("firm,cost\nnorth,1\n\nsouth,n/a\n", "row 4, column 'cost': 'n/a' is not a number"),
        ("firm,cost\nnorth,1\nsouth,NaN\n", "'NaN' is not a number"),
        ("firm,cost\nnorth,1\nsouth,1_0\n", "not a number"),
        ("firm,cost\nnorth,1\nsouth,1e999\n", "too large"),
        ("firm,cost\nnorth,$1\nsouth,€2\n", "row 3.*not in \\$"),
        ("firm,cost\nnorth,1\nsouth\n", "row 3, column 'cost': the cell is empty"),
        ("firm,cost\nnorth,1\nSouth,2\n", "column 'firm' there is no row for 'south' .it has 'South'"),
        ("firm,cost\nnorth,1\n,2\n", "row 3, column 'firm': the cell is empty"),
        ("firm,cost\nnorth,1\nsouth,2\nnorth,3\n", "row 4, column 'firm': 'north' is repeated from row 2"),
        ("firm,costs\nnorth,1\n", "no column 'cost'.*did you mean 'costs'"),
        ("firm,cost,cost\nnorth,1,2\n", "columns 2 and 3 are both named 'cost'"),
        ('firm,cost\nnorth,"1\nsouth,2\n', "row 2: a quote opens here"),
        ("firm,cost\n", "no rows"),
        ("", "empty"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(save, content, message):
    with pytest.raises(GameError, match=message) as caught:
        read_keyed(*save(content), ["firm"], "cost", FIRMS)
    assert caught.value.file.endswith("t.csv")


def test_a_total_that_does_not_add_up_is_not_made_a_player(save):
    with pytest.raises(GameError, match="row 4.*row of totals"):
        read_set(*save("firm,cost\na,1\nb,2\nTotal,9\n"), ["firm"])


def test_a_changed_file_is_read_again(save):
    assert [read_set(*save(f"a\n{n}\n"), ["a"]) for n in (1, 2)] == [keys(1), keys(2)]


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2,3\n4,5,6\n",
        "1,5;2;3\n4;5;6\n",
        "1.5 2 3\n4  5 6\n",
        "Distances\n\n,1.5,2,3,\n,4,5,6,\n",
        ",3,1,2\nsouth,6,4,5\nnorth,3,1.5,2\n",
        "firm,1,2,3,4\nnorth,1.5,2,3,0\nwest,0,0,0,0\nsouth,4,5,6,0\n",
        "SOUTH,4,5,6\nnorth,1.5,2,3\n",
        ",south,north\n1,4,1.5\n2,5,2\n3,6,3\n",
    ],
)
def test_a_grid_by_position_or_by_label(save, content):
    assert read_grid(*save(content), [FIRMS, keys(1, 2, 3)]).tolist() == [[1.5, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    "content", ["south,north\n2,1\n4,3\n", "south,north\nsouth,4,3\nnorth,2,1\n", ",north,south\nnorth,1,2\nsouth,3,4"]
)
def test_a_square_grid_keeps_its_orientation(save, content):
    assert read_grid(*save(content), [FIRMS, FIRMS]).tolist() == [[1, 2], [3, 4]]


def test_a_grid_whose_rows_are_tuples(save):
    file = save("from,to,2,1\n2,3,4,3\n1,2,2,1\n")
    assert read_grid(*file, [keys((1, 2), (2, 3)), keys(1, 2)]).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "content", ["7\n8\n", "7,8", "cost\n7\n8", "south,8\nnorth,7", "firm,cost\nsouth,8\nnorth,7", "south,north\n8,7"]
)
def test_a_vector(save, content):
    assert read_grid(*save(content), [FIRMS]).tolist() == [7, 8]


def test_a_scalar(save):
    assert read_grid(*save("rate\n0.25\n"), []) == 0.25


@pytest.mark.parametrize(
    ("content", "dimensions", "message"),
    [
        ("1,2,3\n4,5,6\n", 2, "expected 2 rows of 2 numbers, but the grid is 2 by 3"),
        ("0,1,2\n1,5,6\n2,7,8\n", 2, "3 by 3"),
        ("1,2\n3,x\n", 2, "row 2, column 2: 'x' is not a number"),
        ("1,2\n3\n", 2, "row 2, column 2: the cell is empty"),
        (",2\n3,4\n", 2, "row 1, column 1: the cell is empty"),
        (",0,1\n0,1,2\n1,3,4\n", 2, "no row labelled 2"),
        (",1,2\n1,1,2\n2,3,4\n1,5,6\n", 2, "row 4, column 1: the row label 1 is repeated"),
        ("1,5\n2,5\n", 1, "sep=;"),
        ("cost\n1,5\n2,5\n", 1, "sep=;"),
        ("1,2\n3,4\n", 3, "two subscripts"),
    ],
)
def test_a_doubtful_grid_is_refused(save, content, dimensions, message):
    with pytest.raises(GameError, match=message):
        read_grid(*save(content), [keys(1, 2)] * dimensions)


def test_workbooks(tmp_path, book):
    book(
        Plants=[["Our plants"], [], [None, "Id", "Cost"], [None, 2.0, "2,5"], [None, 1, 1.234]],
        Grid=[[None, 2, 1], ["north", 2, 1], ["south", 4, 3]],
        Faults=[["id", "a", "b"], [1, 1, 1], [2, "=1/0", datetime.date(2024, 5, 1)]],
    )
    assert read_set(tmp_path, "b.xlsx", ["id"]) == keys(2, 1)
    assert read_keyed(tmp_path, "b.xlsx", ["id"], "cost", keys(1, 2)) == [1.234, 2.5]
    assert read_grid(tmp_path, "b.xlsx#grid", [FIRMS, keys(1, 2)]).tolist() == [[1, 2], [3, 4]]
    for column, message in (("a", "Faults.*row 3, column 'a'.*formula"), ("b", "'2024-05-01' is not a number")):
        with pytest.raises(GameError, match=message):
            read_keyed(tmp_path, "b.xlsx#Faults", ["id"], column, keys(1, 2))
    with pytest.raises(GameError, match="no sheet 'Grids'; did you mean 'Grid'"):
        read_set(tmp_path, "b.xlsx#Grids", ["id"])


def test_a_stray_cell_in_the_far_corner_is_refused_before_the_sheet_is_allocated(tmp_path, book):
    workbook = book(One=[["id"], [1]])
    workbook["One"]["XFD1048576"] = 1
    workbook.save(tmp_path / "b.xlsx")
    with pytest.raises(GameError, match="stray cell"):
        read_set(tmp_path, "b.xlsx", ["id"])


def test_npy(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(np.arange(8).reshape(2, 2, 2)))
    assert read_grid(tmp_path, "a.npy", [FIRMS] * 3).ravel().tolist() == list(range(8))
    for array, message in (([1, 2, 3], "shape"), ([1, np.nan], "NaN"), ([1j, 2], "complex"), (["1", "2"], "not real")):
        np.save(tmp_path / "b.npy", array)
        with pytest.raises(GameError, match=message):
            read_grid(tmp_path, "b.npy", [FIRMS])


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([Touch(tmp_path / "ran")] * 2))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Touch(tmp_path / "ran")))
    for name in ("a.npy", "b.npy"):
        with pytest.raises(GameError, match="pickled"):
            read_grid(tmp_path, name, [FIRMS])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("name", "message"), [("t.xlsx", "damaged"), ("t.xls", "must be .csv"), ("t.npy", "no named")])
def test_other_kinds_of_file(save, name, message):
    with pytest.raises(GameError, match=message):
        read_set(*save("firm\na\n", name), ["firm"])


PIECES = ["firm", "cost", "north", "south", "1", "2", "234", *',,,;;\t\n\n\n". %-', "sep=", "# ", "Total", "é"]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join), st.integers(0, 2))
def test_any_text_gives_values_or_a_game_error(tmp_path_factory, text, dimensions):
    folder = tmp_path_factory.getbasetemp()
    (folder / "any.csv").write_bytes(text.encode())
    for read, shape in (
        (lambda: read_keyed(folder, "any.csv", ["firm"], "cost", FIRMS), (2,)),
        (lambda: read_grid(folder, "any.csv", [FIRMS] * dimensions), (2,) * dimensions),
    ):
        try:
            assert np.shape(read()) == shape
        except GameError as error:
            assert error.file.endswith("any.csv")
