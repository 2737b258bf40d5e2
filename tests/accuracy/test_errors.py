"""Quick, seeded versions of the studies in benchmarks/accuracy.py."""

import numpy as np
import pytest
from helpers.oracle import Plain, box, example, rough

import lodfenics as lod
from lodfenics.support import memory

UNIFORM = lod.fields.Uniform(0.5, 10, cell_size=1 / 8)
LOG_NORMAL = lod.fields.LogNormal(1e-6, 1.0, correlation_length=0.2)


def true_error(operator, samples):
    plain = Plain(operator.hierarchy)
    return plain.operator_error(operator, plain.mean_inverse(samples))


@pytest.mark.parametrize("field", [UNIFORM, LOG_NORMAL])
@pytest.mark.parametrize(
    ("build", "level", "truncation"),
    [
        (lambda: lod.Hierarchy(box("interval", 1), refinements=7), 5, "standard"),
        (lambda: example("plate", 1), 3, "relaxed"),
        (lambda: lod.Hierarchy(box("hexahedron", 1), refinements=3), 2, "relaxed"),
    ],
)
def test_the_compression_estimate_is_within_a_factor_of_the_truth(field, build, level, truncation):
    hierarchy = build()
    options = {"level": level, "truncation": truncation, "samples": 24, "estimate_errors": True}
    operator = lod.compress(hierarchy, field, **options)
    samples = [lod.realisation(hierarchy, field, index, scramblings=8) for index in range(24)]
    assert 1 / 1.5 < operator.errors.compression / true_error(operator, samples) < 1.5


def test_with_every_sample_a_pilot_the_estimate_is_the_truth():
    operator = lod.compress(example("plate", 1), [rough, 2.0], level=3, estimate_errors=True)
    # The estimate ends after a few Lanczos steps, once it has two digits.
    assert operator.errors.compression == pytest.approx(
        true_error(operator, [rough, 2.0]), rel=0.03
    )


@pytest.mark.parametrize("sampling", ["sobol", pytest.param("random", marks=pytest.mark.long)])
def test_the_interval_covers_the_true_mean(sampling):
    # The coefficient is one uniform number a, so that E[u] = E[1 / a] times the solution for 1.
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=3)
    field = lod.fields.Uniform(1, 3, cell_size=1.0, sampling=sampling)
    options = {"level": 1, "method": "exact"}
    unit = lod.compress(hierarchy, [1.0], **options)
    truth, covered, squares = np.log(3) / 2 * unit.apply(1).x.array[0], 0, []
    for seed in range(50):
        operator = lod.compress(
            hierarchy, field, samples=32, seed=seed, estimate_errors=True, **options
        )
        miss, error = operator.apply(1).x.array[0] - truth, operator.standard_error(1).x.array[0]
        covered += abs(miss) <= operator.errors.quantile * error
        squares.append([miss**2, error**2])
        assert operator.errors.sampling == pytest.approx(error / (truth + miss), rel=1e-6)
    assert covered >= 44  # Of 50, a true 95% interval covers fewer once in 85 times.
    assert 0.7 < np.sqrt(np.divide(*np.mean(squares, axis=0))) < 1.4


def test_a_tolerance_is_met_by_a_choice_of_level_cut_and_samples():
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=8)
    field = lod.fields.Uniform(1, 3, cell_size=1.0, sampling="random")
    loose, tight = (
        lod.compress(hierarchy, field, tolerance=t, method="exact") for t in (0.2, 0.04)
    )
    assert loose.level < tight.level < hierarchy.depth
    assert loose.info["samples"] < tight.info["samples"]
    for operator, tolerance in ((loose, 0.2), (tight, 0.04)):
        assert operator.errors.total <= tolerance
        assert tolerance / 5 < true_error(operator, [2 / np.log(3)]) < tolerance


def test_a_tolerance_keeps_a_given_level_and_says_when_the_cap_ends_it():
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=9)
    with pytest.warns(lod.LodWarning, match="not met with 40 samples"):
        operator = lod.compress(hierarchy, LOG_NORMAL, tolerance=0.02, samples=40, level=8)
    assert (operator.level, operator.info["samples"]) == (8, 40)


def test_a_tolerance_beyond_the_mesh_is_refused_with_the_refinements_that_meet_it():
    def attempt(refinements):
        hierarchy = lod.Hierarchy(box("interval", 1), refinements=refinements)
        return lod.compress(hierarchy, [rough], tolerance=0.005)

    with pytest.raises(ValueError, match=r"out of reach.*refinements=\d+") as refusal:
        attempt(4)
    assert (
        attempt(int(str(refusal.value).split("refinements=")[1].rstrip("."))).errors.total < 0.005
    )


def test_a_tolerance_beyond_the_memory_is_refused_with_the_size(monkeypatch):
    hierarchy = lod.Hierarchy(box("quadrilateral", 1), refinements=8)
    monkeypatch.setattr(memory, "capacity", lambda: 5e8)
    with pytest.raises(ValueError, match=r"out of reach of the free memory.*GB.*tolerance of"):
        lod.compress(hierarchy, [1.0], tolerance=0.017, method="exact", truncation=14)


def test_without_estimates_or_with_weights_there_is_no_standard_error():
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=3)
    plain = lod.compress(hierarchy, UNIFORM)
    weighted = lod.compress(
        hierarchy, lod.fields.Ensemble([1.0, 2.0], [1, 3]), estimate_errors=True
    )
    assert plain.errors is None
    assert weighted.errors.sampling is None
    assert weighted.errors.total == weighted.errors.compression
    for operator in (plain, weighted):
        with pytest.raises(ValueError, match="no estimate of its sampling error"):
            operator.standard_error(1)
