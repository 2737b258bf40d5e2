"""What the package assumes of PETSc and MPI."""

import warnings

import numpy as np
import pytest
from helpers.jobs import run_code
from helpers.oracle import example
from scipy import sparse

import lodfenics as lod
from lodfenics.support import solvers
from lodfenics.support.parallel import ALONE


@pytest.mark.parametrize(
    ("scalars", "before", "after"),
    [
        ("complex128", "", "import lodfenics"),
        ("float32", "import lodfenics", "lodfenics.compress"),
    ],
)
def test_another_build_of_petsc_is_refused(scalars, before, after):
    code = f"""
    {before}
    from mpi4py import MPI
    import numpy, petsc4py.PETSc
    petsc4py.PETSc.ScalarType = numpy.{scalars}
    try:
        {after}
    except ImportError as error:
        print(error)
    """
    assert run_code(1, code).stdout.startswith(
        f"lodfenics needs a PETSc with real numbers in double precision, but this one has {scalars}"
    )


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


def unused(comm, options, **arguments):
    """The options that are warned of, from building to solving."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hierarchy = example("plate", 1, comm)
        lod.compress(hierarchy, [1.0, 2.0], level=3, petsc_options=options, **arguments).solve(1.0)
    texts = [str(each.message) for each in caught if "No solver used" in str(each.message)]
    return {key for key in options if any(f" {key.lstrip('-')}" in text for text in texts)}


def check_options(comm):
    def expect(options, wrong=(), **arguments):
        found = unused(comm, options | dict.fromkeys(wrong, "cg"), **arguments)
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


def test_only_unused_options_are_warned_of_on_two_ranks():
    run_code(2, "import test_libraries as t, mpi4py; t.check_options(mpi4py.MPI.COMM_WORLD)")


def test_objects_travel_in_chunks():
    """Their lengths pass through several multiples of the chunk's."""
    code = """
    from lodfenics.support import parallel
    from lodfenics.support.parallel import WORLD
    parallel._CHUNK = 16
    for length in range(50):
        things = [bytes(range(rank, rank + length * (rank + 1))) for rank in range(2)]
        mine = things[WORLD.rank]
        assert parallel.broadcast(WORLD, mine, 1) == things[1]
        assert parallel.gather_all(WORLD, mine) == things
        assert parallel.gather_on_root(WORLD, mine) == [things, None][WORLD.rank]
    """
    run_code(2, code)
