from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.oracle import CELLS, Plain, assert_close, box, gap, rough, small_hierarchy, warped

import lodfenics as lod
from lodfenics.hierarchy import elements


def uncut(hierarchy, coefficient, level, **options):
    options = {"method": "exact", "truncation": 2 * level, **options}
    return lod.compress(hierarchy, coefficient, level=level, **options)


@pytest.mark.parametrize("cell", CELLS)
def test_the_uncut_matrix_is_that_of_plain_solves(cell):
    hierarchy = small_hierarchy(cell)
    # The constant parts differ from sample to sample, come back, and cover everything once.
    samples = [rough, lambda x: 2 + np.cos(7 * x[0] + x[1]), 3.0, lambda x: 5 * rough(x)]
    operator = uncut(hierarchy, samples, 2)
    plain = Plain(hierarchy)
    assert_close(operator.matrix.toarray(), plain.green(samples, 2), 1e-11)

    source = np.cos(1.0 + hierarchy.ancestors(2))
    mean = np.mean([plain.solve(a, plain.coupling @ source) for a in samples], axis=0)
    f = fem.Function(fem.functionspace(hierarchy.mesh, ("DG", 0)))
    f.x.array[:] = source
    assert_close(operator.apply(f).x.array, plain.cell_means(mean, 2), 1e-11)


@pytest.mark.parametrize("method", ["exact", "localized"])
def test_the_closed_form_in_1d(method):
    # -(a u')' = 1 with a = 1 on the left half and 4 on the right: a u' = c - x, c = 7 / 20.
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=10)
    options = {"steps": 8} if method == "localized" else {}
    operator = lod.compress(
        hierarchy, [lambda x: np.where(x[0] < 0.5, 1, 4)], level=4, method=method, **options
    )
    x, c = np.linspace(0, 1, 17), 7 / 20
    primitive = c * x**2 / 2 - x**3 / 6
    left, right = np.diff(primitive), np.diff((primitive - (c - 0.5) * x) / 4)
    expected = 16 * np.append(left[:8], right[8:])
    # P1 is exact at the nodes, and its cell means are h^2 / (12 a) too low.
    expected -= 2.0**-20 / 12 / np.repeat([1, 4], 8)
    assert_close(operator.cell_means([1.0])[:, 0], expected, 1e-9)


@pytest.mark.parametrize("cut", [0, 1, 3, 4, 5, 99])
def test_truncation_keeps_the_blocks_of_the_hyperbolic_cross(cut):
    hierarchy = small_hierarchy("quadrilateral")
    whole = Plain(hierarchy).green([rough], 3)
    sizes = [len(hierarchy.measures(level)) for level in range(4)]
    levels = np.searchsorted(sizes, np.arange(sizes[-1]), side="right")
    kept = levels[:, None] + levels <= cut
    matrix = uncut(hierarchy, [rough], 3, truncation=cut).matrix
    assert matrix.nnz == kept.sum()
    assert (matrix != matrix.T).nnz == 0
    assert_close(matrix.toarray(), whole * kept, 1e-11)


@pytest.mark.parametrize(
    ("cell", "level", "standard", "relaxed"),
    [
        ("interval", 4, 48, 128),
        ("interval", 10, 6144, 65536),
        ("quadrilateral", 2, 40, 112),
        ("quadrilateral", 6, 22528, 851968),
    ],
)
def test_entry_counts_on_the_papers_meshes(cell, level, standard, relaxed):
    hierarchy = lod.Hierarchy(box(cell, 1), refinements=level + 1)
    for truncation, entries in (("standard", standard), ("relaxed", relaxed)):
        assert uncut(hierarchy, [1.0], level, truncation=truncation).matrix.nnz == entries


def test_the_default_level_is_the_finest_with_about_five_million_entries():
    operator = lod.compress(
        lod.Hierarchy(box("quadrilateral", 1), refinements=9), 1.0, method="exact"
    )
    assert (operator.level, operator.cut, operator.matrix.nnz) == (7, 10, 4**11)


