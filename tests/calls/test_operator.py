"""What an operator does with a source, against plain solves and closed forms."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers.oracle import (
    CELLS,
    Plain,
    assert_close,
    box,
    distance,
    on_cells,
    rough,
    small_hierarchy,
)
from scipy import sparse
from scipy.sparse.linalg import spsolve

import lodfenics as lod


@cache
def made(cell):
    hierarchy = small_hierarchy(cell)
    return lod.compress(hierarchy, [rough, 2.0], level=2, method="exact", truncation=4)


def test_every_kind_of_source_is_integrated_over_the_cells():
    operator = made("triangle")
    plain = Plain(operator.hierarchy)
    basis, x = plain.haar(2), ufl.SpatialCoordinate(operator.mesh)

    def expected(expression):
        test = ufl.TestFunction(fem.functionspace(operator.mesh, ("DG", 0)))
        integrals = fem.assemble_vector(fem.form(expression * test * ufl.dx)).array
        return basis @ (operator.matrix @ (basis.T @ integrals))

    linear = [lambda x: 1 + x[1], 1 + x[1]]
    for element in (("DG", 0), ("Lagrange", 1), ("DG", 1), ("Lagrange", 2)):
        linear.append(fem.Function(fem.functionspace(operator.mesh, element)))
        linear[-1].interpolate(linear[0])
    for result in operator.apply(linear):
        assert_close(result.x.array, expected(1 + x[1]), 1e-12)
    assert_close(operator.apply(x[0] ** 3).x.array, expected(x[0] ** 3), 1e-12)
    for two in (2, np.float32(2), fem.Constant(operator.mesh, 2.0), lambda _: 2, ufl.as_ufl(2.0)):
        assert_close(operator.apply(two).x.array, expected(2.0), 1e-12)
    step = on_cells(operator.mesh, lambda x: x[0] > 0.5)
    assert_close(operator.apply(lambda x: x[0] > 0.5).x.array, expected(step), 1e-12)
    assert not operator.apply(0 * x[0]).x.array.any()


@pytest.mark.parametrize("cell", CELLS)
def test_a_well_spreads_its_rate_over_its_cell(cell):
    operator = made(cell)
    plain = Plain(operator.hierarchy)
    points = on_cells(operator.mesh, 0.0).function_space.tabulate_dof_coordinates()
    density = on_cells(operator.mesh, 0.5)
    density.x.array[[3, 40]] += [2.0, -1.0] / plain.measures[[3, 40]]
    wells = lod.Wells(points[[3, 40]], [2.0, -1.0], background=0.5)
    assert_close(operator.apply(wells).x.array, operator.apply(density).x.array, 1e-12)


def test_a_well_in_1d_gives_the_greens_function():
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=8)
    operator = lod.compress(hierarchy, [1.0], level=6, method="exact", truncation=12)
    x = np.array([0.1, 0.5, 0.9]) + 1 / 512
    check = operator.verify([1.0], lod.Wells([0.25], 3.0))
    green = 3 * np.minimum(0.75 * x, 0.25 * (1 - x))
    assert lod.probe(check.reference, x) == pytest.approx(green, rel=1e-10)
    assert lod.probe(operator.reconstruct(lod.Wells([0.25], 3.0)), x) == pytest.approx(
        green, rel=1e-3
    )


@pytest.mark.parametrize("cell", CELLS)
def test_reconstruct_has_the_least_energy_with_the_cell_means_of_apply(cell):
    operator = made(cell)
    plain = Plain(operator.hierarchy)
    means, cells = operator.apply(rough).x.array, operator.hierarchy.ancestors(2)
    members = sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)))
    constraints = (plain.coupling @ members)[plain.free]
    laplacian = plain.stiffness(1.0)[plain.free][:, plain.free]
    saddle = sparse.block_array([[laplacian, constraints], [constraints.T, None]], format="csc")
    loads = np.append(np.zeros(len(plain.free)), members.T @ (means * plain.measures))
    expected = np.zeros(len(plain.free) + len(plain.fixed))
    expected[plain.free] = spsolve(saddle, loads)[: len(plain.free)]
    for _ in range(2):
        assert_close(operator.reconstruct(rough).x.array, expected, 1e-9)


@pytest.mark.parametrize(("jump", "truncation"), [(0.5, "relaxed"), (0.3, 99)])
def test_gradients_converge_if_the_cut_keeps_the_sources_levels(jump, truncation):
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=11)
    plain = Plain(hierarchy)

    def step(x):
        return x[0] > jump

    def error(level, truncation):
        options = {"level": level, "method": "exact", "truncation": truncation}
        reference = plain.function(plain.solve(1.0, plain.load(step)))
        return distance(lod.compress(hierarchy, 1.0, **options).reconstruct(step), reference, True)

    assert error(4, truncation) < 1e-2
    assert error(8, truncation) < 1e-2 / 16
    with pytest.warns(lod.LodWarning, match="gradient.*relaxed"):
        assert error(8, "standard") > 0.3


def test_verify_and_monte_carlo_repeat_the_samples_with_plain_solves():
    hierarchy, field = small_hierarchy("quadrilateral"), lod.fields.Uniform(1, 9, cell_size=0.3)
    operator = lod.compress(hierarchy, field, level=3, samples=5, seed=4)
    plain = Plain(hierarchy)
    samples = [lod.realisation(hierarchy, field, index, seed=4) for index in range(5)]
    mean = plain.function(np.mean([plain.solve(a, plain.load(rough)) for a in samples], axis=0))
    assert distance(lod.monte_carlo(hierarchy, field, rough, samples=5, seed=4), mean) < 1e-11
    check = operator.verify(field, rough)
    assert check.error == pytest.approx(distance(operator.apply(rough), mean), rel=1e-9)
    assert 0 < check.cell_error < check.error / 3
    with pytest.raises(ValueError, match="was made from Uniform"):
        operator.verify([1.0] * 5, 1)


def test_scipy_and_petsc_get_the_same_map():
    operator = made("quadrilateral")
    cells, rng = operator.hierarchy.ancestors(2), np.random.default_rng(0)
    linear, matrix = operator.linear_operator(), operator.petsc_matrix()
    values, other = rng.normal(size=(2, linear.shape[0]))
    source, result = on_cells(operator.mesh, 0.0), on_cells(operator.mesh, 0.0)
    source.x.array[:] = values[cells]
    expected = operator.apply(source).x.array
    assert_close((linear @ values)[cells], expected, 1e-13)
    assert other @ (linear @ values) == pytest.approx((linear.T @ other) @ values, rel=1e-12)
    assert_close((linear @ np.eye(len(values))) @ values, linear @ values, 1e-13)
    matrix.mult(source.x.petsc_vec, result.x.petsc_vec)
    assert_close(result.x.array, expected, 1e-13)
    source.x.array[:] = other[cells]
    matrix.multTranspose(source.x.petsc_vec, result.x.petsc_vec)
    assert result.x.array @ values[cells] == pytest.approx(other[cells] @ expected, rel=1e-12)


def test_printing_shows_a_table_by_level():
    hierarchy = lod.Hierarchy(box("quadrilateral", 1), refinements=3)
    text = str(lod.compress(hierarchy, [1.0], level=2, truncation="standard"))
    rows = [line.split()[:5] for line in text.splitlines()]
    assert "40 entries" in text
    assert ["0", "1", "1", "0-2", "16"] in rows
    assert ["2", "16", "12", "0-0", "12"] in rows


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x > 0", "Expected real numbers"),
        (None, "Expected real numbers"),
        (1j, "complex"),
        (np.inf, "not finite at x"),
        (lambda x: x, r"must return shape \(n,\)"),
        (lod.Wells([[9.0, 9.0]], 1.0), r"well at \[9.0, 9.0, 0.0\] lies outside"),
        (lod.Wells([[0.5, 0.5]], [1.0, 2.0]), "one for each of its 1 points"),
        (lod.Wells([[0.5]], 1.0), "2 finite coordinates"),
    ],
)
def test_bad_sources_are_refused(source, message):
    with pytest.raises((ValueError, TypeError), match=message):
        made("triangle").apply(source)
