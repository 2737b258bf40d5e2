"""Meshes that can have no hierarchy are refused with the cause."""

import numpy as np
import pytest
from helpers.oracle import box

import lodfenics as lod


@pytest.mark.parametrize(
    ("cell", "count", "options"),
    [
        ("triangle", 1, {}),
        ("interval", 1, {}),
        ("triangle", 4, {"refinements": 1, "coarsen": False}),
        ("hexahedron", 2, {"coarsen": False}),
    ],
)
def test_a_mesh_too_coarse_for_a_bubble_is_refused(cell, count, options):
    with pytest.raises(ValueError, match=r"too coarse for a bubble.*Use refinements="):
        lod.Hierarchy(box(cell, count), **options)


def test_cells_of_zero_measure_are_refused():
    domain = box("triangle", 2)
    domain.geometry.x[:, 0] = np.maximum(domain.geometry.x[:, 0], 0.5)
    with pytest.raises(ValueError, match="4 cells of zero measure"):
        lod.Hierarchy(domain, refinements=1)


@pytest.mark.parametrize("refinements", [20, 10**6])
def test_a_mesh_beyond_the_memory_is_refused_with_its_size(refinements):
    with pytest.raises(ValueError, match=r"fine mesh of .* cells.*GB.*fewer refinements"):
        lod.Hierarchy(box("triangle", 1), refinements=refinements)
