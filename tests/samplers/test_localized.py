import numpy as np
import pytest
from helpers.oracle import CELLS, Plain, box, example, gap, rough, small_hierarchy
from petsc4py import PETSc

import lodfenics as lod
from lodfenics.condensation.skeleton import SUBDOMAIN_SIZE, Skeleton
from lodfenics.hierarchy.public import fine_mesh_of
from lodfenics.samplers.patches import find_patches
from lodfenics.space.space import Space


def channels(x):
    """Thin, winding channels and barriers with a contrast of 1e7."""
    wave = np.sin(23 * x[1] + 4 * np.sin(7 * x[0]))
    return np.where(wave > 0.7, 1e4, np.where(np.sin(31 * x[0] + 5 * x[1]) > 0.8, 1e-3, 1.0))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("patches", ["vertex", "cell"])
def test_it_approaches_plain_solves_geometrically_and_stays_there(cell, patches):
    hierarchy = small_hierarchy(cell)
    level = min(hierarchy.depth, 3)
    expected = Plain(hierarchy).green([rough], level)
    options = {"level": level, "truncation": 2 * level, "patches": patches}
    errors = {
        steps: gap(lod.compress(hierarchy, [rough], steps=steps, **options), expected)
        for steps in (1, 2, 4, 8, 50, 51, 200)
    }
    assert errors[1] > 1e-3
    for steps in (2, 4, 8):
        assert errors[steps] < errors[1] * 0.55 ** (steps - 1)
    assert max(errors[50], errors[51], errors[200]) < 1e-11


@pytest.mark.parametrize("truncation", ["standard", "relaxed"])
@pytest.mark.parametrize(
    "coefficient",
    [
        lod.fields.Uniform(0.5, 10, cell_size=1 / 16),
        lod.fields.LogNormal(1e-6, 4.0, correlation_length=0.05),
        lod.fields.Anisotropic([1.0, 1e-4], lod.fields.Uniform(1, 2, cell_size=0.1)),
        [channels],
    ],
)
def test_by_default_it_is_within_a_quarter_of_the_mesh_width_of_exact(coefficient, truncation):
    hierarchy = example("plate", 3)
    options = {"level": 5, "samples": 1, "truncation": truncation}
    operator = lod.compress(hierarchy, coefficient, **options)
    distance = gap(operator, lod.compress(hierarchy, coefficient, method="exact", **options))
    assert 1e-6 < distance < 2**-5 / 4
    assert distance / 1.5 < operator.info["localization"] < 2**-5 / 4


@pytest.mark.parametrize("structured", [False, True])
def test_merged_patches_cover_the_vertex_patches_and_are_fewer_where_edges_are_short(structured):
    square = box("quadrilateral", 1)
    fine = fine_mesh_of(
        lod.Hierarchy(square, refinements=6) if structured else example("aquifer", 1)
    )
    skeleton = Skeleton(Space(fine), np.zeros(len(fine.points), bool), 3, SUBDOMAIN_SIZE)
    apart, merged = (
        find_patches(skeleton.cells(3), skeleton.boundaries, "vertex", merged=flag).patch_faces
        for flag in (False, True)
    )
    shared_faces = (merged @ apart.T).toarray()
    assert np.array_equal(shared_faces.max(axis=0), apart.sum(axis=1))
    assert (merged.shape[0] == apart.shape[0]) == structured


def test_it_says_so_if_it_cannot_reach_exact():
    hierarchy = lod.Hierarchy(box("quadrilateral", 1), refinements=5)
    crude = {"stiffness_pc_type": "none", "stiffness_ksp_max_it": 1}
    with pytest.warns(lod.LodWarning, match="did not converge.*sample 0"):
        lod.compress(hierarchy, [channels], level=4, petsc_options=crude)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"ksp_type": "cg", "pc_type": "jacobi"},
        {"-pc_type": "icc"},
        {"ksp_type": "gmres"},
    ],
)
def test_other_solvers_give_the_same_result(options):
    hierarchy, before = small_hierarchy("triangle"), PETSc.Options().getAll()
    first, second = (
        lod.compress(hierarchy, [rough, 2.0], level=3, petsc_options=given)
        for given in (options, None)
    )
    assert gap(first, second) < 1e-8
    assert set(PETSc.Options().getAll()) <= set(before)


@pytest.mark.parametrize("system", ["patch", "stiffness"])
def test_petsc_options_reach_both_kinds_of_system(system):
    hierarchy = small_hierarchy("triangle")
    crude = {f"{system}_pc_type": "jacobi", f"{system}_ksp_type": "preonly"}
    first, second = (
        lod.compress(hierarchy, [rough], level=3, steps=3, petsc_options=given)
        for given in (crude, {})
    )
    assert gap(first, second) > 1e-3
    with pytest.raises(ValueError, match=f"petsc_options.*{system} systems.*nonsense"):
        lod.compress(hierarchy, [rough], level=3, petsc_options={f"{system}_ksp_type": "nonsense"})


def test_levels_whose_patches_do_not_fit_are_solved_whole_with_a_notice():
    hierarchy = small_hierarchy("triangle")
    with pytest.warns(lod.LodWarning, match="do not fit in memory"):
        operator = lod.compress(hierarchy, [rough], level=3, memory_limit=1)
    assert gap(operator, lod.compress(hierarchy, [rough], level=3, method="exact")) < 1e-9


@pytest.mark.parametrize(("refinements", "solves"), [(2, 1), (4, 0)], ids=["small", "large"])
def test_a_patch_that_is_the_whole_domain_needs_one_solve_or_none(refinements, solves, capfd):
    """One CG step is exact there. A large patch is left to the factors of the whole problem."""
    hierarchy = lod.Hierarchy(box("hexahedron", 1), refinements=refinements)
    report = {"patch_ksp_converged_reason": None}  # PETSc then prints a line for each solve.
    operator = lod.compress(hierarchy, [rough], level=1, petsc_options=report)
    assert capfd.readouterr().out.count("solve converged") == solves
    assert gap(operator, Plain(hierarchy).green([rough], 1)) < 1e-11
