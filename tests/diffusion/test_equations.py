"""`Diffusion`: Robin conditions, reactions, closed domains and heads at points."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from helpers.oracle import CELLS, assert_close, box, gap, integral, rough
from helpers.water import Water, named_box, named_hierarchy, off

import lodfenics as lod

FIELD = lod.fields.LogNormal(1.0, 0.8, correlation_length=0.25)
EQUATIONS = {
    "river": lod.Diffusion(robin={"creek": (3.0, lambda x: 302 + x[1]), "left": (0.5, 300.0)}),
    "leaky": lod.Diffusion(
        dirichlet={"left": 1.0, "right": lambda x: 2 - x[1]},
        reaction=(lambda x: 20 * (x[1] > 0.5), lambda x: x[0]),
    ),
    "zones": lod.Diffusion(closed=True, flux={"left": 2.0}, reaction={"west": 4, "east": (1, 3.0)}),
    "spring": lod.Diffusion(dirichlet={"spring": 5.0}, flux={"top": lambda x: x[0]}),
    "closed": lod.Diffusion(closed=True, flux={"left": 1.5, "top": lambda x: -x[0]}),
}
SOURCE = lod.Wells([[0.3, 0.62]], [-2.0], background=1.0)  # It balances the closed domain's fluxes.


@pytest.mark.parametrize("method", ["exact", "localized"])
@pytest.mark.parametrize("name", EQUATIONS)
def test_the_mean_and_its_budget_are_those_of_plain_solves(name, method):
    hierarchy = named_hierarchy()
    water = Water(hierarchy, EQUATIONS[name])
    solutions, inflows = water.each(water.samples(FIELD, 6), SOURCE)
    options = {"samples": 6, "equation": EQUATIONS[name]}
    operator = lod.compress(hierarchy, FIELD, level=4, method=method, **options)
    assert off(operator.solve(SOURCE), solutions.mean(axis=0)) < 0.02
    assert off(lod.monte_carlo(hierarchy, FIELD, SOURCE, **options), solutions.mean(axis=0)) < 1e-9
    budget = operator.inflow(SOURCE)
    assert budget == pytest.approx({key: each.mean() for key, each in inflows.items()}, abs=0.01)
    assert sum(budget.values()) == pytest.approx(1.0, abs=1e-12)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("options", [{}, {"memory_limit": 1, "method": "exact"}])
def test_one_tensor_is_solved_exactly_on_every_cell_type(cell, options):
    hierarchy = named_hierarchy(cell, 1 if cell in CELLS[3:] else 2)
    dim = hierarchy.mesh.topology.dim
    tensor = lod.realisation(hierarchy, lod.fields.Anisotropic(np.eye(dim) + 0.4, FIELD))
    equation = lod.Diffusion(
        dirichlet={"left": lambda x: 1 + x[1]} | ({"spring": 3.0} if dim > 1 else {}),
        robin={"creek": (2.0, lambda x: x[2] - 1), "right": (0.3, 4.0)},
        reaction={"east": (rough, 2.0)},
    )
    water = Water(hierarchy, equation)
    expected, inflow = water.solve(tensor, water.load(rough))
    operator = lod.compress(hierarchy, [tensor], level=1, equation=equation, **options)
    assert off(operator.solve(rough), expected) < 1e-9
    assert operator.inflow(rough) == pytest.approx(inflow, rel=1e-8)


def test_a_conductance_is_taken_at_the_facets_midpoints():
    equation = lod.Diffusion(robin={"left": (lambda x: 4 * x[1] * (x[1] > 0.5), 7.0)})
    operator = lod.compress(named_hierarchy(), [1e9], level=1, equation=equation)
    # So good a conductor has one head, and the conductance adds up to 1.5.
    assert operator.solve(3.0).x.array == pytest.approx(9.0, rel=1e-3)


@pytest.mark.parametrize("name", ["river", "leaky", "closed"])
def test_the_papers_objects_have_the_plain_cell_means(name):
    hierarchy = named_hierarchy()
    source = -1.0 if name == "closed" else 2.0
    water = Water(hierarchy, EQUATIONS[name])
    mean = water.each([rough, 3.0], source)[0].mean(axis=0)
    options = {"level": 3, "truncation": 6, "method": "exact", "equation": EQUATIONS[name]}
    operator = lod.compress(hierarchy, [rough, 3.0], **options)
    expected = water.plain.cell_means(mean, 3)
    assert off(operator.apply(source), expected) < 1e-9
    smooth = operator.reconstruct(source)
    assert off(water.plain.cell_means(smooth.x.array, 3), expected) < 1e-9
    assert off(smooth, mean) < 0.1


def test_the_adapted_basis_gives_the_matrix():
    hierarchy = named_hierarchy()
    options = {"method": "exact", "equation": EQUATIONS["river"]}
    basis = lod.AdaptedBasis(hierarchy, rough, 3, **options)
    operator = lod.compress(hierarchy, [rough], level=3, truncation=6, **options)
    assert gap((basis.transform @ basis.inverse @ basis.transform.T).toarray(), operator) < 1e-9


@pytest.mark.parametrize("name", ["river", "closed"])
def test_the_compression_estimate_is_the_dense_truth(name):
    hierarchy = named_hierarchy("quadrilateral", 2)
    homogeneous = replace(EQUATIONS[name], flux=None)
    water = Water(hierarchy, homogeneous)
    options = {"level": 2, "samples": 8, "estimate_errors": True, "method": "exact"}
    operator = lod.compress(hierarchy, FIELD, equation=homogeneous, **options)
    plain = water.plain
    mass = plain.matrix(plain.u * plain.v * ufl.dx).toarray()
    added = sum(matrix for matrix, _ in water.exchanges.values())
    samples = water.samples(FIELD, 8, scramblings=8)
    truth = np.mean(
        [np.linalg.pinv((plain.stiffness(a) + added).toarray(), 1e-11) for a in samples], 0
    )
    if name == "closed":
        centring = np.eye(len(mass)) - np.outer(np.ones(len(mass)), water.ones)
        truth = centring @ truth @ centring.T
    root = np.linalg.cholesky(mass).T
    found = root @ (operator.linear_operator(of="solve") @ np.linalg.inv(root))
    error = gap(found, root @ truth @ root.T)
    assert 0.9 * error < operator.solve_errors.compression < 1.01 * error < 0.04
    assert 0.01 < operator.errors.sampling < 0.3


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("river", 0.01),
        pytest.param("leaky", 0.03, marks=pytest.mark.long),
        pytest.param("closed", 0.04, marks=pytest.mark.long),
    ],
)
def test_multilevel_runs_agree_with_plain_loops(name, tolerance):
    hierarchy = named_hierarchy("quadrilateral", 4)
    equation = EQUATIONS[name]
    operator = lod.compress(hierarchy, FIELD, equation=equation, solve_tolerance=tolerance)
    assert len({term["cells"] for term in operator.info["terms"]}) > 1
    assert operator.solve_errors.total <= tolerance
    assert operator.verify(FIELD, SOURCE).solve_error < tolerance
    water = Water(hierarchy, equation)
    solutions, inflows = water.each(water.samples(FIELD, 100, seed=5), SOURCE)
    noise = np.linalg.norm(solutions.std(axis=0)) / 10
    assert np.linalg.norm(operator.solve(SOURCE).x.array - solutions.mean(axis=0)) < 2.5 * noise
    errors = operator.standard_error(SOURCE, of="inflow")
    for group, mean in operator.inflow(SOURCE).items():
        allowed = 3 * np.hypot(errors[group], inflows[group].std() / 10) + 1e-12
        assert mean == pytest.approx(inflows[group].mean(), abs=allowed)
        assert errors[group] <= 0.5 * inflows[group].std() + 1e-12


def test_a_closed_domain_refuses_an_imbalance_and_names_it():
    hierarchy = named_hierarchy()
    equation = lod.Diffusion(closed=True, flux={"left": 0.25})
    operator = lod.compress(hierarchy, [1.0, rough], level=2, equation=equation, keep=2)
    plain = [lambda f: lod.monte_carlo(hierarchy, [1.0], f, equation=equation)]
    for call in (operator.solve, operator.apply, operator.inflow, operator.distribution, *plain):
        with pytest.raises(ValueError, match=r"add up to -0\.5, an imbalance of 50\.0%"):
            call(-0.75)
    balanced = operator.solve(-0.75, values={"left": 0.75})
    assert integral(balanced, hierarchy.mesh) == pytest.approx(0, abs=1e-13)
    assert_close(balanced.x.array, 3 * operator.solve(-0.25).x.array, 1e-10)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"robin": {"left": (-1.0, 0.0)}}, r"conductance of robin\['left'\].*not negative"),
        ({"robin": {"left": (lambda x: x[1] - 0.5, 0)}}, r"robin\['left'\] is negative at x"),
        ({"robin": {"left": (np.nan, 0)}}, "must be finite"),
        ({"robin": {"left": (1, np.inf)}}, r"head of robin\['left'\] is not finite"),
        ({"robin": {"left": 1.0}}, r"pair \(conductance, head\)"),
        ({"robin": {"river": (1, 0)}}, "no facet group 'river'.*'creek'"),
        ({"robin": {"left": (0, 1)}}, "singular"),
        ({"robin": {"left": (1, 0)}, "dirichlet": {"left": 0}}, "no effect"),
        ({"robin": {"left": (1, 0)}, "closed": True}, "closed contradicts robin"),
        ({"reaction": -2}, "conductance of reaction.*not negative"),
        ({"reaction": lambda x: -x[0]}, "conductance of reaction is negative at x"),
        ({"reaction": {"north": 1}}, "no zone 'north'.*'west'"),
        ({"reaction": np.ones(5)}, "conductance of reaction cannot be read.*32 cells"),
        ({"reaction": FIELD}, "not random"),
        ({"flux": {"spring": 1.0}}, "dimension 0"),
        ({"closed": "yes"}, "True or False"),
    ],
)
def test_a_bad_equation_is_refused_with_its_cause(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        lod.compress(named_hierarchy(), [1.0], level=1, equation=lod.Diffusion(**arguments))


def test_the_short_form_cannot_stand_beside_an_equation():
    with pytest.raises(ValueError, match="give dirichlet and flux to the Diffusion"):
        lod.compress(named_hierarchy(), [1.0], equation=lod.Diffusion(), dirichlet={"left": 0})
    with pytest.raises(TypeError, match=r"must be a lodfenics\.Diffusion"):
        lod.compress(named_hierarchy(), [1.0], equation={"left": 0})


def test_a_head_is_ignored_where_nothing_leaks():
    hierarchy = lod.Hierarchy(named_box("interval"), refinements=3)
    conductances = np.array([0.0, 0.0, 5.0, 0.0])
    heads = np.where(conductances > 0, 8.0, np.nan)
    equation = lod.Diffusion(closed=True, reaction=(conductances, heads))
    operator = lod.compress(hierarchy, [1.0, 2.0], level=2, equation=equation)
    assert operator.solve(0.0).x.array == pytest.approx(8.0)
    assert operator.inflow(-1.0) == pytest.approx({"leakage": 1.0})


def test_a_conductance_too_weak_for_double_precision_is_refused():
    hierarchy = lod.Hierarchy(box("triangle", 4), refinements=2)
    with pytest.raises(ValueError, match=r"contrast of .*conductance"):
        lod.compress(hierarchy, [1.0], equation=lod.Diffusion(closed=True, reaction=1e-16))
