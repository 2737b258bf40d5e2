"""Several ranks read the same mesh, tags and errors as one."""

import itertools
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from helpers.jobs import run
from helpers.mesh_writers import wings
from helpers.meshes import SQUARE, as_sets, corners, group
from helpers.msh_writer import box, write_msh

import lodfenics as lod
from lodfenics.meshfile import MeshFileError, file_cells, read_mesh


def check_on_ranks(folder):
    """Run by each rank of the test below."""
    comm = MPI.COMM_WORLD
    for path in sorted(folder.glob("valid*.msh")):
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always")
            data = read_mesh(path)
        assert len(notices) == (comm.rank == 0 and "mixed" in path.name)
        with warnings.catch_warnings(action="ignore"):
            whole = read_mesh(path, MPI.COMM_SELF)
        assert data.physical_groups == whole.physical_groups
        shares = comm.allgather(numbered_cells(data.mesh))
        assert sorted(itertools.chain(*shares)) == sorted(numbered_cells(whole.mesh))
        for name, (dim, _) in data.physical_groups.items():
            index_map = data.mesh.topology.index_map(dim)
            local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
            present, expected = as_sets(corners(data.mesh, dim, local)), group(whole, name)
            assert group(data, name) == [entity for entity in present if entity in expected]
    ends = {"in": lambda x: x[0] < -0.999, "out": lambda x: abs(x[1]) + x[0] > 0.999}
    fractures = lod.Hierarchy(read_mesh(folder / "fractures.msh"), refinements=2, groups=ends)
    heads = {"in": 1, "out": 0}
    operator = lod.compress(fractures, [1.0], level=1, method="exact", dirichlet=heads)
    assert operator.inflow(0.0)["in"] == pytest.approx(1 / (1 + 1 / 3))
    with pytest.raises(MeshFileError, match="zero measure"):
        read_mesh(folder / "flat.msh")
    with pytest.raises(FileNotFoundError, match="absent") as missing:
        read_mesh(folder / "absent.msh")
    assert isinstance(missing.value, MeshFileError)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="split"):
        read_mesh(folder / "valid mixed.msh")


def numbered_cells(mesh):
    cells = corners(mesh, mesh.topology.dim).tolist()
    return [(k, sorted(x)) for k, x in zip(file_cells(mesh).tolist(), cells, strict=True)]


@pytest.mark.parametrize("ranks", [pytest.param(2, marks=pytest.mark.long), 3])
def test_ranks_agree_with_one(tmp_path, ranks):
    for shape, n in [("line", 2), ("line", 12), ("triangle", 6), ("quad", 2), ("tetra", 2)]:
        write_msh(tmp_path / f"valid {shape} {n}.msh", *box(shape, n))
    points, blocks, names = box("triangle", 4)
    write_msh(tmp_path / "valid mixed.msh", points, [box("quad", 4)[1][4], *blocks[:4]], names)
    blocks = [("quad", [range(4)], (1,)), ("line", [(0, 1)], (1,))]
    write_msh(tmp_path / "valid single.msh", SQUARE, blocks, {"all": (2, 1), "side": (1, 1)})
    write_msh(tmp_path / "flat.msh", [[0], [1], [2]], [("triangle", [range(3)], ())])
    points, cells = wings("triangle", [(-1, 0), (1, 0), (0, 1), (0, -1)])
    write_msh(tmp_path / "fractures.msh", points, [("triangle", cells, ())])
    run(ranks, "-m", "mpi4py", __file__, tmp_path)


if __name__ == "__main__":
    check_on_ranks(Path(sys.argv[1]))
