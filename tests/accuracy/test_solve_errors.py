"""The estimates for `solve`: quick, seeded versions of benchmarks/solve_accuracy.py."""

import numpy as np
import pytest
from helpers.oracle import Plain, assert_close, box, example, rough
from helpers.water import with_ends

import lodfenics as lod
from lodfenics.sampling.draws import Draws

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")

UNIFORM = lod.fields.Uniform(0.5, 10, cell_size=1 / 8)
LOG_NORMAL = lod.fields.LogNormal(1e-6, 1.0, correlation_length=0.2)


def square(refinements):
    return lod.Hierarchy(box("quadrilateral", 1), refinements=refinements)


def rain(x):
    """Beside the wall of clay."""
    return 1e-6 * (x[0] < 0.45)


def wavy(x):
    return 2 + np.sin(7 * x[1])


TWO_MEMBERS = lod.fields.Ensemble([rough, wavy], [1, 2])


def true_error(operator, samples):
    plain = Plain(operator.hierarchy)
    return plain.solve_error(operator, plain.mean_inverse(samples))


@pytest.mark.parametrize("field", [UNIFORM, LOG_NORMAL])
@pytest.mark.parametrize(
    ("build", "level", "cut"),
    [
        (lambda: square(4), 3, 4),
        (lambda: lod.Hierarchy(box("hexahedron", 1), refinements=3), 2, 3),
    ],
)
def test_the_compression_estimate_is_within_a_factor_of_the_truth(field, build, level, cut):
    hierarchy = build()
    options = {"level": level, "truncation": cut, "method": "exact", "estimate_errors": True}
    operator = lod.compress(hierarchy, field, samples=136, **options)  # Too many to measure whole.
    draws = Draws.on(hierarchy, field, 0, 8)
    samples = (draws.mesh.cell_function(draws.values(index), "a") for index in range(136))
    # The pilots are noisy: docs/accuracy.md has ratios from 0.73 to 2.19.
    assert 0.7 < operator.solve_errors.compression / true_error(operator, samples) < 2


@pytest.mark.parametrize("copies", [1, 7])
def test_in_a_small_run_the_estimate_is_the_truth(copies):
    samples = [rough, 2.0, lambda x: 1 + x[1]] * copies
    operator = lod.compress(
        example("plate", 1), samples, level=3, method="exact", estimate_errors=True
    )
    truth = true_error(operator, samples)
    # The estimate ends after a few Lanczos steps, once it has two digits.
    assert operator.solve_errors.compression == pytest.approx(truth, rel=0.03)
    assert f"solve: compression {operator.solve_errors.compression:.2g}" in str(operator)


def test_samples_that_no_pilot_resembles_still_count():
    samples = [rough if index % 2 else 2.0 for index in range(160)]  # Every tenth is a pilot.
    operator = lod.compress(square(3), samples, level=2, method="exact", estimate_errors=True)
    assert operator.solve_errors.compression > true_error(operator, samples[:2]) / 2


@pytest.mark.parametrize("base", [1.0, lambda x: np.where(abs(x[0] - 0.6) < 0.1, 1e-3, 1.0)])
def test_the_standard_error_is_that_of_the_plain_solutions(base):
    hierarchy = lod.Hierarchy(with_ends(box("quadrilateral", 4)), refinements=3)
    members = [lod.realisation(hierarchy, LOG_NORMAL, index) for index in range(8)]
    for member in members:
        member.x.array[:] *= lod.realisation(hierarchy, [base]).x.array
    heads = {"left": 301.0, "right": 300.0}
    options = {"level": 4, "method": "exact", "dirichlet": heads, "estimate_errors": True}
    found = lod.compress(hierarchy, members, **options).standard_error(rain, of="solve").x.array
    each = [lod.monte_carlo(hierarchy, [a], rain, dirichlet=heads).x.array for a in members]
    expected = np.std(each, axis=0, ddof=1) / np.sqrt(8)
    # Each sample's deviation from the mean is compressed, and so loses its finest scales.
    assert np.linalg.norm(found - expected) < 0.08 * np.linalg.norm(expected)


