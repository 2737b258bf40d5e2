"""Runs of a random field to a `solve_tolerance`, against plain solves and closed forms."""

import json

import numpy as np
import pytest
from dolfinx import fem
from helpers.oracle import CELLS, Plain, assert_close, box, example, small_hierarchy, warped
from helpers.water import with_ends

import lodfenics as lod
from lodfenics.multilevel.term import Term

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")

LONG = pytest.mark.long
FIELDS = lod.fields
LOG_NORMAL = FIELDS.LogNormal(1e-6, 1.0, correlation_length=0.25)


def line(refinements):
    return lod.Hierarchy(box("interval", 1), refinements=refinements)


def square(refinements):
    return lod.Hierarchy(with_ends(box("quadrilateral", 2)), refinements=refinements - 1)


def meshes(operator):
    return [term["cells"] for term in operator.info["terms"]]


def waves(rng, x):
    """Its draws do not depend on the points."""
    phases = rng.uniform(0, 2 * np.pi, 2)
    return np.exp(np.sin(5 * x[0] + phases[0]) * np.cos(4 * x[1] + phases[1]))


def dense_mean(plain, field, count):
    draws = (lod.realisation(plain.hierarchy, field, i, seed=99) for i in range(count))
    return plain.mean_inverse(draws)


@pytest.mark.parametrize(
    ("field", "mean_resistance"),
    [
        (FIELDS.LogNormal(2.0, 0.7, correlation_length=0.1), np.exp(0.7**2 / 2) / 2),
        pytest.param(
            FIELDS.LogNormal(2.0, 0.7, correlation_length=0.2, covariance="exponential"),
            np.exp(0.7**2 / 2) / 2,
            marks=LONG,
        ),
        (FIELDS.TwoPhase(1.0, 4.0, fraction=0.3, correlation_length=0.1), 0.3 + 0.7 / 4),
        (FIELDS.Uniform(0.5, 10, cell_size=1 / 64), np.log(20) / 9.5),
        (FIELDS.Uniform(0.5, 10, cell_size=1 / 64, sampling="random"), np.log(20) / 9.5),
    ],
)
def test_a_rod_with_one_fixed_end_has_the_mean_resistance(field, mean_resistance):
    """There the flow is known, so E[u]' is E[1 / A] times it, whatever the correlation."""
    hierarchy = lod.Hierarchy(with_ends(box("interval", 1)), refinements=11)
    ends = {"dirichlet": {"left": 300.0}, "flux": {"right": 0.5}}
    operator = lod.compress(hierarchy, field, solve_tolerance=0.01, **ends)
    assert meshes(operator)[0] < meshes(operator)[-1] == 2048
    assert operator.solve_errors.total <= 0.01
    x = np.linspace(0.1, 1, 10)
    found = lod.probe(operator.solve(1.0), x[:, None]) - 300
    assert_close(found, mean_resistance * (1.5 * x - x**2 / 2), 0.01)


@pytest.mark.parametrize(
    "field",
    [
        FIELDS.LogNormal(1e-6, 0.6, correlation_length=0.25),
        pytest.param(FIELDS.KarhunenLoeve(1, 0.6, correlation_length=0.3, terms=12), marks=LONG),
        FIELDS.Anisotropic([[2, 0.5], [0.5, 1]], FIELDS.Uniform(1, 3, cell_size=0.25)),
        pytest.param(FIELDS.Custom(waves), marks=LONG),
    ],
)
def test_the_tolerance_is_met_in_the_operator_norm(field):
    hierarchy = square(4)
    operator = lod.compress(hierarchy, field, solve_tolerance=0.03)
    plain = Plain(hierarchy)
    assert operator.solve_errors.total <= 0.03
    assert plain.solve_error(operator, dense_mean(plain, field, 500)) < 0.03


def test_zones_of_high_contrast_agree_with_plain_loops_over_the_same_samples():
    hierarchy = example("aquifer", 2)
    given = fem.Function(fem.functionspace(hierarchy.mesh, ("DG", 0)))
    given.interpolate(lambda x: 1e-9 * (1 + x[0] / 1e3))
    field = FIELDS.Zones({"clay": given}, FIELDS.LogNormal(1e-4, 0.8, correlation_length=400.0))
    data = {"dirichlet": {"river": lambda x: x[0] / 1e3, "lake": 3}, "flux": {"hills": 1e-7}}
    # A given cut keeps the hierarchy's cells.
    operator = lod.compress(hierarchy, field, solve_tolerance=0.05, truncation=6, **data)
    assert operator.info["weighted_means"]
    assert len(set(meshes(operator))) > 1
    wells = lod.Wells([[1500.0, 600.0]], -1e-4)
    assert operator.verify(field, wells).solve_error < 0.01


