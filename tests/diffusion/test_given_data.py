"""Arrays, rasters and jumping functions as boundary data, and fixed heads in zones."""

import numpy as np
import pytest
from helpers.oracle import CELLS, assert_close, example, rough
from helpers.water import Water, named_box, named_hierarchy, off

import lodfenics as lod

pytestmark = pytest.mark.filterwarnings("ignore:The result is mostly noise")

FIELD = lod.fields.LogNormal(1.0, 0.6, correlation_length=0.3)
WIDTHS = np.array([1.0, 2.0, 4.0])
EDGES = np.append(0, np.cumsum(WIDTHS))
PATTERN = np.array([[1.0, 2.0, 0.0], [5.0, 0.5, 3.0], [0.0, 7.0, 4.0]])


def cube(refinements=1, **options):
    """Three unequal cells along each axis, so that only the facets tell which way an array lies."""
    return lod.Hierarchy(
        lod.grid_mesh(EDGES, 2 * EDGES, 3 * EDGES, **options), refinements=refinements
    )


def built(hierarchy, **equation):
    options = {"level": 1, "method": "exact", "equation": lod.Diffusion(**equation)}
    return lod.compress(hierarchy, [1.0], **options)


@pytest.mark.parametrize(
    ("side", "axis", "stretch"), [("zmax", 0, 2), ("ymax", 1, 3), ("xmin", 2, 6)]
)
def test_an_array_for_a_side_is_a_flux_on_each_of_its_cells(side, axis, stretch):
    whole = np.full((3, 3, 3), np.nan)
    whole.swapaxes(0, axis)[-1 if "max" in side else 0] = PATTERN.T if axis == 2 else PATTERN
    forms = [PATTERN, PATTERN.tolist(), PATTERN.ravel(), np.expand_dims(PATTERN, axis), whole]
    hierarchy = cube()
    operators = [built(hierarchy, dirichlet={"zmin": 0}, flux={side: form}) for form in forms]
    assert operators[0].inflow(0.0)[side] == pytest.approx(stretch * WIDTHS @ PATTERN @ WIDTHS)
    for other in operators[1:]:
        assert_close(other.solve(0.0).x.array, operators[0].solve(0.0).x.array, 1e-12)


def test_a_raster_an_array_and_a_function_give_one_robin_condition():
    def looked_up(table):
        return lambda x: table[np.digitize(x[1], [1, 2]), np.digitize(x[0], [1, 2])]

    def raster(table):
        return lod.fields.Raster(table, ((0, 3), (0, 3)))

    heads = np.where(PATTERN > 0, PATTERN.T + 10, np.nan)  # Where nothing leaks, there is no stage.
    hierarchy = lod.Hierarchy(lod.grid_mesh(range(4), range(4), range(3)), refinements=1)
    pairs = [
        (PATTERN, heads),
        (raster(PATTERN), raster(heads)),
        (looked_up(PATTERN), looked_up(np.nan_to_num(heads))),
    ]
    operators = [built(hierarchy, dirichlet={"zmin": 0}, robin={"zmax": pair}) for pair in pairs]
    for other in operators[1:]:
        assert_close(other.solve(0.0).x.array, operators[0].solve(0.0).x.array, 1e-10)
    assert 0 < lod.probe(operators[0].solve(0.0), [[1.5, 2.5, 2]])[0] < 17


def test_heads_by_cell_meet_halfway():
    hierarchy = lod.Hierarchy(lod.grid_mesh(range(5), range(4)), refinements=1)
    head = built(hierarchy, dirichlet={"xmin": [2.0, 4.0, 10.0]}).solve(0.0)
    places = [[0, y] for y in (0, 0.5, 1, 2, 3)]
    assert lod.probe(head, places) == pytest.approx([2, 2, 3, 7, 10])


def test_an_array_for_the_cells_of_a_mesh_file_serves_as_a_flux():
    hierarchy = example("plate", 1)
    count = hierarchy.sites.array_shape[0]
    side = next(
        name
        for name, group in hierarchy.physical_groups.items()
        if group.dim == 1 and name != "hole"
    )
    flows = [
        built(hierarchy, dirichlet={side: 0}, flux={"hole": q}).inflow(0.0)
        for q in (3.0, np.full(count, 3.0))
    ]
    assert flows[1] == pytest.approx(flows[0])


