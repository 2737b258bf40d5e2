"""A contrast is refused where rounding spoils the result, and only there."""

import numpy as np
import pytest
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import locate_entities_boundary, meshtags
from helpers.jobs import run_code
from helpers.oracle import assert_close, box
from scipy import ndimage

import lodfenics as lod

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")

LEFT = {1: 0.0}
UNIT = ((0, 1), (0, 1))


@pytest.fixture(scope="module")
def hierarchy():
    """16 x 16 squares, whose side x = 0 has the tag 1."""
    domain = box("quadrilateral", 4)
    side = np.sort(locate_entities_boundary(domain, 1, lambda x: x[0] == 0))
    tags = meshtags(domain, 1, side, np.ones(len(side), np.int32))
    return lod.Hierarchy(MeshData(domain, None, tags, None, None, {}), refinements=2)


def strip(value, start, end):
    return lambda x: np.where((start < x[0]) & (x[0] < end), value, 1.0)


def solve(hierarchy, coefficient):
    return lod.monte_carlo(hierarchy, coefficient, 1.0, dirichlet=LEFT)


@pytest.mark.parametrize(
    "coefficient",
    [
        strip(1e20, 0.25, 0.5),
        strip(3.4e38, 0.75, 1),
        strip(1e-14, 0.25, 0.5),
        lambda x: 10 ** (16 * x[0]),
        lambda x: np.eye(2)[:, :, None] * strip(1e15, 0.25, 0.5)(x),
        np.diag([1, 1e14]),
    ],
)
def test_a_floating_region_beyond_the_limit_is_refused(hierarchy, coefficient):
    for work in (
        lambda: solve(hierarchy, [1.0, coefficient]),
        lambda: lod.compress(hierarchy, [1.0, coefficient], dirichlet=LEFT),
    ):
        with pytest.raises(ValueError, match=r"sample 1 has a contrast .* allows 1e\+13.* at x = "):
            work()


@pytest.mark.parametrize(
    ("value", "start", "end"),
    [(1e10, 0.25, 0.5), (1e-10, 0.25, 0.5), (1e14, 0, 0.5), (1e-30, 0.75, 1)],
)
def test_what_passes_in_silence_is_right(hierarchy, value, start, end):
    def rise(a, b):
        """The integral of the flux 1 - x from a to b."""
        return (b - a) * (1 - (a + b) / 2)

    found = solve(hierarchy, [strip(value, start, end)])
    x = found.function_space.tabulate_dof_coordinates()[:, 0]
    inside = rise(start, np.clip(x, start, end)) / value
    expected = rise(0, np.minimum(x, start)) + inside + rise(end, np.maximum(x, end))
    assert_close(found.x.array, expected, 1e-3)


def test_doubtful_contrasts_and_harmless_fill_values_get_a_warning(hierarchy):
    with pytest.warns(lod.LodWarning, match="contrast of about 1e12"):
        solve(hierarchy, [strip(1e12, 0.25, 1)])
    with pytest.warns(lod.LodWarning, match="about 1e20.*fill value"):
        solve(hierarchy, [strip(1e20, 0, 0.5)])


def test_a_refused_sample_can_be_looked_at(hierarchy):
    assert lod.realisation(hierarchy, [strip(1e14, 0.25, 0.5)]).x.array.max() == 1e14


@pytest.mark.parametrize("seed", range(5))
def test_the_contrast_is_that_over_the_best_path(hierarchy, seed):
    image = 10 ** np.random.default_rng(seed).uniform(-60, 0, (16, 16))
    bottlenecks = np.zeros_like(image)
    for level in np.sort(image.ravel()):
        regions, _ = ndimage.label(image >= level, np.ones((3, 3)))
        bottlenecks[np.isin(regions, regions[:, 0]) & (regions > 0)] = level
    contrasts = image / bottlenecks
    row, column = np.unravel_index(contrasts.argmax(), image.shape)
    with pytest.raises(ValueError, match="contrast") as caught:
        solve(hierarchy, lod.fields.Raster(image, UNIT))
    place = [(int(column) + 0.5) / 16, (int(row) + 0.5) / 16]
    assert f"contrast of {contrasts.max():.3g}," in str(caught.value)
    assert f"{image[row, column]:g} at x = {place}" in str(caught.value)


def test_several_ranks_reach_the_same_verdicts():
    code = """
        from mpi4py import MPI
        import dolfinx, numpy as np, lodfenics as lod

        def verdict(comm, inside, ring):
            hierarchy = lod.Hierarchy(dolfinx.mesh.create_unit_square(comm, 4, 4), refinements=2)
            image = np.pad(np.pad([[inside]], 1, constant_values=ring), 1, constant_values=1.0)
            try:
                lod.monte_carlo(hierarchy, lod.fields.Raster(image, [(0, 1)] * 2), 1.0)
            except ValueError as error:
                return str(error)

        for inside, ring, refused in [(1e20, 1, True), (1, 1e-20, True), (1e-20, 1, False)]:
            alone = verdict(MPI.COMM_SELF, float(inside), ring)
            assert (alone is not None) == refused
            assert verdict(MPI.COMM_WORLD, float(inside), ring) == alone
    """
    run_code(3, code)
