"""`solve` against plain DOLFINx matrices, closed forms and the identities that define it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.oracle import (
    CELLS,
    Plain,
    assert_close,
    box,
    distance,
    example,
    realisations,
    rough,
    small_hierarchy,
)
from helpers.water import with_ends

import lodfenics as lod

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")

UNIFORM = lod.fields.Uniform(0.5, 10, cell_size=1 / 8)
LOG_NORMAL = lod.fields.LogNormal(1e-6, 1.0, correlation_length=0.2)


def square(refinements):
    return lod.Hierarchy(box("quadrilateral", 1), refinements=refinements)


def lens(x):
    return np.hypot(x[0] - 0.47, x[1] - 0.52) < 0.27


def around(base):
    """A log-normal field times a fixed one."""
    hierarchy = square(5)
    members = realisations(hierarchy, lod.fields.LogNormal(1, 0.7, correlation_length=0.15), 12)
    for member in members:
        member.x.array[:] *= lod.realisation(hierarchy, [base]).x.array
    return hierarchy, members


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("method", ["exact", "localized"])
def test_one_realisation_is_exact_on_any_level(cell, method):
    hierarchy = small_hierarchy(cell)
    plain = Plain(hierarchy)
    solution = lod.compress(hierarchy, [rough], level=1, method=method).solve(rough)
    assert_close(solution.x.array, plain.solve(rough, plain.load(rough)), 1e-11)


@pytest.mark.parametrize("cell", CELLS)
def test_multiples_of_one_coefficient_are_exact(cell):
    hierarchy = small_hierarchy(cell)
    plain = Plain(hierarchy)
    members = [lambda x, k=k: k * rough(x) for k in (1, 2, 10)]
    solution = lod.compress(hierarchy, members, level=2, method="exact").solve(1.0)
    expected = (1 + 1 / 2 + 1 / 10) / 3 * plain.solve(rough, plain.load(1.0))
    assert_close(solution.x.array, expected, 1e-9)


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
@pytest.mark.parametrize(("level", "cut"), [(0, 0), (2, 1), (2, 2), (2, 3), (2, 4)])
def test_it_has_the_averaged_matrix_in_every_kept_block(cell, level, cut):
    hierarchy = small_hierarchy(cell)
    plain = Plain(hierarchy)
    options = {"level": level, "truncation": cut, "samples": 3, "method": "exact"}
    operator = lod.compress(hierarchy, LOG_NORMAL, **options)
    basis = plain.haar(level)
    sources = [lod.realisation(hierarchy, [1.0]) for _ in basis.T]
    for source, values in zip(sources, basis.T, strict=True):
        source.x.array[:] = values
    solutions = np.transpose([solution.x.array for solution in operator.solve(sources)])
    found = (plain.coupling @ basis).T @ solutions
    kept = operator.matrix.tocoo()
    assert_close(found[kept.row, kept.col], kept.data, 1e-8)


@pytest.mark.parametrize("method", ["exact", "localized"])
@pytest.mark.parametrize(
    ("build", "level"),
    [
        (lambda: lod.Hierarchy(box("interval", 1), refinements=7), 5),
        (lambda: square(4), 3),
        (lambda: example("plate", 1), 3),
        (lambda: lod.Hierarchy(box("hexahedron", 1), refinements=3), 2),
    ],
)
def test_it_is_ten_times_closer_to_the_plain_mean_than_apply(build, level, method):
    hierarchy = build()
    plain = Plain(hierarchy)
    operator = lod.compress(hierarchy, UNIFORM, level=level, samples=16, method=method)
    truth = plain.mean_inverse(realisations(hierarchy, UNIFORM, 16))
    assert plain.solve_error(operator, truth) < plain.operator_error(operator, truth) / 10


def test_every_kind_of_source():
    hierarchy = square(5)
    operator = lod.compress(hierarchy, UNIFORM, level=4, truncation=8, samples=8, method="exact")
    nodal = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", 1)))
    nodal.interpolate(lambda x: np.sin(9 * x[0]) + 1)
    x = ufl.SpatialCoordinate(hierarchy.mesh)
    sources = [2.0, rough, lod.realisation(hierarchy, [rough]), nodal, x[0] * x[1] ** 2]
    sources.append(lod.Wells([[0.31, 0.62]], 1.0, background=1.0))
    for source, solution in zip(sources, operator.solve(sources), strict=True):
        assert distance(solution, lod.monte_carlo(hierarchy, UNIFORM, source, samples=8)) < 0.02
        assert_close(solution.x.array, operator.solve(source).x.array, 1e-12)
    assert_close(
        operator.solve(nodal).x.array,
        operator.solve(1.0 * nodal + 0 * x[0] + 1e-300).x.array,
        1e-11,
    )
    assert operator.solve([]) == []
    nodal.x.array[5] = np.nan
    with pytest.raises(ValueError, match="source is not finite at x"):
        operator.solve(nodal)


def test_tensors_and_numbers_with_weights():
    hierarchy = square(4)
    plain = Plain(hierarchy)
    turned = lod.fields.Anisotropic([[2.0, 0.9], [0.9, 1.0]], UNIFORM)
    members = [*realisations(hierarchy, turned, 5), rough]
    weights = np.arange(1, 7) / 21
    operator = lod.compress(hierarchy, lod.fields.Ensemble(members, weights), level=3, truncation=6)
    truth = sum(w * plain.mean_inverse([a]) for w, a in zip(weights, members, strict=True))
    assert plain.solve_error(operator, truth) < plain.operator_error(operator, truth) / 10


@pytest.mark.parametrize("cell", CELLS)
def test_a_head_and_a_flux_give_the_mean_profile(cell):
    hierarchy = lod.Hierarchy(with_ends(box(cell, 3)), refinements=2)
    options = {"level": 1, "method": "exact", "dirichlet": {"left": 300}, "flux": {"right": 8.0}}
    solution = lod.compress(hierarchy, [1.0, 4.0], **options).solve(0.0)
    x = solution.function_space.tabulate_dof_coordinates()[:, 0]
    assert_close(solution.x.array - 300, 8 * (1 + 1 / 4) / 2 * x, 1e-9)


def test_errors_do_not_depend_on_the_datum():
    hierarchy = lod.Hierarchy(with_ends(box("triangle", 4)), refinements=3)
    well = lod.Wells([[0.4, 0.55]], -1e-6)
    checks = []
    for datum in (0.0, 1e4):
        heads = {"left": datum + 0.5, "right": datum}
        operator = lod.compress(hierarchy, LOG_NORMAL, level=4, samples=16, dirichlet=heads)
        check = operator.verify(LOG_NORMAL, well)
        checks.append([check.error, check.cell_error, check.solve_error])
    assert checks[1] == pytest.approx(checks[0], rel=1e-6)
    assert checks[0][2] < 0.02 < checks[0][0]


@pytest.mark.parametrize(
    "base",
    [
        lambda x: np.where(lens(x), 1e-9, 1e-4),
        lambda x: np.where(lens(x), 1e-6, 1e-4),
        lambda x: np.where(lens(x), 1e-34, 1e-4),
        lambda x: np.where(abs(x[1] - 0.4 - 0.1 * np.sin(9 * x[0])) < 0.04, 1e-8, 1e-4),
        lambda x: np.where(abs(x[1] - 0.4 - 0.1 * np.sin(9 * x[0])) < 0.04, 1.0, 1e-4),
    ],
    ids=["clay lens", "silt lens", "sealed lens", "aquitard", "channel"],
)
def test_high_contrast_inside_a_cell(base, tmp_path):
    hierarchy, members = around(base)
    operator = lod.compress(hierarchy, members, level=3, method="exact", output=tmp_path / "o")
    assert operator.info["weighted_means"]
    # A well's peak is 4% off on this level without any contrast.
    for rain, limit in ((lambda x: base(x) >= 1e-4, 0.03), (lod.Wells([[0.125, 0.8125]], 1), 0.06)):
        expected = lod.monte_carlo(hierarchy, members, rain).x.array
        assert_close(operator.solve(rain).x.array, expected, limit)
        assert_close(
            lod.load(tmp_path / "o").solve(rain).x.array, operator.solve(rain).x.array, 1e-8
        )


def test_weighted_means_do_not_depend_on_the_method():
    hierarchy, members = around(lambda x: np.where(abs(x[1] - 0.4) < 0.04, 1e4, 1))
    first, second = (
        lod.compress(hierarchy, members[:3], level=3, method=m) for m in ("exact", None)
    )
    assert_close(second.solve(1.0).x.array, first.solve(1.0).x.array, 1e-10)


def test_a_random_fields_own_contrast_takes_no_weighted_means():
    assert not lod.compress(square(5), LOG_NORMAL, level=3, samples=2).info["weighted_means"]


def test_apply_and_reconstruct_warn_where_they_are_far_off():
    hierarchy, members = around(lambda x: np.where(lens(x), 1e-9, 1e-4))
    operator = lod.compress(hierarchy, members[:1], level=3)
    for method in (operator.apply, operator.reconstruct):
        with pytest.warns(lod.LodWarning, match=r"factor of.*inside a cell.*Use solve"):
            method(1.0)
    well = lod.Wells([[0.3, 0.3]], 1.0)
    with pytest.warns(lod.LodWarning, match=r"well.*cut 5.*Use solve"):
        lod.compress(hierarchy, [rough], level=3).apply(well)
    assert lod.compress(hierarchy, [rough], level=3, truncation=6).apply(well).x.array.max() > 0


@pytest.mark.parametrize("clay", [1e-5, 1e-30])
def test_solve_warns_of_a_contrast_that_the_first_callable_hides(clay):
    hierarchy, members = around(lambda x: np.where(lens(x), clay, 1))
    options = {"level": 3, "method": "exact", "estimate_errors": True}
    assert lod.compress(hierarchy, [1.0, *members], **options).info["weighted_means"]
    operator = lod.compress(hierarchy, [lambda x: 1.0, *members], **options)
    with pytest.warns(lod.LodWarning) as caught:
        operator.solve(1.0)
    assert "not sampled with weighted means" in str(caught[0].message)


def test_solve_warns_of_a_contrast_that_moves_from_sample_to_sample(tmp_path):
    members = [*[rough] * 7, lambda x: np.where(lens(x), 1e-4, 1)]
    operator = lod.compress(square(5), members, level=4, method="exact", output=tmp_path / "o")
    assert operator.verify(members, lod.Wells([[0.125, 0.8125]], 1)).solve_error > 0.5
    for each in (operator, lod.load(tmp_path / "o")):
        with pytest.warns(lod.LodWarning, match="differ too much for one reference"):
            each.solve(1.0)


def test_cells_that_dirichlet_facets_cover_do_no_harm():
    data = with_ends(box("quadrilateral", 16))
    pond = mesh.locate_entities(data.mesh, 1, lambda x: (x[0] < 0.51) & (x[1] < 0.51))
    hierarchy = lod.Hierarchy(
        data._replace(facet_tags=mesh.meshtags(data.mesh, 1, np.sort(pond), 1))
    )
    for cut in (4, 6):
        options = {"level": 3, "truncation": cut, "method": "exact", "dirichlet": {1: 2.0}}
        operator = lod.compress(hierarchy, UNIFORM, samples=8, **options)
        assert operator.verify(UNIFORM, 1.0).solve_error < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"memory_limit": 1},
        {"petsc_options": {"reference_pc_type": "jacobi"}},
        {"petsc_options": {"reference_pc_type": "cholesky"}},
        {"petsc_options": {"reference_ksp_type": "cg"}},
    ],
)
def test_other_solvers_of_the_reference_give_the_same(options):
    hierarchy = small_hierarchy("triangle")
    first, second = (
        lod.compress(
            hierarchy, LOG_NORMAL, level=3, truncation=4, samples=2, method="exact", **more
        )
        for more in (options, {})
    )
    assert_close(first.solve(rough).x.array, second.solve(rough).x.array, 1e-8)


def test_options_reach_the_reference_under_its_prefix_alone(tmp_path):
    hierarchy = square(4)
    short = {"reference_pc_type": "none", "reference_ksp_max_it": 2}
    operator = lod.compress(hierarchy, [rough], petsc_options=short, output=tmp_path / "o")
    for crude in (operator, lod.load(tmp_path / "o", petsc_options=short)):
        with pytest.raises(ValueError, match=r"reference system.*DIVERGED_MAX_IT"):
            crude.solve(1.0)
    plain = Plain(hierarchy)
    expected = plain.solve(rough, plain.load(1.0))
    assert_close(lod.load(tmp_path / "o").solve(1.0).x.array, expected, 1e-11)
    misspelt = lod.load(tmp_path / "o", petsc_options={"reference_pc_tpye": "lu"})
    with pytest.warns(lod.LodWarning, match="reference_pc_tpye"):
        misspelt.solve(1.0)


def test_closing_frees_the_solvers_and_changes_nothing():
    operator = lod.compress(square(4), UNIFORM, level=3, samples=4, estimate_errors=True)

    def answers():
        functions = (
            operator.solve(1),
            operator.reconstruct(1),
            operator.standard_error(1, of="solve"),
        )
        return np.concatenate([function.x.array for function in functions])

    before = answers()
    operator.close()
    assert_close(answers(), before, 1e-12)


def test_the_linear_forms_and_their_transposes():
    hierarchy = small_hierarchy("triangle")
    operator = lod.compress(hierarchy, UNIFORM, level=2, samples=2)
    source = operator.solve(rough)
    other = np.cos(np.arange(len(source.x.array)))
    linear = operator.linear_operator(of="solve")
    assert_close(linear @ source.x.array, operator.solve(source).x.array, 1e-12)
    assert other @ (linear @ source.x.array) == pytest.approx((linear.T @ other) @ source.x.array)
    matrix = operator.petsc_matrix(of="solve")
    image = source.copy()
    matrix.multTranspose(source.x.petsc_vec, image.x.petsc_vec)
    assert_close(image.x.array, linear.T @ source.x.array, 1e-12)
    matrix.destroy()
    with pytest.raises(ValueError, match="of must be one of 'apply', 'solve'"):
        operator.linear_operator(of="fine")


def test_weighted_means_go_on_from_a_checkpoint(tmp_path):
    hierarchy = square(4)
    field = lod.fields.Custom(lambda rng, x: np.where(lens(x), 1e-4, 1) * (1 + rng.random() * x[0]))
    for samples in (1, 3, 6):
        resumed = lod.compress(hierarchy, field, samples=samples, checkpoint=tmp_path / "c")
    whole = lod.compress(hierarchy, field, samples=6)
    assert resumed.info["weighted_means"]
    assert_close(resumed.solve(1.0).x.array, whole.solve(1.0).x.array, 1e-9)
