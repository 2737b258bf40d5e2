"""Fractures and pipes that meet."""

import meshio
import numpy as np
import pytest
from helpers.mesh_writers import read, wings
from scipy.spatial.transform import Rotation

import lodfenics as lod


@pytest.mark.filterwarnings("error::lodfenics.meshfile.MeshFileWarning")
@pytest.mark.parametrize("shape", ["line", "triangle", "quad"])
def test_flow_divides_as_among_resistors(tmp_path, shape):
    points, cells = wings(shape, [(-1, 0), (2, 0), (3, 4)])
    meshio.Mesh(points, [(shape, cells)]).write(path := tmp_path / "a.vtu")
    ends = {"in": lambda x: x[0] < -0.999, "out": lambda x: np.isclose(x[0] - x[1] / 4, 2)}
    hierarchy = lod.Hierarchy(lod.read_mesh(path), refinements=1, groups=ends)
    operator = lod.compress(
        hierarchy, [1.0], level=1, method="exact", dirichlet={"in": 1, "out": 0}
    )
    assert operator.inflow(0.0)["in"] == pytest.approx(1 / (1 + 1 / (1 / 2 + 1 / 5)))


def test_a_flux_into_a_junction_counts_once(tmp_path):
    points, cells = wings("quad", [(-1, 0), (1, 0), (0, 1), (0, -1)])
    meshio.Mesh(points, [("quad", cells)]).write(path := tmp_path / "a.vtu")
    groups = {"seam": lambda x: np.hypot(*x[:2]) < 1e-9, "out": lambda x: x[0] > 0.999}
    hierarchy = lod.Hierarchy(lod.read_mesh(path), refinements=1, groups=groups)
    conditions = {"dirichlet": {"out": 0}, "flux": {"seam": 1.0}}
    operator = lod.compress(hierarchy, [1.0], level=1, method="exact", **conditions)
    assert operator.inflow(0.0)["out"] == pytest.approx(-1)


@pytest.mark.parametrize("shape", ["line", "triangle", "quad"])
@pytest.mark.parametrize(("start", "meets"), [(-0.4, True), (0, True), (0.05, False)])
def test_a_crossing_without_common_nodes_gets_a_notice(tmp_path, shape, start, meets):
    first, cells = wings(shape, [(1, 0)])
    second = wings(shape, [(0, 1)])[0] + (0.45, start, 0 if shape == "line" else 0.1)
    points = Rotation.from_rotvec([0.3, 0.5, 0.7]).apply(np.r_[first, second])
    meshio.Mesh(points, [(shape, np.r_[cells, cells + len(first)])]).write(tmp_path / "a.vtu")
    notices = read(tmp_path / "a.vtu").notices
    assert ["without common nodes" in notice for notice in notices] == [True] * meets
