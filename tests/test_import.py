"""Importing the package in a fresh interpreter."""

from helpers.jobs import run_code


def test_without_dolfinx_importing_says_how_to_get_it():
    result = run_code(1, "import sys; sys.modules['dolfinx'] = None; import lodfenics", check=False)
    assert result.stderr.count("Error") == 2  # The line that raises, and the message
    assert 'pip install ".[dolfinx]"' in result.stderr


def test_xdmf_is_read_after_petsc_was_imported(tmp_path):
    code = """
        from mpi4py import MPI
        from petsc4py import PETSc
        import dolfinx, lodfenics
        with dolfinx.io.XDMFFile(MPI.COMM_WORLD, "mesh.xdmf", "w") as file:
            file.write_mesh(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 2))
        print(lodfenics.read_mesh("mesh.xdmf").mesh.topology.index_map(2).size_global)
    """
    result = run_code(1, code, cwd=tmp_path)
    assert (result.stdout, result.stderr) == ("12\n", "")
