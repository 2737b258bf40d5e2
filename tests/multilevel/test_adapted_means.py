"""`solve_tolerance` with adapted means and coarse models, as a user sees it."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from helpers.oracle import assert_close, gap, on_cells, rough
from helpers.water import Water, named_box
from scipy import linalg

import lodfenics as lod

pytestmark = pytest.mark.filterwarnings("ignore:The coefficient varies by a factor")

ENDS = lod.Diffusion(dirichlet={"left": 300.0, "right": 302.0})
RIVER = lod.Diffusion(
    dirichlet={"left": 300.0},
    flux={"bottom": 0.3},
    robin={"top": (2.0, 302.0)},
    reaction={"east": (0.5, 301.0)},
)
POINTS = np.array([[0.3, 0.8], [0.7, 0.2]])
WELLS = lod.Wells(POINTS, [-1.0, 0.5])
TOLERANCE = 0.05


def walled(x):
    """A tight wall that no cell of the hierarchy follows."""
    return np.where(np.abs(x[1] - 0.35 - 0.3 * x[0]) < 0.07, 1e-3, 1.0)


FIELD = lod.fields.LogNormal(walled, 0.6, correlation_length=0.5)


def waves(rng, x):
    """Its common factor takes many samples, but no fine cross."""
    angles = rng.normal(0, 2, (4, 3)) @ x + rng.uniform(0, 7, (4, 1))
    return np.exp(0.3 * np.cos(angles).sum(axis=0) + rng.normal(0, 0.7))


def members(function, count=24):
    """So many samples of a function of (rng, x)."""
    return [lambda x, seed=seed: function(np.random.default_rng(seed), x) for seed in range(count)]


def any_of(samples):
    """A random field whose expectation is known exactly: the mean of these."""
    return lod.fields.Custom(lambda rng, x: samples[rng.integers(len(samples))](x))


MEMBERS = members(lambda rng, x: walled(x) * waves(rng, x))


@cache
def square(count=16, refinements=0):
    return lod.Hierarchy(named_box("quadrilateral", count), refinements=refinements)


def compress(hierarchy, field, solve_tolerance=TOLERANCE, *, adapted=True, model=True, **options):
    """On so small a mesh, the planner needs a push toward both."""
    with (
        mock.patch("lodfenics.multilevel.design._TERM_COST", 0),
        mock.patch("lodfenics.multilevel.costs.of_model_pair", lambda *_: 40.0),
        mock.patch.dict("lodfenics.multilevel.coarse_model.MODELS", {64: 256}, clear=True),
        mock.patch("lodfenics.multilevel.costs.of_model", lambda *_: 0.0),
        mock.patch("lodfenics.multilevel.forecast._ADAPTED", 0.01),
    ):
        operator = lod.compress(hierarchy, field, solve_tolerance=solve_tolerance, **options)
    assert operator.info["adapted_means"] == adapted
    assert any(term["model"] for term in operator.info["terms"]) == model
    return operator


class Truth:
    """The mean of dense inverses, and its own standard error if the samples are only some."""

    def __init__(self, hierarchy, equation, samples, weights=None, *, are_all=True):
        self.water = water = Water(hierarchy, equation)
        plain = water.plain
        self.root = linalg.cholesky(plain.matrix(plain.u * plain.v * ufl.dx).toarray())
        held = np.concatenate([[], *water.held.values()])
        free = np.setdiff1d(np.arange(len(self.root)), [0] if water.closed else held)
        added = sum(matrix for matrix, _ in water.exchanges.values())
        weights = np.ones(len(samples)) if weights is None else np.asarray(weights)
        sums = np.zeros((8, len(free), len(free)))
        for index, (sample, weight) in enumerate(zip(samples, weights, strict=True)):
            matrix = (plain.stiffness(sample) + added)[free][:, free].toarray()
            sums[index % 8] += weight / weights.sum() * linalg.inv(matrix, assume_a="pos")
        self._embedding = np.eye(len(self.root))[:, free]
        if water.closed:
            self._embedding -= water.ones[free] / water.ones.sum()
        self.inverse = self._embedding @ sums.sum(axis=0) @ self._embedding.T
        self.mean = self.root @ self.inverse @ self.root.T
        self.noise = 0.0
        if not are_all:
            frame = self.root @ self._embedding
            gaps = [gap(8 * frame @ each @ frame.T, self.mean) for each in sums]
            self.noise = np.sqrt(np.sum(np.square(gaps)) / (8 * 7))

    def assert_met(self, operator, tolerance=TOLERANCE):
        found = self.root @ (operator.linear_operator(of="solve") @ linalg.inv(self.root))
        assert_close(found, found.T, 1e-8)
        assert operator.solve_errors.total <= tolerance
        assert gap(found, self.mean) <= np.hypot(tolerance, 2 * self.noise)


def drawn(hierarchy, field, count=128):
    """With another seed than the runs have."""
    return [lod.realisation(hierarchy, field, i, seed=77, scramblings=8) for i in range(count)]


def answers(operator):
    kinds = [operator.solve(WELLS), operator.solve(rough), operator.apply(rough)]
    kinds += [operator.standard_error(rough, of=kind) for kind in ("solve", "apply")]
    flows = [operator.inflow(WELLS), operator.standard_error(WELLS, of="inflow")]
    return [*(each.x.array.copy() for each in kinds), *(np.array([*f.values()]) for f in flows)]


def assert_same(first, second):
    counts = [[(t["model"], t["samples"]) for t in o.info["terms"]] for o in (first, second)]
    assert counts[0] == counts[1]
    assert_close(first.matrix.toarray(), second.matrix.toarray(), 1e-9)
    for found, expected in zip(answers(first), answers(second), strict=True):
        assert_close(found, expected, 1e-7)


# The operator norm


def test_an_aquitard_gets_adapted_means_and_a_coarse_model_unasked():
    hierarchy = lod.Hierarchy(named_box("hexahedron", 8))
    samples = members(lambda rng, x: np.where(abs(x[2] - 0.44) < 0.07, 1e-3, 1) * waves(rng, x), 16)
    operator = lod.compress(hierarchy, any_of(samples), solve_tolerance=TOLERANCE, equation=ENDS)
    assert operator.info["adapted_means"]
    assert operator.info["terms"][0]["model"] > 0
    Truth(hierarchy, ENDS, samples).assert_met(operator)


def with_inclusions(rng, x):
    inside = np.linalg.norm(x[:2, None] - rng.uniform(0, 1, (2, 3, 1)), axis=0).min(axis=0) < 0.2
    return walled(x) * np.where(inside, 3.0, 1.0) * rng.lognormal(0, 0.7)


def by_its_mean(rng, x):
    """Its value at a point depends on the other points."""
    values = waves(rng, x)
    return walled(x) * values / values.mean() ** 0.3


KNOWN = {
    "closed": (lod.Diffusion(closed=True), MEMBERS),
    "inclusions": (ENDS, members(with_inclusions)),
    "not pointwise": (ENDS, members(by_its_mean)),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_custom_field_meets_the_tolerance(name):
    equation, samples = KNOWN[name]
    operator = compress(square(), any_of(samples), equation=equation)
    Truth(square(), equation, samples).assert_met(operator)


FIELDS = {
    "log-normal": FIELD,
    "tensors": lod.fields.Anisotropic([[1.4, 0.4], [0.4, 0.7]], FIELD),
    "two phases": lod.fields.TwoPhase(1.0, 6.0, fraction=0.4, correlation_length=1.0),
    "zones": lod.fields.Zones({"west": FIELD, "east": 0.1}),
    "measured": replace(FIELD, measurements=(POINTS, [3.0, 0.4])),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name != "tensors")) for name in FIELDS]
)
def test_a_built_in_field_meets_the_tolerance(name):
    operator = compress(square(), FIELDS[name], 0.03, equation=ENDS)
    Truth(square(), ENDS, drawn(square(), FIELDS[name]), are_all=False).assert_met(operator, 0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "localized"},
        *(pytest.param(each, marks=pytest.mark.long) for each in ({"level": 3}, {"truncation": 6})),
    ],
)
def test_the_papers_options_keep_the_hierarchys_means_but_allow_a_model(options):
    samples = members(waves)
    operator = compress(square(), any_of(samples), adapted=False, equation=ENDS, **options)
    Truth(square(), ENDS, samples).assert_met(operator)


def test_a_refined_hierarchy_meets_the_tolerance():
    hierarchy = square(4, 2)
    operator = compress(hierarchy, any_of(MEMBERS), equation=ENDS)
    Truth(hierarchy, ENDS, MEMBERS).assert_met(operator)


def test_an_interval_meets_the_tolerance():
    hierarchy = lod.Hierarchy(named_box("interval", 300))
    samples = members(lambda rng, x: np.where(abs(x[0] - 0.4) < 0.03, 1e-3, 1) * waves(rng, x))
    operator = compress(hierarchy, any_of(samples), equation=ENDS)
    Truth(hierarchy, ENDS, samples).assert_met(operator)


def test_a_mesh_in_two_parts_meets_the_tolerance():
    edges = np.linspace(0, 1, 19)
    active = np.tile(np.arange(18)[:, None] != 12, 18)
    hierarchy = lod.Hierarchy(lod.grid_mesh(edges, edges, active=active, comm=MPI.COMM_SELF))
    operator = compress(hierarchy, any_of(MEMBERS), dirichlet={"xmin": 300.0, "xmax": 302.0})
    Truth(hierarchy, ENDS, MEMBERS).assert_met(operator)  # It finds the sides by their places.


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 25) ** 2])
def test_an_ensemble_has_its_mean_and_its_budget(weights):
    field = lod.fields.Ensemble(MEMBERS, weights)
    # Without weights they count as a few of many, whose mean they cannot give so closely.
    with pytest.warns(lod.LodWarning, match="not met") if weights is None else nullcontext():
        operator = compress(square(), field, model=False, equation=RIVER, points=POINTS)
    truth = Truth(square(), RIVER, MEMBERS, weights)
    found = truth.root @ (operator.linear_operator(of="solve") @ linalg.inv(truth.root))
    assert gap(found, truth.mean) <= TOLERANCE
    # The drives' readings are kept whole, so only rounding is left of their errors.
    solutions, inflows = truth.water.each(MEMBERS, WELLS)
    expected = {name: np.average(each, weights=weights) for name, each in inflows.items()}
    assert operator.inflow(WELLS) == pytest.approx(expected, abs=1e-8)
    heads = truth.water.at(POINTS) @ np.average(solutions, axis=0, weights=weights)
    assert lod.probe(operator.solve(WELLS), POINTS) == pytest.approx(heads, abs=1e-8)


def test_a_named_point_does_not_raise_the_estimated_compression_error():
    # Its function joins the basis, which can only lower the error. The estimates have some noise.
    field = lod.fields.LogNormal(1.0, 0.8, correlation_length=0.4)
    options = {"solve_tolerance": TOLERANCE, "samples": 4, "dirichlet": {"left": 0.0}}
    with pytest.warns(lod.LodWarning, match="not met"):
        without, named = (
            lod.compress(square(), field, points=p, **options) for p in (None, POINTS)
        )
    assert named.solve_errors.compression < 2 * without.solve_errors.compression


# The answers of one operator, with heads of 300, a flux, a river and a reaction

OPTIONS = {"equation": RIVER, "points": POINTS}
RANDOM = any_of(MEMBERS)


@pytest.fixture(scope="module")
def operator():
    return compress(square(), RANDOM, **OPTIONS)


@pytest.fixture(scope="module")
def truth():
    return Truth(square(), RIVER, MEMBERS)


def test_exchanges_meet_the_tolerance(operator, truth):
    truth.assert_met(operator)


def test_budgets_and_heads_at_points_lie_within_their_standard_errors(operator, truth):
    solutions, inflows = truth.water.each(MEMBERS, WELLS)
    reach = 2 * operator.solve_errors.quantile  # Twice the 95% interval, as there are six answers
    found, errors = operator.inflow(WELLS), operator.standard_error(WELLS, of="inflow")
    for name, each in inflows.items():
        assert abs(found[name] - each.mean()) <= reach * errors[name] + 1e-9
        assert errors[name] <= each.std() / 4 + 1e-9  # That of 16 plain samples
    assert sum(found.values()) == pytest.approx(0.5, abs=1e-9)
    heads = solutions @ truth.water.at(POINTS).T
    errors = lod.probe(operator.standard_error(WELLS, of="solve"), POINTS)
    misses = lod.probe(operator.solve(WELLS), POINTS) - heads.mean(axis=0)
    assert np.all(np.abs(misses) <= reach * errors)
    assert np.all(errors <= heads.std(axis=0) / 4)


def test_each_points_response_to_itself_meets_the_tolerance(operator, truth):
    still = lod.probe(operator.solve(0.0), POINTS)
    for index, row in enumerate(truth.water.at(POINTS)):
        heads = lod.probe(operator.solve(lod.Wells(POINTS[[index]], [1.0])), POINTS)
        expected = row @ truth.inverse @ row
        assert (heads - still)[index] == pytest.approx(expected, rel=TOLERANCE)


def test_a_datum_only_shifts_the_heads(operator):
    lowered = operator.solve(WELLS, {"left": 0.0, "top": 2.0, "east": 1.0})
    assert_close(operator.solve(WELLS).x.array - 300, lowered.x.array, 1e-10)


def test_the_capture_is_the_inflow_that_a_well_draws(operator, truth):
    captures = {name: operator.capture(name) for name in ("left", "top", "east")}
    assert sum(each.x.array for each in captures.values()) == pytest.approx(1.0, abs=1e-9)
    still = operator.inflow(0.0)
    for point in (POINTS[0], [0.55, 0.9]):
        pumped = operator.inflow(lod.Wells([point], [-1.0]))
        for name, capture in captures.items():
            drawn_in = pumped[name] - still[name]
            assert lod.probe(capture, [point])[0] == pytest.approx(drawn_in, abs=1e-8)


def test_the_papers_matrix_is_that_of_solve_in_the_haar_basis(truth):
    operator = compress(square(), RANDOM, equation=RIVER)  # It lacks the named points' functions.
    plain = truth.water.plain
    basis = plain.haar(operator.level)
    still = operator.solve(0.0).x.array
    source = on_cells(plain.mesh, 0.0)
    matrix = operator.matrix.toarray()
    for column in (0, 3, 40, len(matrix) - 1):
        source.x.array[:] = basis[:, column]
        expected = basis.T @ (plain.coupling.T @ (operator.solve(source).x.array - still))
        kept = operator.matrix[[column]].indices
        assert_close(matrix[column, kept], expected[kept], 1e-7)
    assert_close(
        operator.apply(0.0).x.array - 300, plain.cell_means(still - 300, operator.level), 1e-9
    )


def test_the_standard_error_of_apply_is_about_that_of_solve(operator, truth):
    # Both are roots of sums of squares of the same moves, of which `apply` has the cell means.
    coarse, fine = (operator.standard_error(0.0, of=kind).x.array for kind in ("apply", "solve"))
    bound = truth.water.plain.cell_means(fine, operator.level)
    assert np.all(coarse <= bound + 1e-10)
    assert coarse.sum() > bound.sum() / 2


def test_verify_sums_the_same_terms(operator, truth):
    verification = operator.verify(RANDOM, 1.0)
    norm = np.linalg.norm(truth.root @ (verification.reference.x.array - 300))
    assert verification.solve_error * norm <= TOLERANCE * np.linalg.norm(truth.mean, 2)


def test_kept_samples_have_the_plain_heads_and_inflows(truth):
    operator = compress(square(), RANDOM, keep=6, **OPTIONS)
    samples = truth.water.samples(RANDOM, 6, scramblings=operator.info["scramblings"])
    solutions, inflows = truth.water.each(samples, WELLS)
    spread = operator.distribution(WELLS)
    assert spread.at_points == pytest.approx(solutions @ truth.water.at(POINTS).T, abs=1e-8)
    assert spread.probe(POINTS) == pytest.approx(spread.at_points, abs=1e-8)
    for name, each in inflows.items():
        assert spread.inflow[name] == pytest.approx(each, abs=1e-8)


def test_both_tolerances_are_met_together():
    samples = members(waves)  # With the wall, `apply` would need a finer mesh.
    operator = compress(square(), any_of(samples), tolerance=0.3, equation=ENDS)
    truth = Truth(square(), ENDS, samples)
    truth.assert_met(operator)
    plain = truth.water.plain
    plain.free = np.arange(len(truth.inverse))
    assert operator.errors.total <= 0.3
    assert plain.operator_error(operator, truth.inverse) <= 0.3


# Files


def test_a_loaded_operator_gives_the_same_answers(operator, tmp_path):
    operator.save(tmp_path / "operator.npz")
    loaded = lod.load(tmp_path / "operator.npz", MPI.COMM_SELF)
    assert loaded.info == operator.info
    assert_same(loaded, operator)


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    """The bytes of a checkpoint from the middle of the first term."""
    path = tmp_path_factory.mktemp("interrupted") / "checkpoint.npz"
    calls = iter(range(3))
    report = mock.patch("lodfenics.run.rounds._report", lambda *_: 1 / (2 - next(calls)))
    with report, pytest.raises(ZeroDivisionError):
        compress(square(), RANDOM, checkpoint=path, checkpoint_interval=0, **OPTIONS)
    return path.read_bytes()


def test_an_interrupted_run_ends_as_the_whole_one(interrupted, operator, tmp_path):
    path = tmp_path / "checkpoint.npz"
    path.write_bytes(interrupted)
    assert_same(compress(square(), RANDOM, checkpoint=path, **OPTIONS), operator)


def test_a_checkpoint_goes_on_to_a_tighter_tolerance(truth, tmp_path):
    options = {"checkpoint": tmp_path / "checkpoint.npz", **OPTIONS}
    loose, tight = (compress(square(), RANDOM, each, **options) for each in (0.1, TOLERANCE))
    assert loose.solve_errors.total > TOLERANCE
    truth.assert_met(tight)


DAMAGES = {
    "no leaves": lambda leaves, opens: (None, opens),
    "no opens": lambda leaves, opens: (leaves, None),
    "neither": lambda leaves, opens: (None, None),
    "a cell short": lambda leaves, opens: (np.minimum(leaves, len(opens) - 2)[1:], opens),
    "a cell more": lambda leaves, opens: (np.append(leaves, 0), opens),
    "a negative leaf": lambda leaves, opens: (leaves - 1, opens),
    "a count twice": lambda leaves, opens: (leaves, np.minimum(opens, len(opens) - 1)),
    "no first cluster": lambda leaves, opens: (leaves, np.roll(opens, 1)),
    "too few": lambda leaves, opens: (leaves % 4, np.arange(1, 5)),
    "floats": lambda leaves, opens: (leaves.astype(float), opens),
}


def damage(path, name, how):
    with np.load(path) as file:
        arrays = dict(file)
    keys = f"{name}_leaves", f"{name}_opens"
    changed = DAMAGES[how](*map(arrays.pop, keys))
    np.savez(path, **arrays, **{k: v for k, v in zip(keys, changed, strict=True) if v is not None})


@pytest.mark.parametrize("how", DAMAGES)
def test_an_operator_with_damaged_clusters_is_refused(operator, how, tmp_path):
    operator.save(path := tmp_path / "operator.npz")
    damage(path, "part", how)
    with pytest.raises(ValueError, match="is damaged"):
        lod.load(path)


@pytest.mark.parametrize("name", ["part", "piece"])
@pytest.mark.parametrize("how", DAMAGES)
def test_a_checkpoint_with_damaged_clusters_is_refused(interrupted, name, how, tmp_path):
    path = tmp_path / "checkpoint.npz"
    path.write_bytes(interrupted)
    damage(path, name, how)
    with pytest.raises(ValueError, match="is damaged"):
        compress(square(), RANDOM, checkpoint=path, **OPTIONS)


# Trained models, wider crosses and refusals


def fixed_inclusions(rng, x):
    result = np.ones(x.shape[1])
    for centre in [(0.28, 0.3), (0.7, 0.25), (0.35, 0.72), (0.75, 0.7)]:
        result[np.hypot(x[0] - centre[0], x[1] - centre[1]) < 0.17] = rng.uniform(0.01, 0.8)
    return result


def test_a_field_with_fixed_jumps_gets_a_trained_model(tmp_path):
    samples = members(fixed_inclusions, 40)
    hierarchy, field = square(24), any_of(samples)
    options = {"equation": ENDS, "truncation": 8, "adapted": False, "checkpoint": tmp_path / "c"}
    options["solve_tolerance"] = 0.03
    operator = compress(hierarchy, field, **options)
    assert any(term["trained"] for term in operator.info["terms"])
    assert "trained functions" in str(operator)
    Truth(hierarchy, ENDS, samples).assert_met(operator, 0.03)
    assert operator.verify(field, 1.0).solve_error < 0.03
    assert_same(compress(hierarchy, field, **options), operator)


@pytest.mark.long
def test_a_tighter_tolerance_widens_a_checkpoints_adapted_cross(tmp_path):
    hierarchy, path = square(32), tmp_path / "c"
    field = lod.fields.LogNormal(walled, 0.9, correlation_length=0.1)
    options = {"equation": ENDS, "checkpoint": path, "samples": 1024}
    loose = compress(hierarchy, field, 0.08, **options)
    tolerance = loose.solve_errors.compression
    with pytest.warns(lod.LodWarning, match="not met with"):  # The cap keeps the test short.
        tight = compress(hierarchy, field, tolerance, **options)
    assert tight.info["terms"][-1]["cut"] > loose.info["terms"][-1]["cut"]
    assert tight.solve_errors.compression < tolerance
    assert tight.info["terms"][0]["stream"] == loose.info["terms"][0]["stream"]
    # The plain sum over the old and the new terms
    assert tight.verify(field, 1.0).solve_error < tight.solve_errors.total


def test_a_tolerance_that_needs_too_many_samples_is_refused_after_a_few():
    seen = []

    def counted(rng, x):
        seen.append(x.shape[1])
        return waves(rng, x)

    with pytest.raises(ValueError, match=r"out of reach: it would take about \de\+\d+ samples"):
        lod.compress(square(64), lod.fields.Custom(counted), solve_tolerance=1e-5)
    assert seen.count(64**2) < 400  # 256 of them give the geometric mean.
