"""The samplers of adapted means and of coarse models, by identities that hold up to rounding."""

from contextlib import closing
from functools import cache

import numpy as np
import pytest
from helpers.oracle import assert_close
from helpers.water import Water, named_box

import lodfenics as lod
from lodfenics.diffusion.equation import DiffusionEquation
from lodfenics.equation.named_points import NamedPoints
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import haar
from lodfenics.hierarchy.public import fine_mesh_of
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.rung import FIRST_STREAM
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.samplers.settings import Settings
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.plan import Averaging, Stage
from lodfenics.sampling.team import form_team
from lodfenics.space.cross import Cross

COUNTS = {"interval": 300, "triangle": 12, "quadrilateral": 18, "tetrahedron": 4, "hexahedron": 8}
POINTS = np.array([[0.31, 0.62, 0.4], [0.8, 0.17, 0.7]])
HEADS = {"dirichlet": {"left": 300.0, "right": 302.0}, "flux": {"top": 0.7}}
EQUATIONS = {
    "heads": HEADS,
    "ends": {"dirichlet": {"left": 300.0}, "flux": {"right": 0.7}},
    "all": HEADS | {"robin": {"bottom": (2.0, 301.0)}, "reaction": {"east": (3.0, 299.0)}},
    "closed": {"closed": True, "flux": {"left": 1.0, "top": -1.0}},
    "default": {},
}


def walled(x):
    return np.where(np.abs(x[0] - 0.4 - 0.2 * x[1]) < 0.13, 1e-2, 1.0 + x[1])


@cache
def hierarchy_of(cell):
    return lod.Hierarchy(named_box(cell, COUNTS[cell]))


def ladder_of(cell, name, *, tensors=False, points=POINTS, memory_limit=None):
    """As `compress` sets it up."""
    hierarchy = hierarchy_of(cell)
    grid = fine_mesh_of(hierarchy)
    dim = grid.kind.dim
    field = lod.fields.LogNormal(walled, 0.7, correlation_length=0.3)
    if tensors:
        field = lod.fields.Anisotropic(np.eye(dim) + 0.4, field)
    team = form_team(grid, None)
    named = NamedPoints.checked(grid, points[:, :dim])
    equation = DiffusionEquation(lod.Diffusion(**EQUATIONS[name]))
    problem = Problem.of(hierarchy, equation, named.groups(grid))
    settings = Settings.checked("exact", "vertex", None, None, memory_limit)
    factory = SamplerFactory(problem, settings, MemoryBudget.of(grid, team.comm, 8))
    return Ladder(team, factory, Draws.on(hierarchy, field, 0, 8, problem.boundary.anchors()))


def stage_of(ladder, *, adapted=True, model=0):
    """With 64 columns at most, and rows beyond them."""
    cases = len(ladder.fine.factory.problem.cases)
    cross = Cross.adapted(4, 6, cases)
    if not adapted:
        levels = ladder.fine.mesh.levels
        half = max(level for level in range(levels.depth) if levels.size(level) <= 64)
        cross = Cross.on(levels, half + 1, 2 * half, cases)
    return Stage(ladder.finest, cross, Averaging(), model=model)


