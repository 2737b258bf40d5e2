"""`compress` refuses bad coefficients and options by name."""

import numpy as np
import pytest
from dolfinx import fem
from helpers.oracle import box, rough

import lodfenics as lod

FIELD = lod.fields.Uniform(1, 2, cell_size=0.5)


@pytest.fixture(scope="module")
def hierarchy():
    return lod.Hierarchy(box("quadrilateral", 1), refinements=3)


def spoiled(value):
    return lambda x: np.where((x[0] > 0.875) & (x[1] < 0.125), value, 1.0)


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [
        ([1.0, spoiled(0.0)], r"sample 1 is not positive at x = \[0.9375, 0.0625\]"),
        ([1.0, 1.0, spoiled(-2.0)], "sample 2 is not positive.*-2.0"),
        ([spoiled(np.nan)], r"sample 0 is not finite at x = \[0.9375, 0.0625\]"),
        ([spoiled(np.inf)], "sample 0 is not finite"),
        (lod.fields.Custom(lambda rng, x: x[0] - 0.5), "sample 0 is not positive"),
        ([spoiled(-4.5)], "-4.5 there. If the values are logarithms"),
        ([spoiled(-9999.0)], "-9999.0 there. That looks like a fill value"),
        ([spoiled(0.0)], "0.0 there. Leave impermeable cells out of the mesh"),
        ([np.array([[1, 0.5], [0, 1]])], "not symmetric"),
        ([np.array([[1, 2], [2, 1]])], "not positive definite"),
        ([-np.eye(2)], "not positive definite"),
        ([np.eye(3)], "neither a 2 x 2 matrix"),
        ([1.0, lambda x: x], "sample 1.*must return shape"),
        ([1.0, "high"], "sample 1.*real numbers"),
        ([1 + 1j], "complex"),
        ([1e-320], "double precision|could not solve"),
        ([], "no samples"),
        (None, "random field"),
        (lod.fields.Uniform, "random field"),
        (iter([1.0]), "sequence"),
    ],
)
def test_bad_coefficients_are_refused_by_name(hierarchy, coefficient, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lod.compress(hierarchy, coefficient)


def test_a_vector_valued_function_is_refused(hierarchy):
    vector = fem.Function(fem.functionspace(hierarchy.mesh, ("DG", 0, (2,))))
    with pytest.raises(ValueError, match=r"scalar or 2 x 2, not of shape \(2,\)"):
        lod.compress(hierarchy, [vector])


def test_a_bad_last_realisation_is_found_before_the_first_is_solved(hierarchy, monkeypatch):
    monkeypatch.setattr(
        "lodfenics.multilevel.term.compute_mean", lambda *_: pytest.fail("It sampled.")
    )
    with pytest.raises(ValueError, match="sample 99 is not positive"):
        lod.compress(hierarchy, [rough] * 99 + [spoiled(0.0)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "no samples"),
        ({"samples": 2.5}, "samples must be an integer"),
        ({"level": 3}, "beyond the hierarchy's depth, 2.*refinements"),
        ({"level": -1}, "at least 0"),
        ({"method": "fast"}, "'localized', 'exact'"),
        ({"truncation": "none"}, "truncation must be"),
        ({"truncation": -1}, "truncation must be"),
        ({"patches": "edge"}, "'vertex', 'cell'"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"steps": 2, "method": "exact"}, "belong to"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"comm": "world"}, "communicator"),
        ({"petsc_options": "-ksp_type cg"}, "must be a dict"),
        ({"tolerance": 0}, "positive"),
        ({"tolerance": 5}, "below 1"),
        ({"checkpoint_interval": -1}, "zero or positive"),
        ({"checkpoint": 3}, "file name"),
        ({"checkpoint": "a.npz", "output": "./a.npz"}, "different files"),
    ],
)
def test_bad_options_are_refused(hierarchy, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lod.compress(hierarchy, FIELD, **options)


def test_more_samples_than_realisations_are_refused(hierarchy):
    with pytest.raises(ValueError, match="only 2 realisations"):
        lod.compress(hierarchy, [1.0, 2.0], samples=3)


def test_a_mesh_is_no_hierarchy_and_a_path_is_no_mesh():
    with pytest.raises(TypeError, match=r"Hierarchy\(mesh\)"):
        lod.compress(box("triangle", 4), FIELD)
    with pytest.raises(TypeError, match="read_mesh"):
        lod.Hierarchy("plate.msh")


def test_a_matrix_beyond_the_memory_is_refused_with_its_size():
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=18)
    with pytest.raises(ValueError, match=r"17,179,869,184 entries.*GB.*Lower the level"):
        lod.compress(hierarchy, FIELD, level=17, truncation=34)
