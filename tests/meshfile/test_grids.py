"""`grid_mesh`, and arrays in a grid's shape, against closed forms and plain DOLFINx."""

import numpy as np
import pytest
import ufl
from helpers.grids import AXES, X, Y, Z, area, grid, looked_up, midpoints
from helpers.oracle import Plain, assert_close, integral

import lodfenics as lod
from lodfenics.support import memory


def numbered(dim):
    """Another value in each cell."""
    shape = [len(edges) - 1 for edges in AXES[:dim]][::-1]
    return 1.0 + np.arange(np.prod(shape)).reshape(shape)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_arrays_of_the_grids_shape_land_in_their_cells(dim):
    values = numbered(dim)
    active = values % 5 != 4
    hierarchy = lod.Hierarchy(grid(*AXES[:dim], active=active), refinements=1)
    volumes = np.prod(np.meshgrid(*[abs(np.diff(e)) for e in AXES[:dim][::-1]], indexing="ij"), 0)
    assert hierarchy.measures(0).sum() == pytest.approx(volumes[active].sum())

    forms = [
        np.where(active, values, np.nan),
        np.where(active, values, -999.0)[None],
        [np.ma.masked_array(values, ~active)],
        [values.ravel()],
        lod.fields.LogNormal(np.where(active, values, 0), 0, correlation_length=1),
    ]
    for form in forms[dim == 1 :]:  # On a line, bare numbers get a warning.
        sample = lod.realisation(hierarchy, form)
        assert_close(sample.x.array, looked_up(values)(midpoints(sample)), 1e-14)


def test_arrays_serve_as_ensembles_sources_and_reactions():
    values = numbered(2)
    holed = np.where(values == 12, np.nan, values)
    hierarchy = lod.Hierarchy(grid(X, Y, active=holed), refinements=2)
    equation = lod.Diffusion(reaction=(holed / 10, 0.0))
    operator = lod.compress(
        hierarchy, holed[None], equation=equation, level=1, method="exact", truncation=2
    )
    plain = Plain(hierarchy)
    rate = lod.realisation(hierarchy, [looked_up(values / 10)])
    matrix = plain.stiffness(looked_up(values)) + plain.matrix(rate * plain.u * plain.v * ufl.dx)
    residual = matrix @ operator.solve(holed - 3).x.array - plain.load(looked_up(values - 3))
    assert abs(residual[plain.free]).max() < 1e-11

    operator = lod.compress(hierarchy, np.stack([holed, 1 / holed]), level=1, method="exact")
    expected = plain.green([looked_up(values), looked_up(1 / values)], 1)
    assert_close(operator.matrix.toarray(), expected, 1e-11)


@pytest.mark.parametrize("axis", range(3))
def test_one_value_per_axis_is_a_diagonal_tensor(axis):
    """Flow along an axis sees that axis's conductivity alone: layers in series."""
    hierarchy = lod.Hierarchy(grid(X, Y, Z))
    widths = abs(np.diff(AXES[axis]))
    layers = 10.0 ** np.arange(len(widths))
    parts = [numbered(3) + k for k in range(3)]
    parts[axis] = np.broadcast_to(layers.reshape(-1, *[1] * axis), parts[0].shape)
    name = "xyz"[axis]
    expected = 5 * 6 * 2 / np.ptp(AXES[axis]) / (widths / layers).sum()
    for tensor in ([tuple(parts)], np.stack(parts, axis=-1)):
        heads = {name + "min": 301, name + "max": 300}
        operator = lod.compress(hierarchy, tensor, level=1, method="exact", dirichlet=heads)
        assert operator.inflow(0.0)[name + "min"] == pytest.approx(expected, rel=1e-9)


