import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.files import read_table
from testbed.files.cells import LENGTH

POINTS = [[1.5, -2.25], [0.001, 4.0], [1234.5, 6.0]]


@pytest.fixture(scope="module")
def points(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def read(text):
        path.write_text(text, encoding="utf-8")
        table = read_table(path)
        columns = [table.require(axis) for axis in "xy"] if table.headings else [0, 1]
        rows = np.column_stack([table.column(column, LENGTH) for column in columns])
        return rows[~np.isnan(rows).all(axis=1)]

    return read


BODY = "1.5,-2.25\n1e-3,4\n1234.5,6\n"
FORMS = {
    "no header": BODY,
    "no header, a title": "Lane 2\nexported 2024-01-31\n\n" + BODY,
    "no header, a title with as many words": "Lane 2\n" + BODY.replace(",", " "),
    "no header, a comment that mentions x and y": "# x and y of the lane\n" + BODY,
    "no header, a setting": "speed,2\n" + BODY,
    "no header, trailing separators": BODY.replace("\n", ",,\n"),
    "title and settings": "Lane two,,\nSize,3,4\nspeed,1.5\n\nx,y\n" + BODY,
    "header in a comment": "# lane, second try\n# x, y\n# from the west\n" + BODY,
    "header in a comment with another separator": "% y x\n-2.25,1.5\n4,.001\n6,1234.5",
    "an unnamed column and spaces": "Frame no, y, x, \n0, -2.25, 1.5, 7\n1, 4, .001, 7\n2, 6, 1234.5, 7",
    "case and order": "Y,Speed,X\n-2.25,1,1.5\n4,1,1E-03\n6,1,+1234.5",
    "semicolons": "x;y\n1,5;-2,25\n1e-3;4\n1.234,5;6",
    "sep line": "sep=;\nx;y\n1,5;-2,25\n0,001;4\n1 234,5;6",
    "tabs": "x\ty\n1,5\t−2,25\n0,001\t4\n1234,5\t6",
    "spaces and decimal commas": "1,5  -2,25\n0,001   4\n1234,5  6",
    "quoted decimal commas": '"x","y"\n"1,5","-2,25"\n"0,001","4"\n"1.234,5","6"',
    "quoted thousands": 'x,y\n1.5,-2.25\n0.001,4\n"1,234.5",6',
    "units in names": "X (mm),y_cm\n1500,-225\n1,400\n1234500,600",
    "units and spaces": "x [mm]  y [m]\n1500 -2.25\n1 4\n1234500 6",
    "a row of units": "x,y\nmm,[cm]\n1500,-225\n1,400\n1234500,600",
    "empty rows": "x,y\n\n1.5,-2.25\n,\nNaN,NaN\n  \n0.001,4\n#N/A,#N/A\n1234.5,6\n\n",
    "labels and an index": ',name,x,y\n0,"a, b",1.5,-2.25\n1,c,0.001,4\n2,,1234.5,6',
    "comments among the rows": "x,y\n1.5,-2.25 # start\n# bend\n0.001,4\n1234.5,6",
    "joined files": "x,y\n1.5,-2.25\nx,y\n0.001,4\n1234.5,6",
    "full-width digits": "x,y\n１．５,-2.25\n0.001,4\n1234.5,6",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_numbers(points, form):
    np.testing.assert_allclose(points(FORMS[form]), POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n3,4o\n5,6", r"t.csv:3: column `y`: `4o` is not a number"),
        ("1.5,2o\n3,4\n5,6", r"t.csv:1: column 2: `2o` is not a number"),
        ("1.5o,2\n3,4\n5,6", r"t.csv:1: column 1: `1.5o` is not a number"),
        ("x,y\n1,2\n#DIV/0!,4\n5,6", r"t.csv:3: column `x`: `#DIV/0!`"),
        ("x,y\n1,2\n#####,4\n5,6", r"t.csv:3: column `x`: `#####`"),
        ("x,y\n1,2\ninf,4", r"t.csv:3: .* infinite"),
        ("x,y\n1,5,2,5\n3,5,4,5", r"t.csv:2: has 4 values where 2 .* decimal mark"),
        ("x;y\n1,5;2,5\n1.234;4,5", r"t.csv:3: .*`1.234` is ambiguous"),
        ("t x y\n1 2 3\n4 5\n6 7 8", r"t.csv:3: has 2 values where 3"),
        ("x,X,y\n1,2,3", r"`x` and `X` are ambiguous"),
        ("a,b\n1,2", r"no column named `x`; its columns are a, b"),
        ("x (px),y (px)\n1,2", r"`x \(px\)`: the unit must be one of m, cm"),
        ("x,y\n", "no rows of numbers"),
        ("", "no rows of numbers"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_line_and_cause(points, text, message):
    with pytest.raises(InputError, match=message):
        points(text)


numbers = st.floats(-1e9, 1e9) | st.integers(-2000, 2000).map(lambda count: count / 8)


@given(
    st.lists(st.tuples(numbers, numbers), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (", ", "."), *((mark, decimal) for mark in ";\t " for decimal in ".,")]),
    st.sampled_from(["", "x{}y\n", "# X{}Y\n", "A title\nx_m{}y_m\n"]),
)
def test_any_numbers_survive_any_dialect(points, rows, dialect, header):
    separator, decimal = dialect
    lines = [separator.join(repr(value).replace(".", decimal) for value in row) for row in rows]
    np.testing.assert_array_equal(points(header.format(separator) + "\n".join(lines)), rows)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*'\n\n\t ,,;."#-xy(', "1", "234", "1,2\n", "nan", "sep=", "mm"])))
def test_any_text_gives_finite_numbers_or_an_input_error(points, pieces):
    try:
        assert not np.isinf(points("".join(pieces))).any()
    except InputError as error:
        assert "t.csv" in str(error)
