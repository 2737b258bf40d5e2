"""What cannot be done is refused at once, and the defaults are possible."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import mesh
from helpers.jobs import ROOT
from helpers.oracle import box, example, gap

import lodfenics as lod
from lodfenics.cli import main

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