@pytest.mark.parametrize("cell", CELLS[1:])
@pytest.mark.parametrize(
    ("start", "end", "tolerance"), [(0.25, 0.5, 1e-12), (0.13, 0.61, 3e-3), (0.3, 0.4, 1e-2)]
)
@pytest.mark.parametrize("inside", [np.less, np.less_equal])
def test_a_flux_that_jumps_gives_its_integral(cell, start, end, tolerance, inside):
    def patch(x):
        within = inside(start, x[0]) & inside(x[0], end)
        return 2 + x[0] + 6.0 * (within & (x[2] <= 0.5) & (x[1] == 1))

    hierarchy = named_hierarchy(cell, 0)
    area = (end - start) * (0.5 if cell in CELLS[3:] else 1)
    flow = built(hierarchy, dirichlet={"left": 0}, flux={"top": patch}).inflow(0.0)["top"]
    assert flow - 2.5 == pytest.approx(6 * area, rel=tolerance)


def test_a_smooth_flux_is_taken_at_the_vertices():
    hierarchy = named_hierarchy("hexahedron", 1)
    equation = {
        "dirichlet": {"left": 0},
        "flux": {"top": lambda x: np.sin(3 * x[0]) * np.cos(x[2])},
    }
    water = Water(hierarchy, lod.Diffusion(**equation))
    assert (
        off(built(hierarchy, **equation).solve(0.0), water.solve(1.0, water.load(0.0))[0]) < 1e-10
    )


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ({"flux": {"zmax": np.ones((4, 4))}}, r"flux\['zmax'\] cannot be read.*shape \(3, 3\)"),
        ({"flux": {"zmax": np.where(PATTERN > 0, PATTERN, np.nan)}}, "not finite at x"),
        ({"flux": {"zmax": np.ma.masked_equal(PATTERN, 0)}}, "not finite at x"),
        ({"flux": {"zmax": FIELD}}, "not random"),
        ({"flux": {"zmax": lod.fields.Raster(PATTERN, ((0, 1), (0, 1)))}}, "outside the raster"),
        ({"robin": {"zmax": (-PATTERN, 1)}}, "negative at x"),
        ({"dirichlet": {"lakes": 1}}, "no facet group 'lakes'.*zones are 'lake', 'dry'"),
        ({"dirichlet": {"dry": 1}}, "zone 'dry' has no cell"),
    ],
)
def test_bad_data_are_refused_with_their_cause(equation, cause):
    hierarchy = cube(0, zones={"lake": PATTERN > 4, "dry": PATTERN < 0})
    with pytest.raises((ValueError, TypeError), match=cause):
        built(hierarchy, **{"dirichlet": {"zmin": 0}} | equation)


# Zones


@pytest.mark.parametrize("cell", CELLS)
def test_a_zone_with_a_fixed_head_feeds_the_rest(cell, tmp_path):
    hierarchy = named_hierarchy(cell, 1)
    options = {"dirichlet": {"west": 9.0, "right": 5.0}, "output": tmp_path / "lake.npz"}
    lod.compress(hierarchy, [1.0, 3.0], level=2, **options)
    operator = lod.load(tmp_path / "lake.npz")
    # The rain on the zone, and half of that on the rest, goes into it.
    assert operator.inflow(4.0) == pytest.approx({"west": 16 - 3, "right": -16 - 1})
    for head in (operator.solve(0.0), operator.reconstruct(0.0)):
        x = head.function_space.tabulate_dof_coordinates()[:, 0]
        assert_close(head.x.array, np.minimum(9, 13 - 8 * x), 1e-8)