def test_sides_and_zones():
    values = numbered(3)
    active = np.ones((3, 4), bool)  # One layer's array holds for all.
    active[0, 0] = False
    data = grid(X, Y, Z, active=active, zones={"deep": values <= 12, "shallow": values > 12})
    areas = {name: area(data, name) for name in ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")}
    assert areas == pytest.approx(
        {"xmin": 8, "xmax": 12, "ymin": 10, "ymax": 8, "zmin": 28, "zmax": 28}
    )
    zones = lod.fields.Zones({"deep": 1.0, "shallow": 3.0})
    sample = lod.realisation(lod.Hierarchy(data), zones)
    assert np.array_equal(sample.x.array, np.where(midpoints(sample)[2] < -1.5, 1, 3))

    tagged = lod.Hierarchy(grid(X, Y, zones=numbered(2) % 2), refinements=1)
    sample = lod.realisation(tagged, lod.fields.Zones({0: 1.0, 1: 2.0}))
    assert np.array_equal(sample.x.array, looked_up(1 + numbered(2) % 2)(midpoints(sample)))


def test_dipping_surfaces_keep_hexahedra():
    x, y = np.meshgrid(X, Y)
    data = grid(X, Y, [10 + x / 2, 5 + y / 3, 0])
    assert data.mesh.topology.cell_name() == "hexahedron"
    sample = lod.realisation(lod.Hierarchy(data), [np.repeat([1.0, 100.0], 12).reshape(2, 3, 4)])
    assert integral(sample, sample.function_space.mesh) == pytest.approx(30 * (5.25 + 100 * 6))


def test_surfaces_per_cell_give_a_plane_inside():
    centres = (X[1:] + X[:-1]) / 2
    points = grid(X, z=[0, 1 + centres]).mesh.geometry.x
    inner = points[(points[:, 0] % 5 > 0) & (points[:, 1] > 0)]
    assert len(inner) == 3
    assert inner[:, 1] == pytest.approx(1 + inner[:, 0])


@pytest.mark.parametrize("dim", [2, 3])
def test_a_layer_that_pinches_out(dim):
    lens = np.maximum(1.5 - X, 0) * np.ones((len(Y),) * (dim - 2) + (1,))
    with pytest.warns(lod.LodWarning, match="pinch out"):
        data = grid(X, Y if dim == 3 else None, [0, 1, 1 + lens, 4])
    width = 6 if dim == 3 else 1
    assert (area(data, "xmin"), area(data, "xmax")) == pytest.approx((4 * width, 4 * width))
    hierarchy = lod.Hierarchy(data, refinements=1)
    shape = (3, 3, 4) if dim == 3 else (3, 4)
    is_lens = np.indices(shape)[0] == 1
    sample = lod.realisation(hierarchy, [1.0 + is_lens])
    assert integral(sample, hierarchy.mesh) == pytest.approx(width * (20 + 1.5**2 / 2))
    # Only a conforming mesh has the linear solution.
    heads = {"xmin": 5, "xmax": 0}
    head = lod.compress(hierarchy, [1.0], level=1, method="exact", dirichlet=heads).solve(0.0)
    assert_close(head.x.array, 5 - midpoints(head)[0], 1e-10)


def test_a_saved_grid_still_takes_its_arrays(tmp_path):
    values = numbered(2)
    hierarchy = lod.Hierarchy(grid(X, Y, active=values < 12), refinements=2)
    operator = lod.compress(hierarchy, values, level=2, output=tmp_path / "op.npz")
    loaded = lod.load(tmp_path / "op.npz")
    assert_close(loaded.solve(values).x.array, operator.solve(looked_up(values)).x.array, 1e-10)


@pytest.mark.parametrize(
    ("edges", "options", "cause"),
    [
        ([[1, 1, 1]], {}, "If they are widths"),
        ([[0, np.nan]], {}, "finite edges"),
        ([5], {}, "two or more"),
        ([["a", "b"]], {}, "real numbers"),
        ([X, Y], {"active": np.ones((4, 3))}, "Transpose it"),
        ([X, Y], {"active": np.zeros((3, 4))}, "false everywhere"),
        ([X, Y], {"zones": numbered(2) / 2}, r"0.5 at index \(0, 0\)"),
        ([X, Y], {"zones": {"xmin": numbered(2)}}, "not that of a side"),
        ([X, None, [0, 2, 4 - X]], {}, r"Layer 1 has a negative thickness.* at \[3.0\]"),
        ([X, None, [0, np.where(X > 4, np.nan, 1)]], {}, r"Surface 1 of z is not finite at \[5"),
        ([X, Y, [0, np.ones((2, 2))]], {}, r"shape \(4, 5\) of the nodes"),
        ([X, None, [0, 0 * X]], {}, "No active cell has any thickness"),
    ],
)
def test_a_bad_grid_is_refused_with_its_cause(edges, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        grid(*edges, **options)


def test_a_huge_grid_is_refused_before_it_is_made():
    with pytest.raises(memory.TooLargeError, match="1,000,000,000,000 cells"):
        grid(*[np.arange(10_001)] * 3)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (numbered(2).T, "Transpose it"),
        (np.ones((1, 4)), r"shape \(1, 4\), but.* numpy.broadcast_to"),
        ([np.ones((4, 4))], r"shape \(3, 4\)"),
        (np.where(numbered(2) == 1, np.nan, 1), r"not finite at x = \[0\.\d+, [45]"),
    ],
)
def test_a_bad_array_is_refused_with_its_cause(values, cause):
    with pytest.raises(ValueError, match=cause):
        lod.compress(lod.Hierarchy(grid(X, Y), refinements=1), values, level=1)
