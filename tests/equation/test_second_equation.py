"""An equation with two components, which the core has never heard of."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers.jobs import run
from helpers.oracle import assert_close, box
from scipy.sparse.linalg import spsolve

import lodfenics as lod
from lodfenics.equation.boundary import Boundary, dirichlet_group

SAMPLES = 8
FIELD = lod.fields.LogNormal(1.0, 0.7, correlation_length=0.3)
PULL = 0.1


def strain_energy(modulus, u, v):
    strain, other = ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))
    return modulus * (ufl.inner(strain, other) + ufl.div(u) * ufl.div(v)) * ufl.dx


def held_and_values(points, component):
    """Clamped on the left. The right side is pulled along x, and is free along y."""
    is_pulled = np.isclose(points[:, 0], 1) & (component == 0)
    return np.isclose(points[:, 0], 0) | is_pulled, PULL * is_pulled


class Plate:
    shape = (2,)
    stiffness = staticmethod(strain_energy)

    def boundary(self, hierarchy, space):
        held, values = held_and_values(space.points, np.arange(space.size) % 2)
        return Boundary(space, [dirichlet_group(space, "supports", held, values)])

    def describe(self):
        return {"equation": "plate"}


def force(domain):
    x = ufl.SpatialCoordinate(domain)
    return ufl.as_vector([ufl.conditional(x[1] > 0.5, 1.0, 0.0), -x[0]])


def plain_mean(hierarchy, count, scramblings=1):
    """By DOLFINx's assembly and SciPy's solver."""
    space = fem.functionspace(hierarchy.mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    points = np.repeat(space.tabulate_dof_coordinates(), 2, axis=0)
    held, values = held_and_values(points, np.arange(len(points)) % 2)
    load = fem.assemble_vector(fem.form(ufl.inner(force(hierarchy.mesh), v) * ufl.dx)).array
    mean = values.copy()
    for index in range(count):
        modulus = lod.realisation(hierarchy, FIELD, index, scramblings=scramblings)
        matrix = fem.assemble_matrix(fem.form(strain_energy(modulus, u, v))).to_scipy().tocsr()
        mean[~held] += spsolve(matrix[~held][:, ~held], (load - matrix @ values)[~held]) / count
    return mean


def plate(cell="quadrilateral", comm=MPI.COMM_SELF):
    return lod.Hierarchy(box(cell, 2, comm=comm), refinements=4)


def error_of(operator, right):
    found = operator.solve(force(operator.mesh)).x.array
    return np.linalg.norm(found - right) / np.linalg.norm(right)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_solve_comes_close_to_the_plain_mean_and_closer_with_the_level(cell):
    hierarchy = plate(cell)
    right = plain_mean(hierarchy, SAMPLES)
    options = {"equation": Plate(), "samples": SAMPLES}
    coarse, fine = (
        error_of(lod.compress(hierarchy, FIELD, level=level, **options), right) for level in (1, 3)
    )
    # Each level should at least halve the error, as it does for diffusion.
    assert fine < min(0.005, coarse / 4)


def test_one_sample_is_solved_exactly():
    hierarchy = plate()
    operator = lod.compress(hierarchy, FIELD, equation=Plate(), samples=1)
    assert error_of(operator, plain_mean(hierarchy, 1)) < 1e-10


def test_the_matrix_gives_the_cell_means_of_each_component():
    hierarchy = plate()
    operator = lod.compress(
        hierarchy, FIELD, equation=Plate(), samples=SAMPLES, level=2, truncation=4
    )
    assert operator.matrix.shape == (2 * 16, 2 * 16)
    source = ufl.as_vector([fem.Constant(hierarchy.mesh, 1.0), -2.0])
    found = operator.verify(FIELD, source)
    assert found.cell_error < 1e-10
    assert operator.apply(source).ufl_shape == (2,)
    plain = lod.monte_carlo(hierarchy, FIELD, force(hierarchy.mesh), equation=Plate(), samples=2)
    assert_close(plain.x.array, plain_mean(hierarchy, 2), 1e-10)


def test_the_stated_error_of_solve_bounds_the_true_one():
    hierarchy = plate()
    operator = lod.compress(
        hierarchy, FIELD, equation=Plate(), samples=SAMPLES, level=2, estimate_errors=True
    )
    error = error_of(operator, plain_mean(hierarchy, SAMPLES, scramblings=8))
    assert error < operator.solve_errors.compression < operator.errors.compression


@pytest.mark.parametrize(
    "options",
    [{"method": "localized"}, {"solve_tolerance": 0.1}, {"points": [[0.5, 0.5]]}, {"keep": 2}],
)
def test_what_only_diffusion_has_is_refused(options):
    with pytest.raises(ValueError, match="Only a Diffusion"):
        lod.compress(plate(), FIELD, equation=Plate(), **options)


def test_two_ranks_give_the_same_as_one():
    run(2, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    results = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        operator = lod.compress(plate(comm=comm), FIELD, equation=Plate(), samples=3, level=3)
        mean = operator.solve(force(operator.mesh))
        results.append(lod.probe(mean.sub(1).collapse(), [[0.3, 0.2], [0.9, 0.8]]))
    assert_close(*results, 1e-10)
