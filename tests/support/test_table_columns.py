"""The column of a measured coefficient is the right one, or the message names the candidates."""

import numpy as np
import pytest

import lodfenics as lod
from lodfenics.support.tables import read_points

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, dim=2, quantity="value"):
        (tmp_path / "t.txt").write_text(text, encoding="utf-8")
        table = read_points(tmp_path / "t.txt", dim, (quantity,))
        return np.column_stack([table.points, table.values[quantity]]).tolist()

    return save_and_read


@pytest.mark.parametrize(
    "text",
    [
        "x,y,T [degC],Ksat\n3,4,9.5,0.25",
        "x y t (d) T (m2/d)\n3 4 9.5 0.25",
        "x,y,K (mg/l),perm_mD\n3,4,9.5,0.25",
        "x;y;T;kh\nm;m;°C;m/d\n3;4;9,5;0,25",
        "x,y,t_s,Hydraulic conductivity\n3,4,9.5,0.25",
        "x,y,K,T,value\n3,4,1.5,9.5,0.25",
        "x,y,T\n3,4,0.25",
        "Cores of 1998\n4\nXlocation\nYlocation\nporosity, %\npermeability (mD)\n3 4 9.5 0.25",
        "pp_01  3.0E+00  4.0E+00  2  2.5E-01",
        "17 3 4 1 0.25",
        "name x y zone parval1\npp 3 4 1 0.25",
    ],
)
def test_layouts_of_the_same_measurement(read, text):
    assert read(text) == [[3, 4, 0.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,T,K\n3,4,9.5,0.25", "line 1: 'T' and 'K' may each be value.*measurements="),
        ("x,y,T (°F)\n3,4,50", r"line 1: no column is called value, among 'x', 'y', 'T \(°F\)'"),
        ("x,y,K (log10 m/d)\n3,4,0.25", "no column is called value"),
        ("x,y,K,Units\n3,4,1,mD\n5,6,1,darcy", "line 3: the unit is 'darcy', but 'mD' in line 2"),
        ("3 4 1 cm/s\n5 6 1 ft/day", "line 2: the unit is 'ft/day'"),
    ],
)
def test_a_doubt_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_strata_and_equal_units_are_no_mixed_units(read):
    assert len(read("x,y,K,unit,note\n3,4,1,sand,m/s\n5,6,1,clay,M/S")) == 2


@pytest.mark.parametrize(
    ("text", "dim", "doubt"),
    [
        ("x,y,t,Durchlass\n3,4,0.25,1.5", 2, "'t', which may be a temp.* and not 'Durch"),
        ("x,y,Perm,K\n3,4,1.5,0.25", 2, "'K' is taken for the coefficient, and not 'Perm'"),
        ("x,y,K (1e-5 m/s)\n3,4,0.25", 2, "factor"),
        ("a 3 4 1 0.25\nb 5 6 2 0.5", 2, "2 zones"),
        ("a 3 4 1 0.25", 3, "may be the zone"),
    ],
)
def test_a_likely_guess_is_announced(read, text, dim, doubt):
    with pytest.warns(lod.LodWarning, match=doubt):
        assert read(text, dim)[0][-1] == 0.25


def test_the_remedy_in_the_message_picks_a_column(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("Hole;X (m);Y (m);T;kf\nB 1;3;4;9,5;0,25\n")
    assert lod.read_array(path, ("x", "y")).tolist() == [[3, 4]]
    assert lod.read_array(path, "kf").tolist() == [0.25]


def test_a_thousand_named_wells(read):
    wells = np.random.default_rng(0).uniform(-1e5, 1e5, (1000, 3)).tolist()
    rows = "".join(f"GW {index},{x},{y},{rate}\n" for index, (x, y, rate) in enumerate(wells))
    for heading in ("", "Well,Easting,Northing,Q\n"):
        assert read(heading + rows, quantity="rate") == wells
