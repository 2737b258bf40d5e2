"""Levels of thin and unrefined grids, groups by place, and levels from DOLFINx's refinement."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from helpers.graded import refined_around_a_well
from helpers.grids import area, grid, midpoints
from helpers.jobs import ROOT
from helpers.oracle import Plain, assert_close, box, distance, on_cells, rough
from helpers.water import named_box

import lodfenics as lod
from lodfenics.cli.run import main
from lodfenics.hierarchy import elements

DATA = ROOT / "tests" / "data"


def flat_box(comm=MPI.COMM_SELF):
    """Release 0.1.0 made the thin files in tests/data on this mesh."""
    corners = [[0, 0, 0], [800, 800, 4]]
    return lod.Hierarchy(mesh.create_box(comm, corners, (8, 8, 8), mesh.CellType.hexahedron))


def thin_run(samples, **options):
    members = [lambda x, k=k: 1 + k * x[0] / 800 + x[2] for k in range(samples)]
    return lod.compress(flat_box(), members, method="exact", **options)


def test_flat_cells_get_nearly_as_fine_a_level_as_cubes():
    def finest(height):
        hierarchy = lod.Hierarchy(grid(np.arange(25), np.arange(26), height * np.arange(16)))
        return len(hierarchy.measures(hierarchy.depth))

    assert finest(1 / 30) >= 300
    assert finest(1 / 30) >= finest(1) * 0.7


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_exact_goes_on_to_the_fine_cells(cell):
    hierarchy = lod.Hierarchy(box(cell, 4))
    level = hierarchy.depth
    while len(hierarchy.measures(level)) < hierarchy.sites.x.shape[1]:
        level += 1
    assert level > hierarchy.depth
    members = [rough, lambda x: 1 + 9 * x[1]]
    operator = lod.compress(hierarchy, members, level=level, method="exact", truncation=2 * level)
    plain = Plain(hierarchy)
    assert_close(operator.matrix.toarray(), plain.green(members, level), 1e-11)
    expected = np.mean([plain.solve(a, plain.load(rough)) for a in members], axis=0)
    assert distance(operator.solve(rough), plain.function(expected)) < 0.01  # The means are fitted.
    with pytest.raises(ValueError, match=r"or use method=.exact., which goes to level"):
        lod.compress(hierarchy, members, level=level)
    with pytest.raises(ValueError, match="has the fine cells themselves"):
        lod.compress(hierarchy, members, level=level + 1, method="exact")


@pytest.mark.parametrize("coefficient", [1.0, np.diag([1, 1e-4]), lambda x: 1e6 ** (x[0] > 0.53)])
@pytest.mark.filterwarnings("ignore:The coefficient varies", "error:The samples differ")
def test_solve_gains_from_cells_that_outnumber_the_dofs(coefficient):
    hierarchy = lod.Hierarchy(box("triangle", 8), refinements=1)
    field = lod.fields.LogNormal(coefficient, 1, correlation_length=0.2)
    expected = lod.monte_carlo(hierarchy, field, rough, samples=3)
    coarse, fine = (
        lod.compress(hierarchy, field, level=level, samples=3, method="exact")
        for level in (hierarchy.depth, hierarchy.depth + 2)
    )
    assert len(hierarchy.measures(fine.level)) == 512
    for answer in ("solve", "reconstruct"):
        errors = [distance(getattr(each, answer)(rough), expected) for each in (coarse, fine)]
        assert errors[1] < errors[0] / 2


def test_a_single_layer_has_levels_although_no_vertex_is_inside():
    hierarchy = lod.Hierarchy(grid(np.arange(9), np.arange(9), [0, 0.1]))
    assert hierarchy.depth >= 1
    for method in ("localized", "exact"):
        head = lod.compress(hierarchy, [1.0], method=method, dirichlet={"xmin": 0}).solve(1.0)
        x = midpoints(head)[0]
        assert_close(head.x.array, x * (8 - x / 2), 1e-3 if method == "localized" else 1e-10)
    with pytest.raises(ValueError, match="every vertex has a Dirichlet value"):
        lod.compress(hierarchy, [1.0], method="exact")


def test_the_releases_files_of_a_thin_mesh_keep_their_levels(tmp_path):
    loaded = lod.load(DATA / "operator-1-thin.npz")
    assert loaded.hierarchy.depth == loaded.level < flat_box().depth
    today = thin_run(2, level=loaded.level)
    source = on_cells(today.mesh, lambda x: x[0] + x[1] ** 2)
    expected = today.apply(source)
    assert_close(lod.probe(loaded.apply(source), midpoints(source).T), expected.x.array, 1e-9)

    # The same call, without a level, goes on with the level that was then the default.
    resumed = thin_run(4, checkpoint=shutil.copy(DATA / "checkpoint-1-thin.npz", tmp_path))
    whole = thin_run(4, level=loaded.level)
    assert_close(resumed.matrix.toarray(), whole.matrix.toarray(), 1e-10)
    assert_close(resumed.solve(1.0).x.array, whole.solve(1.0).x.array, 1e-8)


def test_groups_by_place_equal_tagged_ones():
    places = {"west side": lambda x: x[0] == 0, "line": lambda x: np.isclose(x[0], 0.5)}
    hierarchy = lod.Hierarchy(named_box("triangle"), refinements=1, groups=places)
    tags = hierarchy.physical_groups
    for ours, theirs in (("west side", "left"), ("line", "creek")):
        found, expected = (hierarchy.facet_tags.find(tags[name].tag) for name in (ours, theirs))
        assert len(found) == 8
        assert np.array_equal(found, expected)


def test_a_region_at_the_boundary_means_that_boundary():
    places = {"corner": lambda x: (x[0] < 0.5) & (x[1] > 0.75)}
    assert area(lod.Hierarchy(box("triangle", 4), groups=places), "corner") == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ({"far": lambda x: x[0] > 2}, r"'far' is empty.* extent is \[\[0.0, 1.0\]"),
        ({"left": lambda x: x[0] < 0.1}, "has a group 'left' already"),
        ({"odd": lambda x: x[0] + 0.5}, "must be true or false"),
        ({"text": "x < 0"}, "functions of x"),
        ([lambda x: x[0] < 0], "must be a dict"),
    ],
)
def test_a_bad_group_is_refused(groups, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        lod.Hierarchy(named_box("triangle"), groups=groups)


def test_a_group_that_ends_inside_a_facet_gets_a_warning():
    places = {"pipe": lambda x: (x[0] == 0) & (x[1] < 0.45)}
    with pytest.warns(lod.LodWarning, match="ends inside facets"):
        lod.Hierarchy(box("triangle", 4), refinements=2, groups=places)


@pytest.mark.parametrize(
    ("group", "cause"),
    [("x <= 0", "needs a name"), ("far=x > 9", "is empty"), ("left=x +", "Cannot read 'x +'")],
)
def test_a_bad_group_on_the_command_line_is_one_line(group, cause, tmp_path, capsys):
    path = str(ROOT / "meshes" / "plate.msh")
    assert main(["build", path, "-o", str(tmp_path / "op.npz"), "--group", group]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def centres(domain):
    return domain.geometry.x[domain.geometry.dofmaps[0]].mean(axis=1)


def nested_squares():
    coarse = box("quadrilateral", 7)
    coarse.topology.create_entities(1)
    return [coarse, mesh.uniform_refine(coarse)]


def pinching_grid():
    x = np.arange(6.0)
    return grid(x, range(4), np.arange(4)[:, None, None] * np.minimum(x, 1) * np.ones((4, 1)))


@pytest.mark.filterwarnings("ignore:Layers pinch out")
@pytest.mark.parametrize(
    "make",
    [
        lambda: lod.Hierarchy(grid(range(6), range(4)), refinements=1),
        lambda: lod.Hierarchy(grid(range(8), range(6), range(4)), refinements=1),
        lambda: lod.Hierarchy(pinching_grid(), refinements=1),
        lambda: lod.Hierarchy(nested_squares()),
    ],
    ids=["squares", "cubes", "pinch-out", "nested"],
)
def test_levels_do_not_depend_on_the_processors_rounding(make, monkeypatch):
    expected = make()
    integrate = elements.integrate
    rng = np.random.default_rng(0)

    def elsewhere(*arguments, **options):
        result = integrate(*arguments, **options)
        return result * (1 + 2.0**-52 * rng.integers(-2, 3, result.shape))

    monkeypatch.setattr(elements, "integrate", elsewhere)
    for _ in range(3):
        found = make()
        assert np.array_equal(centres(found.mesh), centres(expected.mesh))
        assert np.array_equal(found.ancestors(found.depth), expected.ancestors(expected.depth))


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_the_users_meshes_are_the_levels(cell):
    meshes, parents = refined_around_a_well(box(cell, 2), 2 if cell == "tetrahedron" else 3)
    hierarchy = lod.Hierarchy(meshes, parents=parents, coarsen=False)
    assert hierarchy.depth == len(parents)
    fine = centres(hierarchy.mesh)
    for level, domain in enumerate(meshes):
        count = len(centres(domain))
        labels = on_cells(domain, 0.0)
        labels.x.array[:] = np.arange(count)
        pairs = set(zip(hierarchy.ancestors(level), lod.probe(labels, fine), strict=True))
        assert len(pairs) == count == len(hierarchy.measures(level))
    level = hierarchy.depth
    operator = lod.compress(hierarchy, [rough], level=level, method="exact", truncation=2 * level)
    assert_close(operator.matrix.toarray(), Plain(hierarchy).green([rough], level), 1e-11)


@pytest.mark.parametrize("method", ["localized", "exact"])
def test_nested_meshes_inherit_tags_and_arrays_and_can_be_saved(method, tmp_path):
    data = named_box("triangle")
    meshes, parents = refined_around_a_well(data)
    hierarchy = lod.Hierarchy(meshes, parents=parents, refinements=int(method == "localized"))
    values = np.empty(32)
    values[lod.meshfile.file_cells(data.mesh)] = np.where(centres(data.mesh)[:, 0] < 0.5, 1, 3)
    heads = {"left": 4, "right": 0}
    for field in ([values], lod.fields.Zones({"west": 1.0, "east": 3.0})):
        lod.compress(hierarchy, field, method=method, dirichlet=heads, output=tmp_path / "op.npz")
        head = lod.load(tmp_path / "op.npz").solve(0.0)
        assert_close(head.x.array, np.interp(midpoints(head)[0], [0, 0.5, 1], [4, 1, 0]), 1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_uniform_refinement_needs_no_parents(cell):
    coarse = box(cell, 2)
    coarse.topology.create_entities(1)
    hierarchy = lod.Hierarchy([coarse, mesh.uniform_refine(coarse)], coarsen=False)
    assert hierarchy.measures(0) == pytest.approx(4 * hierarchy.measures(1)[::4])


def test_meshes_that_do_not_nest_are_refused():
    (first, second, third), parents = refined_around_a_well(box("triangle", 2), 2)
    for meshes, given, cause in [
        ([first, second], [parents[0][::-1]], "does not nest in mesh 0.*the first near"),
        ([first, second], [parents[0][1:]], "has 31 entries"),
        ([first, second], [parents[1]], "indices of the 8 local cells"),
        ([second, first], None, "from the coarsest on"),
        ([second, third], None, "must have its parent_cell"),
        ([first, second, third], parents[:1], "of length 2"),
        ([first, box("quadrilateral", 4)], None, "cell type"),
        ([first, box("triangle", 4)], None, "does not nest"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lod.Hierarchy(meshes, parents=given)
    second.geometry.x[:, 0] **= 1.01
    with pytest.raises(ValueError, match="no vertex was moved"):
        lod.Hierarchy([first, second], parents=parents[:1])
