"""A grid's mesh joins and parts cells as a model of cell centres does, or says that it cannot."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from helpers.grids import area, exact, grid
from helpers.jobs import run_code
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

import lodfenics as lod

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")
DOWN = {"zmax": 1, "zmin": 0}
X = 20.0 * np.arange(9)


def pieces(data):
    """How many parts of the mesh share no node."""
    nodes = data.mesh.geometry.dofmaps[0]
    ends = nodes[:, :1].repeat(nodes.shape[1]), nodes.ravel()
    graph = sparse.coo_array((np.ones(nodes.size), ends), (nodes.max() + 1,) * 2)
    return connected_components(graph, directed=False)[0]


def leakage(data, k, **options):
    return exact(data, [k], dirichlet=DOWN, **options).inflow(0.0)["zmax"]


def pinching():
    return pytest.warns(lod.LodWarning, match="Layers pinch out")


@pytest.mark.parametrize("is_split", [False, True])
@pytest.mark.parametrize("shape", [(7, 9), (4, 5, 6)])
@pytest.mark.parametrize("seed", range(3))
def test_only_faces_join_cells(seed, shape, is_split):
    active = np.random.default_rng(seed).random(shape) < 1.1 / len(shape)
    active[0, ..., 0] = True
    z, *plan = (np.arange(count + 1.0) for count in shape)
    if is_split:  # The first layer is a wedge in the first column.
        z = z.reshape(-1, *[1] * len(plan)) + np.zeros([len(each) for each in plan])
        z[0, ..., 0] = 1
    with warnings.catch_warnings(action="ignore"):  # Of the split, and of edges that stay shared
        data = grid(*plan[::-1], z=z, active=active)
    assert pieces(data) == ndimage.label(active)[1]
    assert area(data, "xmax") == pytest.approx(active[..., -1].sum())
    assert area(data, "zmax") == pytest.approx(active[-1].sum())


@pytest.mark.parametrize("dim", [2, 3])
def test_a_staircase_of_inactive_cells_is_tight(dim):
    row, column = np.indices((4, 8))
    data = grid(X, X[:5], [0, 3, 5] if dim == 3 else None, active=row + column != 5)
    operator = exact(data, [2.0], dirichlet={"xmin": 7, "xmax": 3})
    assert operator.inflow(0.0)["xmin"] == pytest.approx(0, abs=1e-10)
    places = np.array([[59, 39, 1], [61, 61, 1]])[:, :dim]
    assert lod.probe(operator.solve(0.0), places) == pytest.approx([7, 3])


def test_an_edge_that_cannot_be_parted_is_named():
    active = np.ones((3, 4, 4), bool)
    active[1, [1, 2], [1, 2]] = False
    with pytest.warns(lod.LodWarning, match=r"\(1, one at index \(1, 1, 2\)\) touch .* an edge"):
        grid(X[:5], X[:5], X[:4], active=active)


def test_parted_nodes_are_the_same_on_two_ranks_and_in_a_file(tmp_path):
    code = """
        from mpi4py import MPI
        import warnings, numpy as np, lodfenics as lod
        from lodfenics.hierarchy.public import fine_mesh_of

        row, column = np.indices((8, 12))
        edges, wall = (np.arange(13), np.arange(9)), column == row + 2
        both = [
            lod.Hierarchy(lod.grid_mesh(*edges, active=~wall, comm=comm), refinements=1)
            for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
        ]
        assert len({fine_mesh_of(each).fingerprint for each in both}) == 1
        options = {"level": 1, "method": "exact", "dirichlet": {"xmin": 1, "xmax": 0}}
        lod.compress(both[1], [1.0], output="wall.npz", **options)

        whole = lod.Hierarchy(lod.grid_mesh(*edges))
        with warnings.catch_warnings(record=True) as said:
            lod.compress(whole, np.where(wall, 1e-5, 1), **options)
        assert whole.mesh.comm.rank > 0 or "diagonal wall" in str(said[0].message)
    """
    run_code(2, code, cwd=tmp_path)
    head = lod.load(tmp_path / "wall.npz").solve(0.0)
    assert lod.probe(head, [[4.9, 3.1], [5.1, 2.9]]) == pytest.approx([1, 0], abs=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("dip", [-0.1, 0.1])
@pytest.mark.parametrize("ending", [slice(0, 2), slice(1, 3)])
def test_a_thin_layer_keeps_its_thickness_where_it_ends_on_a_slope(dim, dip, ending):
    plan = (2, 8)[3 - dim :]
    top = np.broadcast_to(dip * X[1:], plan)
    active = np.ones((3, *plan), bool)
    active[ending, ..., 5:] = False
    z = [top, top - 6, top - 6.2, top - 15]
    data = grid(X, [0, 1, 2] if dim == 3 else None, z, active=active, outcrops=False)
    found = leakage(data, np.reshape([5, 1e-7, 5], (3, 1, 1)))
    # A slope of 0.1 adds 1% to the area over the thickness.
    assert found == pytest.approx(1e-7 * 100 * (dim - 1) / 0.2, rel=0.015)


def test_a_thin_layer_does_not_swell_under_one_that_pinches_out():
    top = np.where(X[1:] < 90, 10.0, 0.0)
    with pinching():
        data = grid(X, z=[20, top, 0, -0.1, -30])
    found = leakage(data, np.reshape([1, 1, 1e-8, 1], (4, 1)))
    assert found == pytest.approx(1e-8 * 160 / 0.1, rel=0.02)  # It tilts in two of the cells.


def test_a_layer_keeps_its_thickness_under_a_gap_whose_sides_cross():
    active = np.array([[1, 0], [0, 0], [0, 1]])
    data = grid([0, 1, 2], z=[[9, 0], [5, 0], [0, 6], [0, 4]], active=active, outcrops=False)
    assert lod.Hierarchy(data, refinements=1).measures(0).sum() == pytest.approx(4 + 2)


def test_surfaces_that_keep_their_layers_are_plain_means():
    """Checkpoints name their mesh, so a mesh that was good enough must not change."""
    top = 30 - X[1:] / 20
    active = np.arange(8) < np.array([[8], [4]])
    points = grid(X, z=[top, top - 10, top - 20], active=active).mesh.geometry.x
    assert sorted(points[points[:, 0] == 80, 1]) == pytest.approx([6, 15.5, 25.5])


@pytest.mark.parametrize("z", [[9, 6, 5, 3, 0], [0, 3, 4, 6, 9], [9, 6 + 0 * X, 5, 3, 0]])
def test_pass_through_cells_have_no_resistance(z):
    idomain = np.reshape([1, -1, -1, 1], (4, 1))
    data = grid(X, z=z, active=idomain > 0, pass_through=idomain < 0)
    assert leakage(data, np.reshape([1, np.nan, 1e-9, 3], (4, 1))) == pytest.approx(160 / (3 + 1))


def test_a_window_of_pass_through_cells_in_a_tight_layer():
    window = np.zeros((3, 2, 8), bool)
    window[1, :, 4:] = True
    with pinching():
        data = grid(X, [0, 1, 2], [2.01, 1.01, 1, 0], pass_through=window)
    assert leakage(data, np.where(window.any(axis=(1, 2), keepdims=True), 1e-9, 1)) > 80


@pytest.mark.parametrize("flag", [-1, -9999, 1e30])
def test_flags_of_two_meanings_are_active_with_a_warning(flag):
    with pytest.warns(lod.LodWarning, match=r"index \(0, 1\).*IDOMAIN.*IBOUND.*fill value"):
        data = grid([0, 1, 2], [0, 1], active=[[1, flag]])
    assert area(data, "ymin") == pytest.approx(2)


@pytest.mark.parametrize("count", [1, 2])
def test_inactive_layers_of_no_thickness_are_open_or_tight_as_told(count):
    z = [2, *[1 + 0 * X] * (count + 1), 0]
    active = np.reshape([True, *[False] * count, True], (-1, 1))
    with pytest.warns(lod.LodWarning, match="inactive cells of no thickness"):
        assert pieces(grid(X, z=z, active=active)) == count
    assert pieces(grid(X, z=z, active=active, pass_through=~active)) == 1
    tight = grid(X, z=z, active=active, pass_through=0 * active)
    assert leakage(tight, 1.0) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("is_rising", [False, True])
@pytest.mark.parametrize("outcrops", [None, False, True])
def test_recharge_on_outcrops(outcrops, is_rising):
    order = slice(None, None, -1 if is_rising else 1)
    active = np.arange(8) < np.array([[2], [5], [7]])
    data = grid(X, z=np.array([3, 2, 1, 0])[order], active=active[order], outcrops=outcrops)
    exact(data, [1.0], dirichlet={"xmin": 0})  # Without a condition on top, nothing is in doubt.
    doubt = pytest.warns(lod.LodWarning, match=r"\(5, one at index \(2,\)\).*outcrops=True")
    with doubt if outcrops is None else nullcontext():
        operator = exact(data, [1.0], dirichlet={"xmin": 0}, flux={"zmax": 0.5})
    assert operator.inflow(0.0)["xmin"] == pytest.approx(-0.5 * (140 if outcrops else 40))


def test_a_top_layer_without_cells_says_how_to_reach_the_next():
    data = grid(X, z=[2, 1, 0], active=[[False], [True]])
    with pytest.raises(ValueError, match=r"no facet in 'zmax'.*outcrops=True"):
        exact(data, [1.0], dirichlet={"zmax": 0})


@pytest.mark.parametrize("fill", [-999, -9999, -99999.0, np.float32(-999.9), -32768])
def test_fill_values_among_the_heights(fill):
    bottom = np.where(X == 60, fill, -300 - X)
    with pytest.warns(lod.LodWarning, match=r"Surface 1 of z .* at \[60.0\].* fill value"):
        grid(X, z=[0, bottom])
    with pytest.raises(ValueError, match=r"cross at \[60.0\].* fill value"):
        grid(X, z=[0, bottom, -600])
    grid(X, z=[0, bottom], active=abs(X[1:] - 70) > 15)  # No active cell has that node.


@pytest.mark.parametrize("fill", [1e30, -1e30, -3.4e38, 1e20])
def test_absurd_heights_are_refused(fill):
    with pytest.raises(ValueError, match=r"Surface 0 of z has a fill value.* at \[30.0\]"):
        grid(X, z=[np.where(X[1:] == 40, fill, 5), 0])


def test_a_true_height_may_equal_a_fill_value():
    assert area(grid(X, z=[0, -979 - X]), "xmax") == pytest.approx(1139)


def test_a_fault_is_named_but_a_steep_dip_is_none():
    top = np.where(X[1:] > 70, -25.0, 0.0)
    with pytest.warns(lod.LodWarning, match=r"fault: cells \(2, one at index \(0, 2\)\)"):
        grid(X, z=[top, top - 5, top - 12])
    grid(X, z=[X[1:], X[1:] - 5])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"y": X, "outcrops": True}, "grid with layers"),
        ({"y": X, "pass_through": np.zeros((8, 8))}, "grid with layers"),
        ({"z": X, "outcrops": "yes"}, "True or False"),
        ({"z": X, "pass_through": np.zeros((3, 3))}, "pass_through has shape"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        grid(X, **options)