def test_a_random_field_gives_two_to_the_level_samples_that_the_seed_fixes():
    hierarchy, field = small_hierarchy("triangle"), lod.fields.Uniform(0.5, 10, cell_size=0.2)
    samples = [lod.realisation(hierarchy, field, index, seed=5) for index in range(4)]
    operator = uncut(hierarchy, field, 2, seed=5)
    assert_close(operator.matrix.toarray(), Plain(hierarchy).green(samples, 2), 1e-11)
    assert gap(uncut(hierarchy, field, 2, seed=6), operator) > 1e-3


@pytest.mark.parametrize("method", ["exact", "localized"])
def test_level_0_may_be_the_input_mesh(method):
    hierarchy = lod.Hierarchy(warped("triangle"), refinements=3, coarsen=False)
    operator = uncut(hierarchy, [rough], 1, method=method)
    bound = 1e-11 if method == "exact" else 2**-1 / 4
    assert gap(operator, Plain(hierarchy).green([rough], 1)) < bound


def test_weights_make_a_quadrature_rule():
    hierarchy = small_hierarchy("interval")
    nodes, weights = np.polynomial.legendre.leggauss(8)
    rule = lod.fields.Ensemble(list(2 + nodes), weights)
    expected = np.log(3) / 2 * Plain(hierarchy).green([1.0], 2)  # E[1 / a] for a in [1, 3]
    assert_close(uncut(hierarchy, rule, 2).matrix.toarray(), expected, 1e-8)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize("method", ["exact", "localized"])
def test_matrix_valued_coefficients(cell, method):
    hierarchy = small_hierarchy(cell)
    dim = hierarchy.mesh.topology.dim

    def tensor(x):
        direction = np.array([np.cos(4 * x[0]), np.sin(4 * x[0]), x[1]])[:dim]
        return (rough(x) * np.eye(dim)[:, :, None] + 5 * direction * direction[:, None]).reshape(
            dim**2, -1
        )

    function = fem.Function(fem.functionspace(hierarchy.mesh, ("DG", 0, (dim, dim))))
    function.interpolate(tensor)
    expected = Plain(hierarchy).green([function, 2.0, function, 2.0], 2)
    options = {"steps": 60} if method == "localized" else {}
    samples = [tensor, 2.0, function, 2 * np.eye(dim)]
    assert gap(uncut(hierarchy, samples, 2, method=method, **options), expected) < 1e-10


def test_all_kinds_of_realisation_agree():
    coarse = warped("quadrilateral")
    hierarchy = lod.Hierarchy(coarse, refinements=2)
    by_cell = 1.0 + np.arange(15)
    on_input = fem.Function(fem.functionspace(coarse, ("DG", 0)))
    on_input.x.array[:] = by_cell[coarse.topology.original_cell_index]
    expected = uncut(hierarchy, [on_input], 2)
    assert gap(uncut(hierarchy, by_cell[None], 2), expected) < 1e-13
    assert gap(uncut(hierarchy, [1.0 * on_input + 0.0], 2), expected) < 1e-13
    fine = lod.realisation(hierarchy, [by_cell])
    centres = fine.function_space.tabulate_dof_coordinates()
    assert (fine.x.array == lod.probe(on_input, centres)).all()

    expected = uncut(hierarchy, [lambda x: 1 + x[0]], 2)
    other = box("triangle", 3)
    other.geometry.x[:, :2] = 3 * other.geometry.x[:, :2] - 1
    for domain in (coarse, hierarchy.mesh, other):
        linear = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        linear.interpolate(lambda x: 1 + x[0])
        assert gap(uncut(hierarchy, [linear], 2), expected) < 1e-7  # DOLFINx's pull-back is loose.
        assert gap(uncut(hierarchy, [1 + ufl.SpatialCoordinate(domain)[0]], 2), expected) < 1e-13