@pytest.mark.parametrize("cell", [*CELLS[:3], *(pytest.param(c, marks=LONG) for c in CELLS[3:])])
def test_a_field_without_variance_gives_the_plain_solution(cell):
    hierarchy = small_hierarchy(cell)
    field = FIELDS.LogNormal(3.0, 0.0, correlation_length=0.3)
    operator = lod.compress(hierarchy, field, solve_tolerance=0.05)
    plain = Plain(hierarchy)
    assert_close(operator.solve(1.0).x.array, plain.solve(3.0, plain.load(1.0)), 1e-9)
    assert operator.solve_errors.total < 1e-9


def test_a_mesh_that_does_not_resolve_the_field_is_left_out():
    operator = lod.compress(
        line(10), FIELDS.Uniform(0.1, 10, cell_size=2**-8), solve_tolerance=0.004
    )
    assert meshes(operator)[0] == 256


def test_a_custom_field_is_paired_only_if_its_draws_ignore_the_points():
    paired = FIELDS.Custom(lambda rng, x: np.exp(rng.normal(0, 0.5) * np.sin(3 * x[0])))
    by_point = FIELDS.Custom(lambda rng, x: np.exp(rng.normal(0, 0.5, x.shape[1])))
    one_length = FIELDS.Custom(lambda rng, x: np.exp(rng.normal(0, 0.5, 4096)))
    found = [
        set(meshes(lod.compress(line(12), field, solve_tolerance=0.02)))
        for field in (paired, by_point, one_length)
    ]
    assert len(found[0]) > 1
    assert found[1:] == [{4096}, {4096}]


@pytest.mark.parametrize("with_models", [True, False])
def test_without_refinements_the_fine_blocks_take_fewer_samples(with_models, monkeypatch):
    if not with_models:  # As where none fits in memory
        monkeypatch.setattr("lodfenics.multilevel.design.add_models", lambda *_: None)
    hierarchy = lod.Hierarchy(box("quadrilateral", 32))
    field = FIELDS.LogNormal(1, 0.5, correlation_length=0.5)
    operator = lod.compress(hierarchy, field, solve_tolerance=0.01, level=4, truncation=8)
    first, *_, last = operator.info["terms"]
    assert set(meshes(operator)) == {1024}
    assert (last["model"], last["cut"]) == (0, 8)
    if with_models:
        assert first["model"] > 0
    else:
        assert first["cut"] < 8
    assert first["samples"] > 2 * last["samples"]
    assert operator.verify(field, 1.0).solve_error < 0.01


def test_a_given_method_is_kept_and_agrees():
    field = FIELDS.LogNormal(1, 0.5, correlation_length=0.3)
    free, given = (
        lod.compress(square(5), field, solve_tolerance=0.03, method=method)
        for method in (None, "localized")
    )
    assert (free.info["method"], given.info["method"]) == ("exact", "localized")
    assert given.info["localization"] > 0
    assert_close(given.solve(1.0).x.array, free.solve(1.0).x.array, 0.03)


def test_both_tolerances_hold_together():
    """With one fixed end, the mean operator is that of the coefficient 1 / E[1 / A]."""
    hierarchy = lod.Hierarchy(with_ends(box("interval", 1)), refinements=8)
    options = {"solve_tolerance": 0.05, "tolerance": 0.03, "dirichlet": {"left": 0}}
    operator = lod.compress(hierarchy, LOG_NORMAL, **options)
    assert operator.errors.total <= 0.03
    assert operator.solve_errors.total <= 0.05
    plain = Plain(hierarchy, hierarchy.facet_tags.find(hierarchy.physical_groups["left"].tag))
    truth = plain.mean_inverse([1e-6 * np.exp(-1 / 2)])
    assert plain.operator_error(operator, truth) < 0.03
    assert plain.solve_error(operator, truth) < 0.05


@LONG
def test_the_standard_error_covers_all_terms():
    """Over the seeds, the answers scatter as much as each run says."""
    hierarchy = line(9)
    runs = [lod.compress(hierarchy, LOG_NORMAL, solve_tolerance=0.05, seed=s) for s in range(12)]
    values = [lod.probe(run.solve(1.0), [[0.4]]) for run in runs]
    stated = [lod.probe(run.standard_error(1.0, of="solve"), [[0.4]]) for run in runs]
    # The scatter of 12 values is itself uncertain by a fifth.
    assert 0.5 < np.std(values, ddof=1) / np.sqrt(np.mean(np.square(stated))) < 1.7


class Interrupted(Exception):
    pass


@pytest.fixture
def batches(monkeypatch):
    """Lists the batches that are taken, and interrupts before the one with the number `stop`."""

    class Taken(list):
        stop = None

    taken = Taken()
    take = Term.take

    def counted(term, team, index, **options):
        if len(taken) == taken.stop:
            raise Interrupted
        taken.append((term.step, index))
        take(term, team, index, **options)

    monkeypatch.setattr(Term, "take", counted)
    return taken


