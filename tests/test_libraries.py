"""What the package assumes of PETSc, BLAS and MPI."""

import runpy
import warnings
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from helpers.jobs import run, run_code
from helpers.oracle import example
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import cython_blas

import lodfenics as lod
from lodfenics.condensation import blas
from lodfenics.support import parallel, petsc_start, solvers
from lodfenics.support.parallel import ALONE, WORLD


def test_another_build_of_petsc_is_refused_on_import_and_at_the_first_use():
    code = """
    import importlib, numpy, pytest
    import lodfenics
    import petsc4py.PETSc
    petsc4py.PETSc.ScalarType = numpy.float32
    with pytest.raises(ImportError, match="real numbers in double precision, but.* has float32"):
        lodfenics.compress
    petsc4py.PETSc.ScalarType = numpy.complex128
    with pytest.raises(ImportError, match="^lodfenics needs a PETSc with real.* has complex128"):
        importlib.reload(lodfenics)
    """
    run_code(1, code)


def test_a_petsc_without_mumps_is_refused(monkeypatch):
    monkeypatch.setattr(PETSc, "Sys", SimpleNamespace(hasExternalPackage=lambda n: n != "mumps"))
    # This process has set up its signals already.
    monkeypatch.setattr(petsc_start, "ending", MagicMock())
    with pytest.raises(ImportError, match=r"needs a PETSc with .* MUMPS.*Install"):
        petsc_start.start_petsc()


def test_a_blas_with_64_bit_integers_is_refused(monkeypatch):
    signature = "void (char *, char *, int64_t *, int64_t *, int64_t *, double *)"
    monkeypatch.setitem(cython_blas.__pyx_capi__, "dgemm", signature)
    with pytest.raises(ImportError, match=r"BLAS takes 32-bit integers.*Install"):
        runpy.run_path(blas.__file__)


def test_help_loads_no_solver():
    code = """
    import sys
    from lodfenics.cli import main
    main(["--help"])
    assert not {"petsc4py.PETSc", "dolfinx", "numba"} & sys.modules.keys()
    """
    assert "build" in run_code(1, code).stdout


@pytest.mark.parametrize("hard", [0, 1, 2])
def test_each_column_must_converge(hard):
    """One step solves for an eigenvector, and not for a sum of them."""
    family = solvers.Family("skeleton", {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})
    ksp = family.create()
    diagonal = np.arange(1.0, 7.0)
    ksp.setOperators(family.own(solvers.sparse_matrix(sparse.diags_array(diagonal).tocsr())))
    loads = np.eye(6, 3)
    assert family.solve_rows(ksp, ALONE, loads) == pytest.approx(loads / diagonal[:, None])
    loads[:, hard] = 1.0
    with pytest.raises(ValueError, match=r"could not solve.*DIVERGED"):
        family.solve_rows(ksp, ALONE, loads)
    family.close()


def unused(hierarchy, options, **arguments):
    """The options that are warned of, from building to solving."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lod.compress(hierarchy, [1.0, 2.0], level=3, petsc_options=options, **arguments).solve(1.0)
    texts = [str(each.message) for each in caught if "No solver used" in str(each.message)]
    return {key for key in options if any(f" {key.lstrip('-')}" in text for text in texts)}


def check_options(comm):
    hierarchy = example("plate", 1, comm)

    def expect(options, wrong=(), **arguments):
        found = unused(hierarchy, options | dict.fromkeys(wrong, "cg"), **arguments)
        assert found == (set(wrong) if comm.rank == 0 else set()), (options, found)

    iterative = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10, "pc_gamg_threshold": 0.01}
    iterative["mg_levels_ksp_max_it"] = 3
    direct = {"mat_mumps_icntl_14": 40}
    expect({"-ksp_type": "cg", "pc_type": "jacobi"}, ["ksp_tpye", "reference_ksp_tpye"])
    for system in ("patch", "stiffness"):
        options = {f"{system}_pc_type": "icc", f"{system}_pc_factor_levels": 2}
        expect(options, [f"{system}_pc_tpye", "skeleton_ksp_type"])
    expect({"reference_mat_mumps_icntl_14": 40}, ["patch_ksp_type"], method="exact")
    for options in (iterative, {"pc_type": "cholesky", "ksp_type": "preonly", **MUMPS, **direct}):
        both = {f"{s}_{k}": v for k, v in options.items() for s in ("skeleton", "reference")}
        expect(both, method="exact", memory_limit=1)


MUMPS = {"pc_factor_mat_solver_type": "mumps"}


def test_only_unused_options_are_warned_of():
    check_options(ALONE)


def check_chunks():
    """The objects' lengths pass through several multiples of the chunk's."""
    parallel._CHUNK = 16
    for length in range(50):
        things = [bytes(range(rank, rank + length * (rank + 1))) for rank in range(2)]
        mine = things[WORLD.rank]
        assert parallel.broadcast(WORLD, mine, 1) == things[1]
        assert parallel.gather_all(WORLD, mine) == things
        assert parallel.gather_on_root(WORLD, mine) == [things, None][WORLD.rank]


def test_on_two_ranks_only_unused_options_are_warned_of_and_objects_travel_in_chunks():
    run(2, "-m", "mpi4py", __file__)  # Through mpi4py, a failure on one rank ends the other.


if __name__ == "__main__":
    check_options(WORLD)
    check_chunks()
