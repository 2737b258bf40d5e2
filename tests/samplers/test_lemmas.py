"""The paper's lemmas, on the public objects of one realisation."""

from functools import cache

import numpy as np
import pytest
from helpers.oracle import Plain, assert_close, box, example, gap
from scipy import sparse

import lodfenics as lod

LEVEL = 4
MESHES = ["interval", "quadrilateral", "plate"]


@cache
def setting(name):
    if name == "plate":
        hierarchy = example("plate", 2)
    else:
        hierarchy = lod.Hierarchy(box(name, 1), refinements=6)
    coefficient = lod.realisation(hierarchy, lod.fields.Uniform(0.5, 10, cell_size=1 / 32))
    return hierarchy, coefficient, Plain(hierarchy)


@cache
def objects(name, **options):
    """The basis, and all its functions as columns."""
    hierarchy, coefficient, _ = setting(name)
    basis = lod.AdaptedBasis(hierarchy, coefficient, LEVEL, **options)
    indices = [(k, i) for k, width in enumerate(np.bincount(basis.levels)) for i in range(width)]
    return basis, np.transpose([basis.function(*index).x.array.copy() for index in indices])


@cache
def haar(name):
    return setting(name)[2].haar(LEVEL)


def layers(name, level, start):
    """For each fine cell, through how many cells of a level it is reached from `start`."""
    hierarchy, _, plain = setting(name)
    cells = hierarchy.ancestors(level)
    touching = plain.coupling @ sparse.csr_array(
        (np.ones(len(cells)), (np.arange(len(cells)), cells))
    )
    neighbours = sparse.csr_array(touching.T @ touching > 0)
    steps = sparse.csgraph.dijkstra(neighbours, indices=np.unique(cells[start]), min_only=True)
    return steps[cells]


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("options", [{"method": "exact"}, {"steps": 2}])
def test_the_projection_of_a_basis_function_is_its_haar_function(name, options):
    basis, functions = objects(name, **options)
    for level, function, phi in zip(basis.levels, functions.T, haar(name).T, strict=True):
        assert_close(setting(name)[2].cell_means(function, level), phi, 1e-10)


@pytest.mark.parametrize("name", MESHES)
def test_levels_are_orthogonal_in_energy(name):
    _, coefficient, plain = setting(name)
    couplings = []
    for options in ({"steps": 2}, {"steps": 12}, {"method": "exact"}):
        basis, functions = objects(name, **options)
        normalised = functions / basis.energies
        products = normalised.T @ plain.stiffness(coefficient) @ normalised
        same = basis.levels[:, None] == basis.levels
        assert_close(basis.stiffness.toarray(), products * same, 1e-10)
        couplings.append(np.abs(products[~same]).max())
    assert couplings[1] < 1e-3 * couplings[0]
    assert couplings[2] < 1e-10


@pytest.mark.parametrize("name", MESHES)
def test_ideal_basis_functions_decay_exponentially(name):
    basis, functions = objects(name, method="exact")
    plain = setting(name)[2]
    for index in np.flatnonzero(basis.levels == LEVEL)[::7]:
        away = layers(name, LEVEL, haar(name)[:, index] != 0)
        size = plain.coupling.T @ functions[:, index] ** 2
        tails = np.sqrt([size[away >= layer].sum() / size.sum() for layer in range(1, 7)])
        assert tails[0] > 1e-3
        assert (tails <= 0.6 ** np.arange(1, 7)).all()


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    ("patches", "steps", "reach"), [("vertex", 1, 1), ("vertex", 2, 3), ("cell", 1, 2)]
)
def test_localized_supports_grow_by_a_layer_of_patches_per_step(name, patches, steps, reach):
    basis, functions = objects(name, patches=patches, steps=steps)
    plain, widest = setting(name)[2], 0
    for index in np.flatnonzero(basis.levels == LEVEL)[::5]:
        away = layers(name, LEVEL, haar(name)[:, index] != 0)
        widest = max(widest, away[plain.coupling.T @ np.abs(functions[:, index]) > 0].max())
    assert steps <= widest <= reach
    block = basis.stiffness[basis.levels == LEVEL][:, basis.levels == LEVEL]
    assert block.nnz < block.shape[0] ** 2


# Each takes seconds to set up, so the quick tests have the interval alone.
LARGE_MESHES = [MESHES[0], *(pytest.param(name, marks=pytest.mark.long) for name in MESHES[1:])]


@cache
def six_levels(name):
    """With a coefficient that all levels see alike, since it varies far below their cells."""
    if name == "plate":
        hierarchy = example("plate", 3)
    else:
        hierarchy = lod.Hierarchy(box(name, 1), refinements=12 if name == "interval" else 7)
    coefficient = lod.realisation(hierarchy, lod.fields.Uniform(0.5, 10, cell_size=2.0**-11))
    return lod.AdaptedBasis(hierarchy, coefficient, 5, steps=10)


@pytest.mark.parametrize("name", LARGE_MESHES)
def test_condition_numbers_do_not_grow_with_the_level(name):
    basis = six_levels(name)
    blocks = [basis.stiffness[basis.levels == k][:, basis.levels == k] for k in range(6)]
    # A nodal basis would gain a factor of 4 per level, and 64 from level 2 to level 5.
    conditions = [np.linalg.cond(block.toarray()) for block in blocks]
    assert max(conditions) < 25
    assert_close((basis.inverse @ basis.stiffness).toarray(), np.eye(len(basis.levels)), 0.02)


@pytest.mark.parametrize("name", MESHES)
def test_the_transform_is_block_lower_triangular(name):
    basis, functions = objects(name, steps=12)
    transform = basis.transform.toarray()
    products = haar(name).T @ setting(name)[2].coupling.T @ functions / basis.energies
    assert_close(transform, products, 1e-10)
    assert not transform[basis.levels[:, None] < basis.levels].any()


@pytest.mark.parametrize("name", LARGE_MESHES)
def test_the_transforms_blocks_scale_like_the_mesh_width(name):
    basis = six_levels(name)
    rows = [basis.transform[basis.levels == k].toarray() for k in range(6)]
    norms = np.array([[np.linalg.norm(r[:, basis.levels == k], 2) for k in range(6)] for r in rows])
    widths = np.cumsum(np.bincount(basis.levels)) ** (-1.0 if name == "interval" else -0.5)
    # Poincare's constant on a cell of twice the width, over the root of the least coefficient
    assert (norms.max(axis=1) < 2 * widths / np.pi / np.sqrt(0.5)).all()
    # Coarser cells are as large as the plate's hole, and do not show the limit yet.
    for before, after in (norms[4:, 0], norms[4:, 1], np.diag(norms)[4:]):
        assert np.log(after / before) / np.log(widths[5] / widths[4]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("options", [{}, {"steps": 2, "patches": "cell"}, {"method": "exact"}])
def test_the_product_of_the_objects_is_what_compress_returns(name, options):
    hierarchy, coefficient, _ = setting(name)
    basis = lod.AdaptedBasis(hierarchy, coefficient, LEVEL, **options)
    product = (basis.transform @ basis.inverse @ basis.transform.T).toarray()
    for cut in (2 * LEVEL, LEVEL) if options else (2 * LEVEL,):
        operator = lod.compress(hierarchy, [coefficient], level=LEVEL, truncation=cut, **options)
        assert gap(operator, product * (basis.levels[:, None] + basis.levels <= cut)) < 1e-11
