"""Budgets where they are small differences of large numbers, and where fixed heads meet."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import lodfenics as lod
from lodfenics.equation.boundary import Boundary

pytestmark = pytest.mark.filterwarnings("error:.*(ounding|budget|inflow of|fixed heads)")

SAND = 3e-3
SEAL = 2e-15
SIDES = ("xmin", "xmax", "ymin", "ymax")


def box(dim=2, refinements=2, **options):
    grid = lod.grid_mesh(*[np.linspace(0, 1, 5)] * dim, **options)
    return lod.Hierarchy(grid, refinements=refinements)


def sealed(factor=1.0):
    """The second quarter is a seal. With the heads 1 and 0, its flow is 4 * factor * SEAL."""
    return lambda x: np.where(np.abs(x[0] - 0.375) < 0.125, factor * SEAL, SAND)


HELD = {
    "heads": lod.Diffusion(dirichlet={"xmin": 3e7 + 1, "xmax": 3e7}),
    "stiff": lod.Diffusion(robin={"xmin": (1e12, 251.0), "xmax": (1e9, 250.0)}),
    "mixed": lod.Diffusion(robin={"xmin": (0.1, lambda x: 2 * x[1])}, dirichlet={"xmax": 0.0}),
}


@pytest.mark.parametrize("name", HELD)
@pytest.mark.parametrize(("dim", "method"), [(2, "localized"), (2, "exact"), (3, "exact")])
def test_the_flow_through_a_seal_has_all_its_digits(name, dim, method, tmp_path):
    options = {"level": 2, "method": method, "equation": HELD[name], "keep": 2}
    operator = lod.compress(box(dim, 4 - dim), [sealed(), sealed(5)], **options)
    operator.save(tmp_path / "sealed.npz")
    for each in (operator, lod.load(tmp_path / "sealed.npz")):
        expected = {"xmin": 12 * SEAL, "xmax": -12 * SEAL}
        assert each.inflow(0.0) == pytest.approx(expected, rel=1e-8, abs=0)
        assert each.distribution(0.0).inflow["xmax"] / SEAL == pytest.approx([-4, -20], rel=1e-8)


def test_a_seal_keeps_its_digits_beside_a_large_flow_and_a_well():
    equation = lod.Diffusion(
        dirichlet={"xmax": 5.0, "xmin": 0.0}, flux={"ymax": lambda x: 1e-3 * (x[0] > 0.5)}
    )
    well = lod.Wells([[0.75, 0.5]], -1e-3)
    operator = lod.compress(box(), [sealed()], level=2, equation=equation)
    # For the sand's mean head beside it, the seal is a closed end.
    head = 5 + 1e-3 / SAND * (0.5**2 / 2 - 0.25)
    assert operator.inflow(well)["xmin"] == pytest.approx(-4 * SEAL * head, rel=1e-8, abs=0)


def test_stiff_groups_with_one_head_add_nothing_to_each_other():
    row, column = np.indices((4, 4))
    zones = {
        "north": (column == 0) & (row > 1),
        "south": (column == 0) & (row < 2),
        "sea": column == 3,
    }
    reaction = {"north": (1e13, 7.3), "south": (1e13, 7.3), "sea": (1e13, 0.1)}
    equation = lod.Diffusion(closed=True, reaction=reaction)
    operator = lod.compress(box(zones=zones), [1e-7, 3e-7], level=2, equation=equation, keep=2)
    assert operator.inflow(0.0)["north"] == pytest.approx(7.2 * 2e-7, rel=1e-8, abs=0)
    assert operator.distribution(0.0).inflow["south"] / 7.2e-7 == pytest.approx([1, 3], rel=1e-8)


@pytest.mark.parametrize("name", ["heads", pytest.param("stiff", marks=pytest.mark.long)])
def test_a_tolerance_holds_for_the_flow_through_a_seal(name):
    def seal(rng, x):
        return sealed(rng.uniform(1, 9))(x)

    options = {"equation": HELD[name], "solve_tolerance": 0.02}
    operator = lod.compress(box(), lod.fields.Custom(seal), **options)
    flow = operator.inflow(0.0)["xmin"]
    assert flow == pytest.approx(20 * SEAL, rel=0.02, abs=0)
    assert 0 < operator.standard_error(0.0, of="inflow")["xmin"] < 0.01 * flow


def test_sand_that_hangs_on_a_weak_conductance_is_named_as_the_cause():
    equation = lod.Diffusion(robin={"xmin": (SEAL, 1.0)}, dirichlet={"xmax": 0.0})
    operator = lod.compress(box(), [sealed(), sealed(2)], level=2, equation=equation, keep=2)
    for ask in (operator.inflow, operator.distribution):
        with pytest.warns(lod.LodWarning, match="Rounding changes the heads and the budget"):
            ask(0.0)


def test_stiff_groups_whose_heads_vary_where_they_touch_give_a_warning():
    equation = lod.Diffusion(robin=dict.fromkeys(SIDES, (1e13, lambda x: x[0])))
    with pytest.warns(lod.LodWarning) as caught:
        lod.compress(box(), [1e-6], level=1, equation=equation).inflow(0.0)
    assert any("conductances are so large" in str(each.message) for each in caught)


def test_a_rough_solver_gives_a_warning():
    options = {
        "method": "exact",
        "memory_limit": 1,
        "petsc_options": {"ksp_rtol": 1e-3, "pc_type": "jacobi"},
    }
    equation = lod.Diffusion(dirichlet={"xmin": 1, "xmax": 0})
    field = [sealed()]
    operator = lod.compress(box(refinements=4), field, level=2, equation=equation, **options)
    with pytest.warns(lod.LodWarning, match="precision of the iterative solver"):
        operator.inflow(0.0)


def test_a_budget_that_is_zero_by_symmetry_gives_no_warning():
    operator = lod.compress(box(), [2.0], dirichlet=dict.fromkeys(SIDES[:2], lambda x: x[1]))
    assert operator.inflow(0.0) == pytest.approx({"xmin": 0, "xmax": 0}, abs=1e-12)


@pytest.mark.parametrize("name", ["heads", "stiff"])
def test_an_operator_without_the_neighbours_side_warns_only_at_a_high_contrast(name, monkeypatch):
    implying = Boundary.implying
    monkeypatch.setattr(
        Boundary,
        "implying",
        lambda *args, **more: replace(implying(*args, **more), by_neighbours=False),
    )
    mild = lod.compress(box(), [1e3], level=1, equation=HELD[name])
    assert mild.inflow(0.0)["xmin"] == pytest.approx(1e3, rel=1e-5)
    with pytest.warns(lod.LodWarning, match=r"goes back to lodfenics 0\.2"):
        lod.compress(box(), [sealed()], level=1, equation=HELD[name]).inflow(0.0)


@pytest.mark.parametrize("dim", [2, 3])
def test_fixed_heads_that_meet_warn_only_if_water_passes_there(dim, tmp_path):
    def built(sides):
        heads = dict.fromkeys(sides, lambda x: 40 - 3 * x[0])
        return lod.compress(box(dim, 1), [2.0, 2.0], level=1, dirichlet=heads, keep=2)

    assert built(SIDES[::-1]).inflow(0.0)["xmin"] == pytest.approx(6)
    built(SIDES).save(tmp_path / "met.npz")
    operator = lod.load(tmp_path / "met.npz")
    for ask in (operator.inflow, operator.distribution):
        with pytest.warns(lod.LodWarning, match="of 'xmin' and 'xmax' meet"):
            ask(0.0)


def test_robin_groups_that_meet_warn_only_if_they_fix_the_head():
    def budget(conductance):
        equation = lod.Diffusion(robin=dict.fromkeys(SIDES, (conductance, lambda x: 1 - x[0])))
        return lod.compress(box(), [1.0], level=1, equation=equation).inflow(0.0)

    budget(2.0)
    with pytest.warns(lod.LodWarning, match="of 'xmin' and 'xmax'.* meet"):
        assert 0.97 < budget(1e6)["xmin"] < 0.99


def test_a_source_and_a_named_well_count_for_the_shared_vertices():
    points = [[0.1, 0.1], [0.8, 0.8]]
    options = {"dirichlet": {"xmin": 0, "ymin": 0}, "points": points, "keep": 2}
    operator = lod.compress(box(refinements=3), [1.0, 2.0], level=2, **options)
    for ask in (operator.inflow, operator.distribution):
        with pytest.warns(lod.LodWarning, match="of 'xmin' meet"):
            ask(lod.Wells(points[:1], 1.0))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            ask(lod.Wells(points[1:], 1.0))


def test_a_group_that_keeps_no_vertex_says_so():
    hierarchy = lod.Hierarchy(
        lod.grid_mesh(range(5), range(3)), groups={"gate": lambda x: (x[0] == 0) & (x[1] <= 1)}
    )
    operator = lod.compress(hierarchy, [1.0], dirichlet={"gate": 1, "xmin": 1, "xmax": 0})
    with pytest.warns(lod.LodWarning, match="inflow of 'gate' is given as 0"):
        operator.inflow(0.0)
