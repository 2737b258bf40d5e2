"""Tables of points give the same points however they were saved, or name their bad row."""

import csv
import io
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lodfenics.support import delimited
from lodfenics.support.messages import LodWarning
from lodfenics.support.tables import read_points

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")

POINTS = [[0.2, 0.7], [0.6, 0.3]]
RATE = ("rate",)
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"]

numbers = st.floats(-1e7, 1e7).map(lambda value: round(value, 6))
names = st.text("abXYü€ 17,;\t\"'=-+@#|", min_size=1, max_size=8).map(str.strip).filter(bool)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def save_and_read(text, dim=2, quantities=(), encoding="utf-8"):
        path.write_bytes(text.encode(encoding, "surrogateescape"))
        return read_points(path, dim, quantities)

    return save_and_read


@st.composite
def saved_tables(draw, spoilt=False):
    """Columns of numbers and names, and a text that Python's `csv` made of them."""
    dim = draw(st.integers(1, 3))
    quantities = draw(st.sampled_from([(), RATE]))
    count = draw(st.integers(1, 5))
    needed = [*"xyz"[:dim], *quantities]
    columns = {
        name: draw(st.lists(numbers, min_size=count, max_size=count))
        for name in needed + draw(st.sampled_from([[], ["mean"]]))
    }
    delimiter = draw(st.sampled_from(",;\t"))
    mark = draw(st.sampled_from(".,"))
    texts = {
        name: [f"{value:.6f}".replace(".", mark) for value in values]
        for name, values in columns.items()
    }
    labels = draw(st.none() | st.lists(names, min_size=count, max_size=count))
    if labels:
        texts["name"] = labels
    bad = draw(st.integers(0, count - 1))
    if spoilt:
        flaw = draw(st.sampled_from(["#N/A", "#DIV/0!", "nan", "inf", "n/a", "1.2.3", "O.5", "?"]))
        texts[draw(st.sampled_from(needed))][bad] = flaw
    order = draw(st.permutations(list(texts)))
    spelling = draw(st.sampled_from([str, str.upper, " {} ".format, "{} (m)".format]))
    # Without quotes, a name with "#" may be a comment.
    hashed = any("#" in label for label in labels or [])
    quoting = csv.QUOTE_ALL if hashed or draw(st.booleans()) else csv.QUOTE_MINIMAL
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))

    rows = draw(st.sampled_from([[], [["Survey of 2024-05-17"]], [["Höhen", "", ""], []]]))
    rows = [*rows, [spelling(name) for name in order]]
    lines = []
    for index in range(count):
        rows += draw(st.sampled_from([[], [[]], [[""] * len(order)]]))
        rows.append([texts[name][index] for name in order])
        lines.append(len(rows))
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    arguments = text.getvalue(), dim, quantities, draw(st.sampled_from(ENCODINGS))
    return arguments, columns, labels, lines[bad] if spoilt else lines


@SEEDED
@given(saved_tables())
def test_the_layout_does_not_matter(read, saved):
    arguments, columns, labels, lines = saved
    _, dim, quantities, _ = arguments
    table = read(*arguments)
    assert table.points.T.tolist() == [columns[axis] for axis in "xyz"[:dim]]
    assert [table.values[name].tolist() for name in quantities] == [columns[n] for n in quantities]
    assert list(table.labels.values()) == ([labels] if labels else [])
    assert table.lines == lines


@pytest.mark.parametrize("name", ["=;1", ";1", "7|1"])
def test_the_heading_settles_the_delimiter_where_names_hold_another(read, name):
    table = read(f"x,name\n0.25,{name}\n", 1)
    assert (table.points.tolist(), table.labels) == ([[0.25]], {"name": [name]})


@SEEDED
@given(saved_tables(spoilt=True))
def test_a_bad_value_is_named_by_its_line(read, saved):
    arguments, _, _, line = saved
    with pytest.raises(ValueError, match=rf"t\.csv, line {line}: "):
        read(*arguments)


@SEEDED
@given(st.data(), st.integers(1, 3))
def test_bare_coordinates_may_mix_delimiters_comments_and_zeros(read, data, dim):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    points = data.draw(st.lists(st.tuples(*[numbers] * dim), min_size=1, max_size=4))
    lines = [pick("", "x,y,z", "a b", "The x y plane", '"My" points', "x0;x1", "# x and y", "u,v")]
    for point in points:
        row = [*point, *[0] * pick(0, 3 - dim)]
        lines.append(pick(",", " ", "\t", " , ", "   ").join(map(str, row)))
        lines[-1] += pick("", "#3", ' # a "well; 1, 2', "\n", "\n#0.5,0.5", "\n### 2 wells")
    assert read("\n".join(lines), dim).points.tolist() == [list(point) for point in points]


