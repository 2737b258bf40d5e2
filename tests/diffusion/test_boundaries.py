"""Heads and fluxes on groups of facets, against closed forms and plain solves."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData
from helpers.oracle import CELLS, Plain, assert_close, box, distance, example
from helpers.water import with_ends

import lodfenics as lod
from lodfenics.hierarchy import elements


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("method", ["exact", "localized"])
def test_a_head_and_a_flux_drive_a_linear_profile(cell, method):
    hierarchy = lod.Hierarchy(with_ends(box(cell, 2)), refinements=2)
    operator = lod.compress(
        hierarchy,
        [1.0, 4.0, 1.0, 4.0, 4.0, 1.0],
        level=1,
        method=method,
        dirichlet={"left": 12},
        flux={2: 8.0},
    )
    plain = Plain(hierarchy)
    expected = 12 + 8 * (1 + 1 / 4) / 2 * plain.space.tabulate_dof_coordinates()[:, 0]
    assert_close(operator.apply(0).x.array, plain.cell_means(expected, 1), 1e-12)


@pytest.mark.parametrize("cell", CELLS)
def test_reconstruct_takes_the_dirichlet_values(cell):
    hierarchy = lod.Hierarchy(with_ends(box(cell, 2)), refinements=2)
    operator = lod.compress(
        hierarchy, [3.0], level=1, dirichlet={"left": 12, "right": lambda x: 7 * x[0]}
    )
    mean = operator.reconstruct(0)
    assert_close(mean.x.array, 12 - 5 * mean.function_space.tabulate_dof_coordinates()[:, 0], 1e-11)


@pytest.mark.parametrize("options", [{}, {"memory_limit": 1}])
def test_an_aquifer_with_heads_fluxes_and_zones_equals_plain_solves(options):
    hierarchy, level = example("aquifer", 1), 3
    tags = {name: group.tag for name, group in hierarchy.physical_groups.items()}
    medians = {"gravel": 1e-3, "sand": 1e-6}
    zones = {
        name: lod.fields.LogNormal(k, 1.0, correlation_length=300.0) for name, k in medians.items()
    }
    field = lod.fields.Zones({**zones, "clay": 1e-9})

    def stage(x):
        return 10 + 1e-3 * x[0]

    def inflow(x):
        return 1e-9 * (2 + np.sin(x[0] / 500))

    operator = lod.compress(
        hierarchy,
        field,
        level=level,
        samples=3,
        method="exact",
        dirichlet={"river": stage, tags["lake"]: 12.0},
        flux={"hills": inflow},
        **options,
    )

    find = hierarchy.facet_tags.find
    plain = Plain(hierarchy, np.union1d(find(tags["river"]), find(tags["lake"])))
    x = plain.space.tabulate_dof_coordinates().T
    heads = stage(x)
    heads[fem.locate_dofs_topological(plain.space, 1, find(tags["lake"]))] = 12.0
    hills = ufl.ds(domain=hierarchy.mesh, subdomain_data=hierarchy.facet_tags)(tags["hills"])
    load = fem.assemble_vector(fem.form(plain.function(inflow(x)) * plain.v * hills)).array
    samples = [lod.realisation(hierarchy, field, index) for index in range(3)]
    assert (samples[0].x.array[hierarchy.cell_tags.find(tags["clay"])] == 1e-9).all()
    mean = np.mean([plain.solve(a, load + plain.load(1e-13), heads) for a in samples], axis=0)
    assert_close(operator.apply(1e-13).x.array, plain.cell_means(mean, level), 1e-9)
    check = operator.verify(field, 1e-13)
    assert distance(check.reference, plain.function(mean)) < 1e-9
    assert check.cell_error < 1e-9


def test_a_flux_on_inner_facets_is_a_line_source():
    domain = box("quadrilateral", 2)
    data = with_ends(domain)
    middle = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    facets = np.append(data.facet_tags.indices, middle)
    values = np.append(data.facet_tags.values, np.full(len(middle), 3)).astype(np.int32)
    tags = mesh.meshtags(domain, 1, np.sort(facets), values[np.argsort(facets)])
    hierarchy = lod.Hierarchy(data._replace(facet_tags=tags), refinements=2)
    operator = lod.compress(hierarchy, [1.0], level=2, dirichlet={1: 0, 2: 0}, flux={3: 2.0})
    plain = Plain(hierarchy)
    tent = 0.5 - np.abs(plain.space.tabulate_dof_coordinates()[:, 0] - 0.5)
    assert_close(operator.apply(0).x.array, plain.cell_means(tent, 2), 1e-12)


def two_squares():
    points = np.array([[x, y] for x in (0.0, 0.4, 0.6, 1.0) for y in (0.0, 1.0)])
    cells = np.array([[0, 2, 1, 3], [4, 6, 5, 7]])
    return with_ends(
        mesh.create_mesh(MPI.COMM_SELF, cells, elements.domain("quadrilateral", 2), points)
    )


def test_separate_parts_each_take_their_own_head():
    hierarchy = lod.Hierarchy(two_squares(), refinements=3)
    mean = lod.compress(hierarchy, [1.0], level=2, dirichlet={"left": 1, "right": 5}).apply(0)
    assert lod.probe(mean, [[0.2, 0.5], [0.8, 0.5]]) == pytest.approx([1, 5], rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dirichlet": {"left": 1}}, r"singular.*around x = \[0\.[6-9]"),
        ({"dirichlet": {}}, "singular"),
        ({"dirichlet": {"Left": 1}}, "no facet group 'Left'.*'left', 'right', 1, 2"),
        ({"dirichlet": {7: 1}}, "no facet group 7"),
        ({"dirichlet": ["left"]}, "must be a dict"),
        ({"dirichlet": {"left": "12"}}, "number or a callable"),
        ({"dirichlet": {"left": np.nan}}, r"dirichlet\['left'\] is not finite at x"),
        ({"flux": {"left": 1}}, "no effect"),
    ],
)
def test_bad_conditions_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lod.compress(lod.Hierarchy(two_squares(), refinements=2), [1.0], **options)


def test_a_zone_takes_no_flux_and_a_bare_mesh_has_no_names():
    with pytest.raises(ValueError, match=r"'plate' has dimension 2.*'hole'"):
        lod.compress(example("plate", 0), [1.0], flux={"plate": 1})
    with pytest.raises(ValueError, match="no facet tags at all"):
        lod.compress(lod.Hierarchy(box("triangle", 4)), [1.0], dirichlet={"left": 0})


def test_dirichlet_facets_that_cover_a_bubble_are_refused_by_the_localized_method():
    domain = box("quadrilateral", 4)
    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.25))
    domain.topology.create_connectivity(1, 2)
    facets = np.append(facets, mesh.exterior_facet_indices(domain.topology))
    data = MeshData(domain, None, mesh.meshtags(domain, 1, np.sort(facets), 1), None, None, {})
    hierarchy, options = lod.Hierarchy(data), {"level": 1, "dirichlet": {1: 2.0}}
    with pytest.raises(ValueError, match="too coarse for a bubble"):
        lod.compress(hierarchy, [1.0], **options)
    operator = lod.compress(hierarchy, [1.0], method="exact", **options)
    assert operator.reconstruct(0).x.array == pytest.approx(2.0)
