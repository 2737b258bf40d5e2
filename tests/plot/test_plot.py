"""Pictures show the right values at the right places."""

import sys
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from helpers.functions import contents, full_disk, functions, linear, on_a_submesh
from matplotlib import rc_context
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import imread

import lodfenics as lod
from lodfenics.output.snapshot import snapshot
from lodfenics.plot.view import view_of


def area(view):
    return np.abs(np.linalg.det(view.corners[:, 1:] - view.corners[:, :1])).sum() / 2


@pytest.fixture(scope="module")
def hierarchy():
    square = mesh.create_unit_square(MPI.COMM_SELF, 1, 1, mesh.CellType.quadrilateral)
    return lod.Hierarchy(square, refinements=4)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("height", [0, 0.3, 0.5, 1])
def test_a_slice_covers_the_plane_once_with_exact_values(cell, height):
    whole = snapshot(functions(cell))
    view = view_of(whole, ("y", height))
    x, z = np.moveaxis(view.corners, 2, 0)
    assert area(view) == pytest.approx(1)
    np.testing.assert_allclose(view.values(whole.values[0], True), linear([x, height, z]))


def test_a_mesh_in_an_oblique_plane_keeps_its_area():
    nodal, _ = functions("quadrilateral")
    x = nodal.function_space.mesh.geometry.x
    x[:, 2] = x[:, 0] + x[:, 1]
    assert area(view_of(snapshot([nodal]))) == pytest.approx(np.sqrt(3))


def test_a_graph_follows_the_function():
    x, y = lod.plot.solution(functions("interval")[0]).axes[0].lines[0].get_data()
    assert (np.diff(x) >= 0).all()
    np.testing.assert_allclose(y, 1 + x)


def test_a_map_is_saved_without_pyplot(tmp_path):
    loaded = "matplotlib.pyplot" in sys.modules
    figure = lod.plot.solution(functions("triangle")[0], tmp_path / "u.png", title="Head")
    assert figure.axes[0].collections[0].get_clim() == pytest.approx((1, 4))
    assert figure.axes[0].get_title() == "Head"
    assert imread(tmp_path / "u.png")[..., :3].mean() < 0.8
    assert ("matplotlib.pyplot" in sys.modules) == loaded


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_names_and_titles_are_drawn_as_typed(cell, tmp_path):
    nodal, _ = functions(cell)
    nodal.name = "from $1_$2 <Höhe>"
    with rc_context({"svg.fonttype": "none"}):  # The file then holds the words as text.
        lod.plot.solution(nodal, tmp_path / "u.svg", title="$x^$ \\$\nM\udcc3\udcbchle")
    drawn = {text.text for text in ElementTree.parse(tmp_path / "u.svg").iterfind(".//{*}text")}
    assert {nodal.name, "$x^$ \\$", "Mühle"} <= drawn


@pytest.mark.parametrize("name", ["u.png", "u.pdf", "u.svg", "u.jpg"])
def test_a_full_disk_keeps_the_older_picture(name, tmp_path):
    (tmp_path / name).write_bytes(b"older")
    nodal, _ = functions("interval")
    with pytest.raises(OSError, match=f"Cannot write .*{name}"), full_disk():
        lod.plot.solution(nodal, tmp_path / name)
    assert contents(tmp_path) == {name: b"older"}


def test_a_function_on_a_submesh_is_drawn():
    figure = lod.plot.solution(on_a_submesh("triangle")[0])
    assert figure.axes[0].get_xlim() == (0, 0.5)
    assert figure.axes[0].collections[0].get_clim() == pytest.approx((1, 3.5))


def test_draw_fills_given_axes():
    _, cells = functions("triangle")
    artist = lod.plot.draw(Figure().add_subplot(), cells, cmap="gray", vmin=0, vmax=9)
    np.testing.assert_allclose(np.sort(artist.get_array()), np.sort(cells.x.array))
    assert artist.get_clim() == (0, 9)


def test_a_tensor_of_high_contrast_gets_its_eigenvalues_on_a_log_scale(hierarchy):
    figure = lod.plot.coefficient(hierarchy, [np.array([[50.5, 49.5], [49.5, 50.5]])])
    for axes, value in zip(figure.axes[:2], (1, 100), strict=True):
        assert isinstance(axes.collections[0].norm, LogNorm)
        np.testing.assert_allclose(axes.collections[0].get_array(), value)


def test_the_borders_of_the_levels_have_the_right_length(hierarchy):
    figure = lod.plot.levels(hierarchy, levels=[1, 3])
    for axes, length in zip(figure.axes, (2, 14), strict=True):
        steps = np.diff(axes.lines[0].get_xydata(), axis=0)
        assert np.nansum(np.linalg.norm(steps, axis=1)) == pytest.approx(length)


def test_the_matrix_shows_its_largest_entry_and_leaves_out_dropped_blocks(hierarchy):
    operator = lod.compress(hierarchy, [1.0], level=3, truncation="standard", method="exact")
    image = lod.plot.matrix(operator).axes[0].images[0].get_array()
    assert image.max() == abs(operator.matrix).max()
    assert image.mask.mean() == 6 / 16


def test_mistakes_are_refused(tmp_path):
    for cell, options, cause in [
        ("triangle", {"slice": "z"}, "Only a 3D mesh"),
        ("hexahedron", {"slice": ("z", 2)}, "misses the mesh"),
        ("hexahedron", {"slice": 0.5}, "slice must be"),
        ("triangle", {"path": tmp_path / "u.doc"}, "ends in .png"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lod.plot.solution(functions(cell)[0], **options)