@SEEDED
@given(st.text('xy019.,;\t "#-\nae', max_size=30), st.integers(1, 3), st.sampled_from([(), RATE]))
def test_any_text_gives_points_or_a_message(read, text, dim, quantities):
    try:
        with warnings.catch_warnings(action="ignore", category=LodWarning):
            table = read(text, dim, quantities)
    except ValueError as error:
        assert re.search(r"t\.csv(, line \d+:| has no points)", str(error))
    else:
        assert table.points.shape == (len(table.lines), dim)
        assert np.isfinite(table.points).all()


@SEEDED
@given(st.lists(names, min_size=1, max_size=3))
def test_written_names_are_read_back_and_start_no_formula(read, labels):
    text = delimited.join([["name", "x", "y"], *([label, "-0.5", "1e-07"] for label in labels)])
    table = read(text)
    assert table.points.tolist() == [[-0.5, 1e-7]] * len(labels)
    for found, label in zip(table.labels["name"], labels, strict=True):
        assert found.replace("'", "") == label.replace("'", "")
    for delimiter in ",;\t":
        for row in csv.reader(io.StringIO(text), delimiter=delimiter):
            assert not any(re.match(r"\s*([=@]|[-+](?!\d+(\.5)?(,|$)))", cell) for cell in row)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ('"0.2","0.7"\n"0.6","0.3"', {}),
        ("0,2;0,7\n0,6;0,3", {}),
        ("0,2 0,7\n0,6 0,3", {}),
        ("sep=;\nY;X\n0,7;0,2\n0,3;0,6", {}),
        ("# y x\n0.7 0.2\n0.3 0.6", {}),
        ("y [m]  x [m]\n0.7 0.2\n0.3 0.6", {}),
        ("y,x\nm,m\n0.7,0.2\ny,x\n0.3,0.6", {}),
        ("x,y,q\n-,-,m3/s\n\uff10\uff0e\uff12,0.7,1.5\n0.6,0.3,1.5", {}),
        ("Survey of May, second run\nx y\n0.2 0.7\n0.6 0.3", {}),
        ("x,z\n0.2,0.7\n0.6,0.3", {}),
        ("Northing,Easting\n0.7,0.2\n0.3,0.6", {}),
        ("lon,lat,POINT_X,POINT_Y,x,y,z\n1.5,1.5,2.5,2.5,.2,.7,0\n1.5,1.5,2.5,2.5,.6,.3,", {}),
        ("Piezometers,,\n,,\n,0.2,0.7\n,0.6,0.3\n,,", {}),
        ("x,y,mean\n2.0D-1,0.7,\n0.6,0.3,nan\n\x1a", {}),
        (",x,y\n0,0.2,0.7\n1,0.6,0.3", {"index": ["0", "1"]}),
        (" x y\n4 0.2 0.7\n9 0.6 0.3", {"index": ["4", "9"]}),
        ('"y" "x"\n"A" 0.7 0.2\n"B" 0.3 0.6', {"name": ["A", "B"]}),
        ("Holes, run 2\n2\nYlocation\nX, in m\n0.7 0.2\n0.3 0.6", {}),
        ("y in m  x ( m )\n0.7 0.2\n0.3 0.6", {}),
        ("x y\n--- ---\n0.2 0.7\n0.6 0.3", {}),
        ("#,x,y\n1,0.2,0.7\n2,0.6,0.3", {"#": ["1", "2"]}),
        ("Süd,0.2,0.7\nÖd\udce9,0.6,0.3", {"name": ["Süd", "Öd\ufffd"]}),
        ("A 0.2 0.7\nB 0.6 0.3", {"name": ["A", "B"]}),
        ("Well #1,0.2,0.7 # deep\n# B,1,1\nx,0.6,0.3", {"name": ["Well #1", "x"]}),
        ("Nr;Rechts;Hoch\n007;0,2;0,7\n008;0,6;0,3", {"Nr": ["007", "008"]}),
        ('x,y,note\n0.2,0.7,"two\nlines"\n0.6,0.3', {"note": ["two\nlines", ""]}),
        ('id,x,y\n6 inch,0.2,0.7\n2",0.6,0.3', {"id": ["6 inch", '2"']}),
    ],
)
def test_layouts_of_the_same_two_points(read, text, labels):
    table = read(text)
    assert table.points.tolist() == POINTS
    assert table.labels == labels


@pytest.mark.parametrize(
    "text",
    [
        "1500,900.5,-0.002",
        "W1 1500 900.5 0 -2e-3",
        "Q (m³/s);y;x\n\N{MINUS SIGN}0,002;900,5;1 500",
        "x;y;rate\n1.500,0;900,5;-0,002",
        'x,y,rate\n"1,500.0",900.5,-0.002',
        "rate,a,b,note\n-0.002,1500,900.5",
    ],
)
def test_layouts_of_the_same_well(read, text):
    table = read(text, 2, RATE)
    assert table.points.tolist() == [[1500, 900.5]]
    assert table.values["rate"].tolist() == [-0.002]


