"""`python -m lodfenics.warm_up` compiles the kernels, which a first run would otherwise do."""

from mpi4py import MPI

import dolfinx
import numpy as np

import lodfenics as lod


def main() -> None:
    """Run each kernel once. numba and DOLFINx keep the results on disk."""
    hierarchy = lod.Hierarchy(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3), refinements=2)
    field = lod.fields.Uniform(1.0, 2.0, cell_size=0.2)
    lod.compress(hierarchy, field, level=2, samples=1, truncation=4, progress=False).reconstruct(1)
    # Tensors have their own kernels, and so has the check of a high contrast.
    extreme = [np.eye(2), lambda x: np.where(x[0] > 0.5, 1e-13, 1.0)]
    lod.compress(hierarchy, extreme, level=1, method="exact", progress=False)
    # So have the batches of a multilevel run, and the substitutions of `solve`.
    lod.compress(hierarchy, field, solve_tolerance=0.5, progress=False).solve(1.0)
    # And so have clusters and coarse models, which a mesh without refinements takes.
    edges = np.linspace(0, 1, 25)
    grid = lod.Hierarchy(lod.grid_mesh(edges, edges, comm=MPI.COMM_SELF))
    smooth = lod.fields.LogNormal(1.0, 1.0, correlation_length=0.3)
    operator = lod.compress(grid, smooth, solve_tolerance=0.02, progress=False)
    operator.solve(operator.solve(1.0))


if __name__ == "__main__":
    main()