def with_values(statement, value):
    """The same conditions, with `value(name)` as each group's head or flux."""
    return lod.Diffusion(
        **{
            kind: {
                name: (old[0], value(name)) if isinstance(old, tuple) else value(name)
                for name, old in groups.items()
            }
            for kind, groups in statement.items()
        }
    )


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("triangle", {}),
        ("quadrilateral", {"tensors": True}),
        ("tetrahedron", {"tensors": True}),
        ("hexahedron", {}),
    ],
)
def test_a_vector_in_adapted_means_has_the_dense_inverse_and_the_plain_responses(cell, options):
    hierarchy = hierarchy_of(cell)
    with closing(ladder_of(cell, "all", **options)) as ladder:
        stage = stage_of(ladder)
        values = ladder.fine.own.values(3)
        vector = ladder.sampler(stage, None).mean([values]).for_solve
        (means,) = ladder.means(ladder.fine, stage)
    grid, cross, cases = ladder.fine.mesh, stage.cross, ladder.fine.factory.problem.cases
    coefficient = grid.cell_function(values, "coefficient")
    water = Water(hierarchy, lod.Diffusion(**EQUATIONS["all"]))
    plain = water.plain

    labels = grid.cell_function(means.cells(cross.level).astype(float), "labels").x.array
    basis = haar.synthesise(means.haar, np.eye(cross.sizes[-1]))[labels.astype(int)]
    assert_close(basis.T @ (plain.measures[:, None] * basis), np.eye(cross.sizes[-1]), 1e-12)
    project = (plain.coupling @ basis).T

    free = np.setdiff1d(np.arange(len(water.ones)), np.concatenate([*water.held.values()]))
    matrix = (plain.stiffness(coefficient) + sum(m for m, _ in water.exchanges.values())).toarray()
    dense = project[:, free] @ np.linalg.solve(matrix[np.ix_(free, free)], project[:, free].T)
    levels = np.searchsorted(cross.sizes, np.arange(len(dense)), side="right")
    assert_close(cross.matrix(vector).toarray(), dense * (levels + levels[:, None] <= 6), 1e-10)
    stated, _ = water.solve(coefficient, water.load(0.0))
    assert_close(cross.response(vector), project @ stated, 1e-11)

    # Each drive alone: a group with the value 1, or a unit well
    names = [cases.group_of(drive).name for drive in cases.columns[: cases.points.start]]
    assert names[: cases.lifts] == ["left", "right"]
    alone = [Water(hierarchy, with_values(EQUATIONS["all"], lambda k, n=n: k == n)) for n in names]
    none = Water(hierarchy, with_values(EQUATIONS["all"], lambda _: 0.0))
    wells = list(water.at(POINTS[:, : grid.kind.dim]))
    solved = [each.solve(coefficient, water.load(0.0)) for each in alone]
    solved += [none.solve(coefficient, well) for well in wells]
    responses = np.array([solution for solution, _ in solved])
    for found, response in zip(cross.responses(vector), responses, strict=True):
        assert_close(found, project @ response, 1e-9)
    loads = [
        each.fluxes[name] if name in each.fluxes else each.exchanges[name][1]
        for name, each in zip(names[2:], alone[2:], strict=True)
    ]
    inflows = [[inflow[name] for _, inflow in solved] for name in names[:2]]
    readings = np.vstack([inflows, np.array(loads + wells) @ responses.T])
    for row, name in enumerate(names):
        if name in water.exchanges:  # Its output is the whole outflow c (u - v).
            readings[row] = [-inflow[name] for _, inflow in solved]
    assert cross.outputs(vector) == pytest.approx(readings, rel=1e-8)


def assert_model_is_exact(ladder, factor, *, adapted=True):
    exact, model = (stage_of(ladder, adapted=adapted, model=parts) for parts in (0, 64))
    cross = exact.cross
    sample = factor * ladder.splitter().reference
    expected = ladder.sampler(exact, None).mean([sample]).for_solve
    factors = np.full_like(ladder.draws(model, FIRST_STREAM).values(0), factor)
    found = ladder.sampler(model, FIRST_STREAM).mean([factors]).for_solve
    # On so few dofs, basis functions can depend on each other. The ridge of 1e-10 that then keeps
    # the matrix definite turns rounding errors into some 1e-6.
    assert_close(cross.matrix(found).toarray(), cross.matrix(expected).toarray(), 1e-4)
    for part in (cross.responses, cross.outputs, cross.response):
        assert_close(part(found), part(expected), 1e-4)


@pytest.mark.parametrize(
    ("cell", "name", "tensors", "adapted"),
    [
        ("interval", "ends", False, True),
        ("triangle", "heads", False, True),
        ("triangle", "heads", False, False),
        ("triangle", "closed", True, True),
        ("quadrilateral", "default", True, False),
        ("quadrilateral", "closed", False, False),
        ("tetrahedron", "heads", True, True),
        ("hexahedron", "closed", False, True),
    ],
)
def test_a_model_is_exact_for_multiples_of_the_reference(cell, name, tensors, adapted):
    with closing(ladder_of(cell, name, tensors=tensors)) as ladder:
        for factor in (1.0, 0.02, 7.0):
            assert_model_is_exact(ladder, factor, adapted=adapted)


@pytest.mark.parametrize(("cell", "tensors"), [("triangle", True), ("hexahedron", False)])
def test_with_exchanges_a_model_is_exact_for_the_reference_itself(cell, tensors):
    with closing(ladder_of(cell, "all", tensors=tensors)) as ladder:
        assert_model_is_exact(ladder, 1.0)


def test_a_model_bears_points_that_all_but_coincide_or_lie_on_a_given_head():
    points = np.array([[0.31, 0.62], [0.31, 0.62 + 1e-9], [0.0, 0.4]])
    with closing(ladder_of("triangle", "heads", points=points)) as ladder:
        assert_model_is_exact(ladder, 3.0)


def test_a_models_mean_is_that_of_its_samples():
    with closing(ladder_of("triangle", "all")) as ladder:
        stage = stage_of(ladder, model=64)
        sampler = ladder.sampler(stage, FIRST_STREAM)
        samples = [*map(ladder.draws(stage, FIRST_STREAM).values, range(5))]
        expected = np.mean([sampler.mean([each]).for_solve for each in samples], axis=0)
        found = sampler.mean(samples).for_solve
    for part in (stage.cross.responses, stage.cross.outputs, stage.cross.matrix):
        assert_close(part(found), part(expected), 1e-4)  # As in `assert_model_is_exact`