@pytest.mark.parametrize(
    ("text", "quantities", "message"),
    [
        (",0.7\n0.6,0.3", (), "line 1: x is missing"),
        ("O.2,0.7\n0.6,0.3", (), "line 1: x is 'O.2'"),
        ("NA,NA\n0.6,0.3", (), "line 1: x is 'NA'"),
        ("0.6,0.3\n####,0.7", (), "line 2: x is '####'"),
        ("0.6,0.3\n0.2", (), "line 2: y is missing"),
        ("x;y\n0,2;\n0,6;", (), "line 2: y is missing"),
        ("0.2,0.7,0\nabc,0.3,0", (), "line 2: x is 'abc'"),
        ("A,0.2\nB,0.6,0.3", (), "line 1: y is missing"),
        ("1,0.2,0.7", (), "line 1: z is 0.7, but the mesh"),
        ("x,y\n0,2,0,7", (), "line 2: the row has 4 fields"),
        ("id,x,y,depth\n1,0.2,0.7,5.5\n0.6,0.3,5.5", (), "line 3: the row has 3 fields"),
        ('name,x,y\n",0.2,0.7\n",0.6,0.3', (), "line 2: a quote opens"),
        ("name,x,y\n#1,0.2,0.7\nB,0.6,0.3", (), "line 2: '#1' may be a name"),
        ("A,0.2,0.7\nname,x,y\nB,0.6,0.3", (), "line 1: this row stands above"),
        ("x,X,y\n1,2,3", (), "line 1: 'x' and 'X' may each be x"),
        ("z,x\n1,2", (), "line 1: the heading must name"),
        ("x\ty\n1,500\t900", (), "line 2: x is 1,500, which may mean 1500 or 1.5"),
        ("x;y\n1.500;0,5", (), "line 2: x is 1.500, which may mean"),
        ("id,x,y\nD,-,-\nB,1,2", (), "line 2: x is '-'"),
        ("id,x,y,q\nA,1,2,3\nB,1,1,1\nTotal,2,3,4", RATE, "line 4: 'Total' seems"),
        ("A,n/a,n/a\nB,1,2", (), "line 1: x is 'n/a'"),
        ("Nr;Rechts;Hoch\nA;;\nB;1;2", (), "line 2: x is missing"),
        ("name,x,y\nA,,", (), "line 2: x is missing"),
        ("Well name x y depth\nA 1 2 3", (), "line 1: the heading has 5 words"),
        ("x (km),y (m)\n1,2", (), "line 1: the axes have the units km and m"),
        ("x,y\nft,m\n1,2", (), "line 1: the axes have the units ft and m"),
        ("x,y,q,\n1,2,3,l/s\n1,2,3,m3/h", RATE, "line 3: the unit is 'm3/h', but 'l/s' in line 2"),
        ("Holes\n2\nx\ny\n1 2\n3", (), "line 6: .* GSLIB's header lists 2"),
        ("x,y\n", (), "has no points"),
        ("PK\3\4\0\0 and more of a workbook", (), "not a text file"),
        ("x,y,depth\n1,2,3", RATE, "line 1: no column is called rate"),
        ("1,2,3\n1,2", RATE, "line 2: rate is missing"),
        ("1,2", RATE, "line 1: '1 2' does not fit"),
    ],
)
def test_what_is_wrong_or_in_doubt_is_refused(read, text, quantities, message):
    with pytest.raises(ValueError, match=message):
        read(text, 2, quantities)


@pytest.mark.parametrize(
    ("text", "guess"),
    [
        ("Survey 2024\n1.25 2", "title"),
        ("Survey of May 2024 run 2\nx y\n1.25 2", "line 1: .* title"),
        ("In units of 100 m,\nx,y\n1.25,2", "line 1: .* title"),
        ("x (1000 ft),y\n1.25,2", "factor in 'x .1000 ft.' is not applied"),
        ("x;y\n1.250;2", "decimal point"),
    ],
)
def test_a_likely_guess_is_announced(read, text, guess):
    with pytest.warns(LodWarning, match=guess):
        assert read(text).points.tolist() == [[1.25, 2]]


def test_another_code_page_is_announced(read):
    with pytest.warns(LodWarning, match="Windows-1252"):
        assert read("Река,1,2", encoding="cp1251").points.tolist() == [[1, 2]]


@pytest.mark.parametrize("text", ["x,y,depth\n1,2,3\n4,5,6", "east;north;up\n1;2;3\n4;5;6"])
def test_a_third_coordinate_of_whole_numbers_is_no_index(read, text):
    assert read(text, 3).points.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_single_column_may_have_decimal_commas(read):
    assert read("X (m)\n1,5\n2", 1).points.tolist() == [[1.5], [2]]
