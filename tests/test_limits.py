"""What cannot be done is refused at once, and defaults and advice are possible."""

import re
import resource

from mpi4py import MPI

import meshio
import numpy as np
import psutil
import pytest
from dolfinx import mesh
from oracle import box, example, gap
from support import ROOT

import lodfenics as lod
from lodfenics.cli import main
from lodfenics.support import memory

FIELD = lod.fields.Uniform(0.5, 10, cell_size=0.25)
PLATE = ROOT / "meshes" / "plate.msh"
HUGE = 10**12


@pytest.fixture(scope="module")
def hierarchy():
    return example("plate", 0)


@pytest.mark.parametrize("size", [HUGE, 10**400])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h, n: lod.compress(h, FIELD, samples=n), "samples=.* limit of 10,000,000"),
        (lambda h, n: lod.monte_carlo(h, FIELD, 1.0, samples=n), "samples=.* limit"),
        (lambda h, n: lod.compress(h, FIELD, level=n), "depth, 3.*Lower the level.$"),
        (lambda h, n: lod.Hierarchy(h.mesh, refinements=n), r"refinements=\d+ .* at most \d+"),
        (lambda h, n: lod.realisation(h, FIELD, n), "Sobol sequence has"),
        (lambda h, n: lod.realisation(h, [1.0], n), "index"),
        (lambda h, n: h.haar_function(1, n), "no index"),
        (lambda h, n: lod.compress(h, FIELD, tolerance=n), "tolerance"),
    ],
)
def test_an_absurd_size_is_refused_by_name(hierarchy, call, message, size):
    with pytest.raises(ValueError, match=message):
        call(hierarchy, size)


def test_any_number_of_steps_ends_at_the_exact_result(hierarchy):
    exact = lod.compress(hierarchy, FIELD, samples=1, seed=10**40, method="exact")
    assert gap(lod.compress(hierarchy, FIELD, samples=1, seed=10**40, steps=HUGE), exact) < 1e-9


def test_the_command_refuses_too_many_samples(tmp_path, capsys):
    line = ["build", PLATE, "-o", tmp_path / "op.npz", "--refinements", 0, "--samples", HUGE]
    assert main(list(map(str, line))) == 1
    assert f"--samples {HUGE} is beyond" in capsys.readouterr().err


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Sets the process's control groups, and their files."""

    def write(memberships, files):
        (tmp_path / "cgroup").write_text(memberships)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        memory.capacity.cache_clear()

    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    yield write
    memory.capacity.cache_clear()


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        ("0::/\n", {"memory.max": 1000}),
        ("0::/job/step\n", {"job/memory.max": 1000, "job/step/memory.max": "max"}),
        ("0::/job/a:b\n", {"job/memory.max": 5000, "job/a:b/memory.max": 1000}),
        ("0::/job\n", {"job/memory.max": 1000, "other/memory.max": 10}),
        ("3:cpu:/x\n2:memory:/job/step\n", {"memory/job/memory.limit_in_bytes": 1000}),
        ("2:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": 1000}),
    ],
)
def test_the_tightest_control_group_counts(groups, memberships, files):
    groups(memberships, files)
    assert memory.allowance(2) == 500


def test_without_a_limit_the_machine_counts(groups):
    groups("0::/job\n", {"job/memory.max": "max"})
    assert memory.capacity() == psutil.virtual_memory().total


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_ulimit_counts(kind):
    data = lod.read_mesh(PLATE)
    before = resource.getrlimit(kind)
    usage = psutil.Process().memory_info()
    used = usage.vms if kind == resource.RLIMIT_AS else usage.data
    resource.setrlimit(kind, (used + 10**8, before[1]))
    try:
        with pytest.raises(memory.TooLargeError, match="refinements=8"):
            lod.Hierarchy(data, refinements=8)  # 8 GB
    finally:
        resource.setrlimit(kind, before)


def test_only_refinements_that_fit_are_advised(groups):
    groups("0::/\n", {"memory.max": 2 * 10**7})
    hierarchy = example("plate", 0)
    with pytest.raises(ValueError, match=r"Lower the level\.$"):
        lod.compress(hierarchy, FIELD, level=7)
    with pytest.raises(ValueError, match="refine the mesh") as caught:
        lod.compress(hierarchy, FIELD, level=5)
    assert example("plate", int(re.search(r"refinements=(\d+)", str(caught.value))[1])).depth >= 5
    with pytest.raises(memory.TooLargeError) as caught:
        example("plate", 9)
    most = int(re.search(r"at most (\d+)", str(caught.value))[1])
    example("plate", most)
    with pytest.raises(memory.TooLargeError):
        example("plate", most + 1)


def test_the_default_level_allows_for_inner_dirichlet_facets(tmp_path):
    domain = box("triangle", 16, comm=MPI.COMM_WORLD)
    drains = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0] * 4 % 1, 0.5))
    lines = mesh.entities_to_geometry(add_facets(domain), 1, drains)
    cells = [("triangle", domain.geometry.dofmaps[0]), ("line", lines)]
    tags = [np.full(len(block), tag) for tag, (_, block) in enumerate(cells, 1)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    path = tmp_path / "drains.msh"
    meshio.write(path, meshio.Mesh(domain.geometry.x, cells, cell_data=data), "gmsh22")

    hierarchy = lod.Hierarchy(lod.read_mesh(path))
    options = {"dirichlet": {2: 0.0}, "truncation": 6}
    level = lod.compress(hierarchy, [1.0], **options).level
    with pytest.raises(ValueError, match="bubble"):
        lod.compress(hierarchy, [1.0], level=level + 1, **options)
    line = ["build", path, "-o", tmp_path / "op.npz", "--refinements", 0, "--samples", 1]
    line += ["--dirichlet", "2=0", "--truncation", 6, "--no-estimates"]
    assert main(list(map(str, line))) == 0
    assert lod.load(tmp_path / "op.npz").level == level


def add_facets(domain):
    domain.topology.create_connectivity(1, 2)
    domain.topology.create_connectivity(2, 1)
    return domain
