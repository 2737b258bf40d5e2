"""`margin` against the true mean. benchmarks/margins.py has its coverage over many seeds."""

import numpy as np
import pytest
from helpers.oracle import assert_close, rough
from helpers.water import EQUATION, POINTS, Water, named_hierarchy

import lodfenics as lod

FIELD = lod.fields.LogNormal(1e-4, 1.0, correlation_length=0.15)
SOURCE = lod.Wells([[0.625, 0.125]], -2e-4, background=lambda x: 1e-4 * rough(x))


@pytest.fixture(scope="module")
def water():
    return Water(named_hierarchy(refinements=2), EQUATION)


def finite_law(water, count, **options):
    """An operator for weighted samples, their true mean solution, and their mean inflows."""
    samples = water.samples(FIELD, count)
    weights = 1 + np.arange(count) % 3
    law = lod.fields.Ensemble(samples, weights)
    options = {"level": 2, "truncation": 3, "method": "exact", "points": POINTS} | options
    operator = lod.compress(
        water.hierarchy, law, equation=EQUATION, estimate_errors=True, **options
    )
    solutions, inflows = water.each(samples, SOURCE)
    means = {name: np.average(each, weights=weights) for name, each in inflows.items()}
    return operator, np.average(solutions, axis=0, weights=weights), means


@pytest.mark.parametrize("options", [{}, {"method": "localized", "steps": 1, "truncation": 4}])
def test_with_all_samples_as_pilots_the_margin_is_the_error(water, options):
    operator, truth, inflows = finite_law(water, 12, **options)
    errors = np.abs(operator.solve(SOURCE).x.array - truth)
    margins = operator.margin(SOURCE).x.array
    assert (errors <= margins).all()
    assert_close(margins, errors, 1e-4)
    found = operator.inflow(SOURCE)
    misses = {name: abs(found[name] - flow) for name, flow in inflows.items()}
    assert max(misses.values()) > 1e-7
    assert operator.margin(SOURCE, "inflow") == pytest.approx(misses, abs=1e-9)


def test_with_some_samples_as_pilots_the_margin_covers_the_rest(water):
    operator, truth, _ = finite_law(water, 192)
    errors = np.abs(operator.solve(SOURCE).x.array - truth)
    margins = operator.margin(SOURCE).x.array
    assert np.mean(errors <= margins) >= 0.95
    assert np.linalg.norm(margins) < 4 * np.linalg.norm(errors)


def test_the_margin_of_apply_covers_the_mean_anywhere_in_a_cell(water):
    operator, truth, _ = finite_law(water, 12)
    with pytest.warns(lod.LodWarning, match="well"):
        means = operator.apply(SOURCE)
    margin = operator.margin(SOURCE, of="apply")
    errors = np.abs(truth[water.plain.space.dofmap.list] - means.x.array[:, None]).max(axis=1)
    assert (errors <= margin.x.array).all()
    assert margin.x.array.max() < 1.5 * errors.max()
    assert len(np.unique(margin.x.array)) <= operator.matrix.shape[0]


def test_the_margin_covers_the_closed_form_of_a_rod_and_the_standard_error_does_not(tmp_path):
    """With one end closed, a well at a gives E[u] = E[1 / A] min(x, a)."""
    rod = lod.Hierarchy(lod.grid_mesh(np.linspace(0, 1, 5)), refinements=5)
    field = lod.fields.Uniform(0.2, 5, cell_size=1 / 128)
    well = lod.Wells([[0.375]], 1.0)
    options = {"level": 1, "samples": 256, "method": "exact", "estimate_errors": True}
    covered = []
    for seed in range(10):
        operator = lod.compress(rod, field, dirichlet={"xmin": 0}, seed=seed, **options)
        mean = operator.solve(well)
        x = mean.function_space.tabulate_dof_coordinates()[:, 0]
        errors = np.abs(mean.x.array - np.log(25) / 4.8 * np.minimum(x, 0.375))
        interval = (
            operator.solve_errors.quantile * operator.standard_error(well, of="solve").x.array
        )
        covered.append([errors <= operator.margin(well).x.array, errors <= interval])
    by_margin, by_standard_error = np.mean(covered, axis=(0, 2))
    assert by_margin >= 0.9 > by_standard_error


@pytest.mark.parametrize(
    "options",
    [
        {"level": 2, "samples": 16, "estimate_errors": True},
        {"solve_tolerance": 0.3},
    ],
)
def test_margins_survive_a_file_and_a_checkpoint(water, options, tmp_path):
    options = options | {"equation": EQUATION, "checkpoint": tmp_path / "run.npz"}
    first = lod.compress(water.hierarchy, FIELD, output=tmp_path / "op.npz", **options)
    values = {"creek": 290.0}
    expected = lod.probe(first.margin(SOURCE, values=values), POINTS)
    assert (expected > 0).all()
    for other in (lod.load(tmp_path / "op.npz"), lod.compress(water.hierarchy, FIELD, **options)):
        assert_close(lod.probe(other.margin(SOURCE, values=values), POINTS), expected, 1e-7)
        assert other.margin(SOURCE, "inflow") == pytest.approx(first.margin(SOURCE, "inflow"))


def test_one_given_sample_has_only_a_margin_for_rounding(water):
    operator = lod.compress(water.hierarchy, [lambda x: 1 + x[0]], level=2, estimate_errors=True)
    assert operator.margin(1.0).x.array.max() < 1e-6 * operator.solve(1.0).x.array.max()


def test_what_has_no_margin_says_why(water):
    options = {"level": 1, "method": "exact"}
    plain = lod.compress(water.hierarchy, [1.0, 2.0], **options)
    single = lod.compress(water.hierarchy, FIELD, samples=1, estimate_errors=True, **options)
    for ask, cause in (
        (lambda: plain.margin(1.0), "estimate_errors=True"),
        (lambda: single.margin(1.0), "One sample"),
        (lambda: single.margin(1.0, "flux"), "solve"),
        (lambda: single.margin(1.0, "apply", {"boundary": 1}), "takes no values"),
    ):
        with pytest.raises(ValueError, match=cause):
            ask()
