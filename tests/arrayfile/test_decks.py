"""An array of Eclipse's or MODFLOW's is the one that the simulator would use, or is refused."""

import numpy as np
import pytest

import lodfenics as lod

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")

PORO = "PORO\n 0.1 2*0.2 /\n"
OTHER = "PORO\n 3*0.9 /\n"
PACKAGE = """\
# Flow properties
BEGIN options
  SAVE_FLOWS
  REWET WETFCT 1.0 IWETIT 1 IHDWET 0
END options
BEGIN griddata
  icelltype
    CONSTANT 0
  k LAYERED
    INTERNAL IPRN 1 FACTOR 2.0  ! sand
      1 2
      3 4
    CONSTANT 5
  k33
    OPEN/CLOSE 'k 33.txt' FACTOR 0.1
END griddata
"""


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, *name, **options):
        (tmp_path / "model.txt").write_text(text, encoding="utf-8")
        return lod.read_array(tmp_path / "model.txt", *name, **options)

    return save_and_read


@pytest.mark.parametrize(
    "text",
    [
        f"{PORO}skip  the old model\n{OTHER}END\nENDSKIP\n",
        f"{PORO}SKIP\n{OTHER}",
        "PORO\n 0.1\nSKIP\n 0.9\nENDSKIP\n 0.2 0.2 /",
        f"{PORO}ENDINC\n{OTHER}",
        f"{PORO}REFINE\n 'LGR' /\nMULTIPLY\n PORO 2 /\n/\nENDFIN\n",
        f"RADFIN\n 'W' 1 1 1 1 /\n{OTHER}ENDFIN\n{PORO}",
        f"TITLE\nConstant 100 mD\nTITLE\nEnd member\n{PORO}",
        f"EQUALS\n PORO 0.3 /\n/\n{OTHER}{PORO}",
        f"{PORO}COPY  to net\n PORO NTG /\n/\nRPTGRID\n PORO NTG /\n",
        f"BOX\n 1 1 1 1 1 1 /\nEDIT\n{PORO}PROPS\nINCLUDE\n 'PORO.inc' /\n",
        f"SKIP300\nNTG\n 3*1 /\nENDSKIP\n{PORO}",
        PORO.replace("PORO", "PORO  from logs"),
    ],
)
def test_what_leaves_an_eclipse_array_alone(read, text):
    assert read(text, "PORO").tolist() == [0.1, 0.2, 0.2]


@pytest.mark.parametrize(
    ("after", "cause"),
    [
        ("ADD  some more\n 'poro ' 0.1 /\n/", "ADD in line 3"),
        ('MINVALUE "PORO" 0.15 /\n/', "MINVALUE in line 3"),
        ("OPERATE  in the west\n PORO 6* MULTX NTG 2 /\n/", "OPERATE in line 3"),
        ("EQUALS\n 'POR*' 0.3 /\n/", "EQUALS in line 3"),
        ("COPYREG  a b\n NTG PORO 1 /\n/", "COPYREG in line 3"),
        ("NOECHO\nARITHMETIC\n PORO=PORO*2 /\n/", "ARITHMETIC in line 4"),
        ("ARITHMETIC\n PORO = 0.3 /\n/", "line 4"),
        (f"SKIP100\n{OTHER}ENDSKIP", "SKIP100 in line 3"),
        (f"BOX  the top\n 1 3 1 1 1 1 /\n{OTHER}", "BOX in line 3"),
        (f"EDIT\n{OTHER}", "EDIT in line 3"),
        (f"CARFIN\n 'L' 1 1 1 1 1 1 3 1 1 /\n{OTHER}", "CARFIN in line 3 has no ENDFIN"),
        ("DIMENS\n 3 1 1 /\nSPECGRID\n 1 3 1 /", "SPECGRID in line 5 contradicts"),
    ],
)
def test_what_may_change_it_is_refused(read, after, cause):
    with pytest.raises(ValueError, match=cause):
        read(PORO + after, "PORO")


def test_a_later_include_is_pointed_out(read):
    with pytest.warns(lod.LodWarning, match="INCLUDE in line 3 is not followed"):
        read(f"{PORO}INCLUDE\n edits /\n", "PORO")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("internal\n1, 2", [1, 2]),
        ("INTERNAL\xa0FACTOR\xa02\n1 2", [2, 4]),
        ("Sand\nINTERNAL 1.0D-1 (FREE) -1 HK of layer 1\n10 2*20", [1, 2, 2]),
        ("INTERNAL 0 (FREE) 0\n1 2", [1, 2]),
        ("INTERNAL 1 (4I1) 0\n1101\n0012", [[1, 1, 0, 1], [0, 0, 1, 2]]),
        ("INTERNAL 2 (2E8.1) 0\n-1.0E+00-2.5E+01", [-2, -50]),
        ("INTERNAL 1 (2F5.2) 0\n  125 1.25", [1.25, 1.25]),
        ("INTERNAL 1 (1P2G8.1) 0\n    25.0 2.5E+00", [2.5, 2.5]),
        ("        11     100.0(2F4.0)                     -1\n 1.5 2.5", [150, 250]),
        ("INTERNAL FACTOR 3\n1 2\nCONSTANT 4\nINTERNAL\n5 6", [[3, 6], [4, 4], [5, 6]]),
    ],
)
def test_modflow_applies_its_factor_and_its_format(read, text, expected):
    assert read(text) == pytest.approx(np.array(expected))


def test_the_arrays_of_a_package(read):
    assert read(PACKAGE, "K").tolist() == [[[2, 4], [6, 8]], [[5, 5], [5, 5]]]
    assert read(PACKAGE, "icelltype", shape=(2, 1)).tolist() == [[0], [0]]
    assert np.isnan(read(PACKAGE, "k", nodata=3)).nonzero() == ([0], [1], [0])


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        (PACKAGE, None, "'ICELLTYPE', 'K', 'K33'.. Give the name"),
        (PACKAGE, "k33", "line 15: OPEN/CLOSE is not followed"),
        (PACKAGE.replace("SAVE_FLOWS", "K33OVERK"), "k33", "K33OVERK in line 3"),
        (PACKAGE.replace("griddata", "period 1"), "k", "line 8: only the arrays of the block"),
        ("EXTERNAL 31 0.5 (FREE) 0", None, "line 1: EXTERNAL is not followed"),
        ("CONSTANT 4", None, "line 1: .* needs its shape"),
        ("CONSTANT 4\n1 2", None, "line 2: values follow the CONSTANT"),
        ("53 -1e30 0\nINTERNAL\n1 2", None, "line 1: .* follows no control record"),
        ("INTERNAL FACTOR\n1 2", None, "line 1: INTERNAL takes only"),
        ("INTERNAL FACTOR 0\n1 2", None, "line 1: FACTOR 0"),
        ("INTERNAL 1 (BINARY) 0\n1 2", None, "line 1: the format"),
        ("INTERNAL 1 (2F6.1) 0\n1.0 2.0", None, "line 2: the values do not fit"),
        ("INTERNAL\n1 2\nINTERNAL\n3", None, "line 3: this layer has the shape"),
        ("INTERNAL\n1 2\nn/d n/d", None, "line 3"),
    ],
)
def test_what_modflow_would_read_otherwise_is_refused(read, text, name, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, name)