def test_a_tolerance_is_met_by_a_choice_of_cut_and_samples():
    hierarchy = square(4)
    field = lod.fields.LogNormal(1, 0.5, correlation_length=0.2)
    plain = Plain(hierarchy)
    truth = plain.mean_inverse(lod.realisation(hierarchy, field, i, seed=9) for i in range(600))
    loose, tight = (lod.compress(hierarchy, field, solve_tolerance=t) for t in (0.2, 0.04))
    assert loose.cut <= tight.cut
    for operator, tolerance in ((loose, 0.2), (tight, 0.04)):
        assert operator.info["method"] == "exact"
        assert operator.solve_errors.total <= tolerance
        assert plain.solve_error(operator, truth) < tolerance


def test_a_tolerance_raises_the_cut_and_keeps_what_is_given():
    hierarchy = square(5)
    # The greatest cut on this mesh has a true error of 8e-4, and may take only part of a tolerance.
    loose, tight = (lod.compress(hierarchy, TWO_MEMBERS, solve_tolerance=t) for t in (0.02, 1.5e-3))
    assert loose.cut < tight.cut
    assert true_error(tight, [rough, wavy, wavy]) < 1.5e-3
    assert tight.verify(TWO_MEMBERS, 1.0).solve_error < 5e-4
    given = {"level": 4, "truncation": "relaxed", "method": "localized"}
    operator = lod.compress(hierarchy, TWO_MEMBERS, solve_tolerance=0.02, **given)
    assert (operator.level, operator.cut, operator.info["method"]) == (4, 6, "localized")
    both = lod.compress(hierarchy, TWO_MEMBERS, solve_tolerance=0.02, tolerance=0.2)
    assert both.errors.total < 0.2
    assert both.solve_errors.total < 0.02


@pytest.mark.long
def test_a_tolerance_beyond_the_mesh_is_met_on_the_advised_one():
    with pytest.raises(ValueError, match=r"out of reach.*refinements=6"):
        lod.compress(square(5), TWO_MEMBERS, solve_tolerance=5e-4)
    operator = lod.compress(square(6), TWO_MEMBERS, solve_tolerance=5e-4)
    assert operator.solve_errors.total <= 5e-4
    assert operator.verify(TWO_MEMBERS, 1.0).solve_error < 5e-4


def test_an_explicit_relaxed_truncation_is_kept_under_a_tolerance():
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=8)
    free, kept = (
        lod.compress(hierarchy, [rough], tolerance=0.05, truncation=rule)
        for rule in (None, "relaxed")
    )
    assert kept.cut == kept.level + int(np.ceil(np.log2(kept.level))) > free.cut


def test_a_tolerance_out_of_reach_is_refused_or_missed_aloud():
    with pytest.raises(ValueError, match=r"solve_tolerance=0\.004 is out of reach.*refinements="):
        lod.compress(square(3), LOG_NORMAL, solve_tolerance=0.004)
    with pytest.warns(lod.LodWarning, match=r"solve_tolerance=0\.05 is not met with 40 samples"):
        lod.compress(square(4), LOG_NORMAL, solve_tolerance=0.05, samples=40)
    with pytest.raises(ValueError, match="solve_tolerance is relative"):
        lod.compress(square(3), LOG_NORMAL, solve_tolerance=2)


def test_a_run_to_a_tolerance_goes_on_past_its_cap(tmp_path):
    call = {"hierarchy": square(4), "coefficient": LOG_NORMAL, "solve_tolerance": 0.05}
    with pytest.warns(lod.LodWarning, match="not met"):
        capped = lod.compress(**call, samples=20, checkpoint=tmp_path / "c")
    resumed = lod.compress(**call, checkpoint=tmp_path / "c")
    assert max(term["samples"] for term in capped.info["terms"]) == 20
    assert resumed.solve_errors.total <= 0.05
    fresh = lod.compress(**call)  # It may choose other terms, and 0.07² is 0.05² + 0.05².
    assert_close(resumed.solve(1.0).x.array, fresh.solve(1.0).x.array, 0.07)