def test_a_flat_mesh_in_an_oblique_plane_gives_the_flat_result():
    flat = box("triangle", 1)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    cells = flat.geometry.dofmaps[0].astype(np.int64)
    tilted = mesh.create_mesh(
        MPI.COMM_SELF, cells, elements.domain("triangle", 3), flat.geometry.x @ turn
    )
    first, second = (
        np.linalg.eigvalsh(uncut(lod.Hierarchy(m, refinements=4), [2.0], 3).matrix.toarray())
        for m in (flat, tilted)
    )
    assert_close(first, second, 1e-12)


@pytest.mark.parametrize("method", ["exact", "localized"])
@pytest.mark.parametrize(
    ("length", "unit", "shift"), [(1, 1e-12, 0), (1e5, 1, 0), (1e-6, 1e9, 0), (1e3, 1e-6, 1e6)]
)
def test_units_only_scale_the_result(method, length, unit, shift):
    def solve(length, unit, shift):
        domain = warped("triangle")
        domain.geometry.x[:, :2] = length * domain.geometry.x[:, :2] + shift
        field = lod.fields.LogNormal(unit, 1.0, correlation_length=0.3 * length)
        hierarchy = lod.Hierarchy(domain, refinements=3)
        operator = lod.compress(hierarchy, field, level=3, samples=2, method=method)
        well = lod.Wells([[shift + 0.51 * length, shift + 0.47 * length]], length**2, 1.0)
        results = (
            operator.matrix.toarray(),
            operator.apply(well).x.array,
            operator.reconstruct(well).x.array,
        )
        return [result * unit / length**2 for result in results]

    for scaled, original in zip(solve(length, unit, shift), solve(1, 1, 0), strict=True):
        assert_close(scaled, original, 1e-8)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize("options", [{}, {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}])
def test_the_sparse_route_gives_the_dense_result(cell, options):
    hierarchy = small_hierarchy(cell)
    sparse = uncut(hierarchy, [rough, 2.0], 2, memory_limit=1, petsc_options=options)
    assert gap(sparse, uncut(hierarchy, [rough, 2.0], 2)) < 1e-9


def test_the_sparse_route_is_taken_unasked_where_dense_blocks_do_not_fit(monkeypatch):
    hierarchy = small_hierarchy("hexahedron")
    dense = uncut(hierarchy, [rough], 2)
    monkeypatch.setattr("lodfenics.support.memory.capacity", lambda: 4e8)
    monkeypatch.setattr(
        "lodfenics.samplers.condensed.DenseTop.factor", lambda _: pytest.fail("Dense")
    )
    assert gap(uncut(hierarchy, [rough], 2), dense) < 1e-9


def test_values_in_the_files_order_reach_both_halves_of_a_split_quadrilateral(tmp_path):
    nodes = ["1 0 0 0", "2 1 0 0", "3 2 0 0", "4 0 1 0", "5 1 1 0", "6 2 1 0"]
    cells = ["7 2 2 1 1 2 3 6", "3 3 2 1 1 1 2 5 4", "5 2 2 1 1 2 6 5", "9 2 2 2 1 2 3 6"]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "6", *nodes, "$EndNodes"]
    (tmp_path / "a.msh").write_text("\n".join([*lines, "$Elements", "4", *cells, "$EndElements\n"]))
    with pytest.warns(UserWarning, match="quadrilateral"):
        hierarchy = lod.Hierarchy(lod.read_mesh(tmp_path / "a.msh"), refinements=2)
    sample = lod.realisation(hierarchy, np.array([[10.0, 20.0, 30.0]]))
    points = [[1.8, 0.1], [0.1, 0.8], [0.8, 0.1], [0.1, 0.15], [0.9, 0.85], [1.1, 0.8]]
    assert lod.probe(sample, points) == pytest.approx([10, 20, 20, 20, 20, 30])
    dx = ufl.dx(domain=hierarchy.mesh, subdomain_data=hierarchy.cell_tags)
    areas = [fem.assemble_scalar(fem.form(1.0 * dx(tag))) for tag in (1, 2)]
    assert areas == pytest.approx([2.0, 0.5])  # One triangle is in both groups.