def test_an_interrupted_run_ends_as_it_would_have(tmp_path, batches):
    call = {"hierarchy": line(10), "coefficient": LOG_NORMAL, "solve_tolerance": 0.02}
    whole = lod.compress(**call)
    needed = list(batches)
    batches.clear()
    for batches.stop in (5, 21, len(needed) - 2):
        with pytest.raises(Interrupted):
            lod.compress(**call, checkpoint=tmp_path / "c.npz")
    batches.stop = None
    resumed = lod.compress(**call, checkpoint=tmp_path / "c.npz")
    assert batches == needed
    assert_close(resumed.solve(1.0).x.array, whole.solve(1.0).x.array, 1e-10)
    assert resumed.solve_errors.total == pytest.approx(whole.solve_errors.total, rel=1e-8)


def test_a_checkpoint_extends_to_a_tighter_tolerance(tmp_path, batches):
    hierarchy = lod.Hierarchy(with_ends(box("interval", 1)), refinements=10)
    field = FIELDS.LogNormal(1, 0.7, correlation_length=0.1)
    options = {"dirichlet": {"left": 0, "right": 0}, "checkpoint": tmp_path / "c.npz"}
    loose = lod.compress(hierarchy, field, solve_tolerance=0.05, **options)
    tight = lod.compress(hierarchy, field, solve_tolerance=0.004, **options)
    assert len(set(batches)) == len(batches)
    assert tight.cut > loose.cut
    assert tight.info["terms"][0]["stream"] == loose.info["terms"][0]["stream"]
    assert tight.solve_errors.total <= 0.004
    fresh = lod.compress(hierarchy, field, solve_tolerance=0.004, seed=1)
    # The two runs' errors are independent.
    assert_close(tight.solve(1.0).x.array, fresh.solve(1.0).x.array, np.hypot(0.004, 0.004))


def test_a_checkpoint_of_another_field_with_the_same_name_is_refused(tmp_path):
    sigma = [0.5]

    def tilted(rng, x):
        return np.exp(sigma[0] * rng.normal() * x[0])

    call = {"solve_tolerance": 0.05, "checkpoint": tmp_path / "c.npz"}
    lod.compress(line(8), FIELDS.Custom(tilted), **call)
    before = call["checkpoint"].read_bytes()
    sigma[0] = 0.6
    with pytest.raises(ValueError, match="belongs to another run"):
        lod.compress(line(8), FIELDS.Custom(tilted), **call)
    with pytest.raises(ValueError, match="solve_tolerance was given"):
        lod.compress(
            line(8), FIELDS.Custom(tilted), estimate_errors=True, checkpoint=tmp_path / "c.npz"
        )
    assert call["checkpoint"].read_bytes() == before


def test_the_terms_are_printed_drawn_and_stored(tmp_path):
    operator = lod.compress(line(10), LOG_NORMAL, solve_tolerance=0.04, output=tmp_path / "op.npz")
    loaded = lod.load(tmp_path / "op.npz")
    terms = loaded.info["terms"]
    assert terms == json.loads(json.dumps(operator.info["terms"]))
    assert sum(term["samples"] for term in terms) == loaded.info["samples"]
    variance = sum(term["variance"] / term["samples"] for term in terms)
    assert variance == pytest.approx(loaded.solve_errors.sampling**2)
    row = f"0 {terms[0]['cells']:,} {terms[0]['level']} {terms[0]['cut']} {terms[0]['samples']:,}"
    assert f"{row} {terms[0]['variance']:.1e}" in " ".join(str(loaded).split())
    assert loaded.verify(LOG_NORMAL, 1.0).solve_error < 0.04
    bars = lod.plot.terms(loaded, tmp_path / "terms.png").axes[1].patches
    assert [bar.get_width() for bar in bars] == [term["samples"] for term in terms]
    with pytest.raises(ValueError, match="no terms to draw"):
        lod.plot.terms(lod.compress(line(3), [1.0]))


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="at least 4 samples of a random field, not samples=3"):
        lod.compress(line(6), LOG_NORMAL, solve_tolerance=0.1, samples=3)
    with pytest.raises(ValueError, match="is not positive at x ="):
        lod.compress(line(8), FIELDS.Custom(lambda rng, x: x[0] - 0.5), solve_tolerance=0.1)
    with pytest.raises(ZeroDivisionError):
        lod.compress(
            lod.Hierarchy(warped("triangle"), refinements=3),
            FIELDS.Custom(lambda rng, x: 1 / 0),
            solve_tolerance=0.1,
        )
