"""A `solve_tolerance` holds in named wells and for budgets."""

import warnings

import numpy as np
import pytest

import lodfenics as lod

EDGES = np.linspace(0, 1, 5)
SQUARE = lod.Hierarchy(lod.grid_mesh(EDGES, EDGES), refinements=2)
WELL = [[0.25, 0.5]]


def spot(place):
    """A field of two states, which differ only about one vertex, and those states."""

    def state(value):
        return lambda x: np.where(np.abs(x[:2].T - place).max(axis=1) < 1 / 16, value, 1.0)

    states = [state(0.02), state(1.0)]
    return lod.fields.Custom(lambda rng, x: states[rng.integers(2)](x)), states


@pytest.mark.parametrize("equation", [lod.Diffusion(), lod.Diffusion(closed=True)])
def test_the_head_in_a_named_well_meets_the_tolerance(equation):
    field, states = spot(WELL[0])
    source = lod.Wells(WELL, -1.0, background=1.0)
    operator = lod.compress(SQUARE, field, equation=equation, points=WELL, solve_tolerance=0.05)
    truth = lod.probe(lod.monte_carlo(SQUARE, states, source, equation=equation), WELL)
    assert lod.probe(operator.solve(source), WELL) == pytest.approx(truth, rel=0.05)
    assert lod.probe(operator.margin(source), WELL) < 0.055 * abs(truth)


@pytest.mark.parametrize(
    "condition", [{"dirichlet": {"drain": 0}}, {"robin": {"drain": (1e3, 0.0)}}]
)
def test_the_conductance_of_a_small_group_meets_the_tolerance(condition):
    """All stated heads are equal, so only later `values` make water flow."""
    edges = np.linspace(0, 1, 17)
    groups = {"drain": lambda x: (x[0] < 1e-9) & (np.abs(x[1] - 0.5) < 0.07)}
    hierarchy = lod.Hierarchy(lod.grid_mesh(edges, edges), groups=groups)
    dirichlet = {"xmax": 0} | condition.get("dirichlet", {})
    equation = lod.Diffusion(dirichlet=dirichlet, robin=condition.get("robin"))
    field, states = spot([0.0, 0.5])
    operator = lod.compress(hierarchy, field, equation=equation, solve_tolerance=0.02)
    each = (lod.compress(hierarchy, [a], equation=equation, level=1) for a in states)
    truth = np.mean([one.inflow(0.0, {"drain": 1})["drain"] for one in each])
    assert operator.inflow(0.0, {"drain": 1})["drain"] == pytest.approx(truth, rel=0.02)
    assert operator.margin(0.0, "inflow", {"drain": 1})["drain"] < 0.022 * truth


def test_a_cap_that_leaves_a_well_uncertain_is_told():
    with pytest.warns(lod.LodWarning, match="not met .* for the named points and the budgets"):
        lod.compress(SQUARE, spot(WELL[0])[0], points=WELL, solve_tolerance=0.05, samples=64)


def test_groups_that_nothing_connects_do_not_keep_a_run_going():
    active = np.indices((8, 9))[1] != 4
    hierarchy = lod.Hierarchy(lod.grid_mesh(np.arange(10), np.arange(9), active=active))
    field = lod.fields.LogNormal(1, 0.3, correlation_length=3.0)
    options = {"dirichlet": {"xmin": 1, "xmax": 0}, "solve_tolerance": 0.1, "samples": 2**14}
    with warnings.catch_warnings(action="error"):
        operator = lod.compress(hierarchy, field, **options)
    assert operator.info["samples"] < 2**14