@pytest.mark.parametrize(("width", "method"), [(1, "localized"), (9, "exact")])
def test_the_default_method_is_localized_unless_the_zone_covers_its_cells(width, method):
    edges = np.linspace(0, 1, 17)
    lake = (np.indices((16, 16)) < width).all(axis=0)
    hierarchy = lod.Hierarchy(lod.grid_mesh(edges, edges, zones=7 * lake), refinements=1)
    options = {"samples": 4, "dirichlet": {7: lambda x: 1 + x[1], "xmax": 0}}
    operator = lod.compress(hierarchy, FIELD, level=4, **options)
    assert operator.info["method"] == method
    plain = lod.monte_carlo(hierarchy, FIELD, rough, **options)
    assert off(operator.solve(rough), plain.x.array) < 2e-3
    assert lod.probe(plain, [[0.03, 0.04]]) == pytest.approx([1.04])


def test_a_coarse_model_copes_with_parts_inside_the_zone():
    options = {"dirichlet": {"west": 1.0, "right": 0.0}, "solve_tolerance": 0.03}
    operator = lod.compress(lod.Hierarchy(named_box("quadrilateral", 24)), FIELD, **options)
    assert any(term["model"] for term in operator.info["terms"])
    # In 2D, the conductance is about the geometric mean, and below the arithmetic one.
    assert 0.95 * 2 < operator.inflow(0.0)["west"] < 2 * np.exp(0.6**2 / 2)


def test_the_number_of_a_zone_may_be_that_of_a_side():
    zones = np.where(np.indices((3, 4))[1] == 1, 1, 9)
    hierarchy = lod.Hierarchy(lod.grid_mesh(range(5), range(4), zones=zones), refinements=1)
    with pytest.warns(lod.LodWarning, match="also that of a zone.*'zone 1'"):
        assert built(hierarchy, dirichlet={1: 4, "xmax": 0}).inflow(0.0)[1] == pytest.approx(3)
    budget = built(hierarchy, dirichlet={"zone 1": 4, "xmax": 0}).inflow(0.0)
    assert budget["zone 1"] == pytest.approx(6)


# The values of later calls


def stated(lake=PATTERN + 20, bed=PATTERN.T, rain=PATTERN, above=PATTERN[::-1]):
    return lod.Diffusion(
        dirichlet={"lake": lake},
        robin={"xmax": (0.3, bed)},
        flux={"zmax": rain},
        reaction={"clay": (0.01, above)},
    )


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    layer, row, column = np.indices((3, 3, 3))
    hierarchy = cube(zones={"lake": (layer == 0) & (column == 0), "clay": (layer == 1) & (row > 0)})
    path = tmp_path_factory.mktemp("values") / "operator.npz"

    def compress(equation, **more):
        return lod.compress(
            hierarchy, [1.0, 1.0], level=1, method="exact", equation=equation, **more
        )

    compress(stated(), keep=2, output=path)
    return lod.load(path), compress


@pytest.mark.parametrize(
    ("group", "argument", "value"),
    [
        ("lake", "lake", 3 - 0.5 * PATTERN),
        ("xmax", "bed", 2 * PATTERN.T + 1),
        ("clay", "above", PATTERN[::-1] - 4),
        ("zmax", "rain", 0.7 * PATTERN),
        ("zmax", "rain", PATTERN.T),
        ("zmax", "rain", lambda x: x[0] * (x[1] < 2)),
    ],
)
def test_values_give_what_a_new_operator_would(loaded, group, argument, value):
    operator, compress = loaded
    fresh = compress(stated(**{argument: value}))
    values = {group: value}
    places = [[3, 3, 21], [6, 9, 5]]
    heads = lod.probe(fresh.solve(0.1), places)
    assert lod.probe(operator.solve(0.1, values), places) == pytest.approx(heads)
    assert operator.inflow(0.1, values) == pytest.approx(fresh.inflow(0.1))
    spread = operator.distribution(0.1, values)
    assert {name: each[1] for name, each in spread.inflow.items()} == pytest.approx(
        fresh.inflow(0.1)
    )
    assert spread.probe(places)[0] == pytest.approx(heads)


@pytest.mark.parametrize("group", ["lake", "xmax", "clay"])
def test_a_new_pattern_of_heads_is_refused(loaded, group):
    with pytest.raises(ValueError, match=r"another pattern.*compress again"):
        loaded[0].solve(0.0, {group: PATTERN**2})
