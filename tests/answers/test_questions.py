"""`values`, `inflow`, `capture`, `points` and `distribution`, against plain solves."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from helpers.oracle import assert_close, box, rough
from helpers.water import EQUATION, POINTS, PUMPING, Water, named_hierarchy, off

import lodfenics as lod
from lodfenics.multilevel import term

FIELD = lod.fields.LogNormal(1e-4, 1.0, correlation_length=0.2)
OPTIONS = {"level": 4, "samples": 12, "equation": EQUATION, "points": POINTS, "keep": 12}


@pytest.fixture(scope="module", params=["exact", "localized"])
def operator(request):
    return lod.compress(named_hierarchy(), FIELD, method=request.param, **OPTIONS)


@pytest.fixture(scope="module")
def water():
    return Water(named_hierarchy(), EQUATION)


@pytest.fixture(scope="module")
def plain(water):
    return water.each(water.samples(FIELD, 12), PUMPING)


def test_heads_and_budgets_are_exact_for_wells_at_the_points(operator, water, plain):
    solutions, inflows = plain
    heads = solutions @ water.at(POINTS).T - 300
    assert_close(lod.probe(operator.solve(PUMPING), POINTS) - 300, heads.mean(axis=0), 1e-8)
    means = {name: each.mean() for name, each in inflows.items()}
    assert operator.inflow(PUMPING) == pytest.approx(means, rel=1e-8)
    spread = operator.distribution(PUMPING)
    assert_close(spread.at_points - 300, heads, 1e-8)
    assert_close(spread.probe(POINTS) - 300, heads, 1e-8)
    for name, each in inflows.items():
        assert_close(spread.inflow[name], each, 1e-8)


def test_the_maps_are_those_of_the_plain_solutions(operator, water, plain):
    solutions, _ = plain
    spread = operator.distribution(PUMPING)
    assert off(operator.solve(PUMPING), solutions.mean(axis=0)) < 0.01  # That is compressed.
    assert off(spread.std, solutions.std(axis=0, ddof=1)) < 1e-8
    assert off(spread.quantile(0.1), np.quantile(solutions, 0.1, axis=0)) < 1e-8
    limit = 300.5 + water.x[0] / 3
    for threshold in (lambda x: 300.5 + x[0] / 3, water.plain.function(limit)):
        wrong = spread.exceedance(threshold).x.array - (solutions > limit).mean(axis=0)
        assert np.abs(wrong).mean() < 0.01
    assert "12 samples" in repr(spread)


def test_points_keep_the_operator_symmetric_and_its_cell_means(operator, water):
    first, second = (water.plain.function(np.cos(k * water.x[0] + water.x[1])) for k in (3, 40))
    mass = water.plain.matrix(water.plain.u * water.plain.v * ufl.dx)
    linear = operator.linear_operator(of="solve")
    products = [
        u.x.array @ mass @ (linear @ v.x.array) for u, v in ((first, second), (second, first))
    ]
    assert products[0] == pytest.approx(products[1], rel=1e-8)
    means = water.plain.cell_means(operator.solve(1e-4).x.array - 300, 4)
    assert_close(means, operator.apply(1e-4).x.array - 300, 1e-8)


def test_values_give_what_a_new_run_would(operator):
    values = {"left": 290.0, "right": 310, "top": -2e-4, "creek": 305.5, "west": 0.0}
    changed = lod.Diffusion(
        dirichlet={"left": 290.0, "right": 310.0},
        flux={"top": -2e-4},
        robin={"creek": (2e-4, 305.5)},
        reaction={"west": 1e-4},
    )
    options = OPTIONS | {"equation": changed, "method": operator.info["method"]}
    fresh = lod.compress(named_hierarchy(), FIELD, **options)
    assert off(operator.solve(rough, values), fresh.solve(rough).x.array) < 1e-8
    assert operator.inflow(rough, values) == pytest.approx(fresh.inflow(rough), rel=1e-7)
    spreads = operator.distribution(PUMPING, values), fresh.distribution(PUMPING)
    assert off(spreads[0].std, spreads[1].std.x.array) < 1e-7


def test_capture_is_the_share_of_any_wells_pumping(operator, water):
    names = ["left", "right", "creek", "west"]
    maps = {name: operator.capture(name) for name in names}
    assert sum(each.x.array for each in maps.values()) == pytest.approx(1.0, abs=1e-10)
    samples = water.samples(FIELD, 12)
    place = [[0.61, 0.83]]
    _, with_well = water.each(samples, lod.Wells(place, [-1e-4]))
    _, without = water.each(samples, 0.0)
    for name in names:
        share = (with_well[name] - without[name]).mean() / 1e-4
        assert lod.probe(maps[name], place) == pytest.approx(share, abs=0.003)


def test_two_groups_give_the_effective_conductivity_of_layers():
    def layers(first, second):
        return lambda x: np.where(x[0] < 0.25, first, second)

    samples = [layers(1.0, 1e6), layers(1e6, 1.0)]
    heads = {"left": 1, "right": 0}
    operator = lod.compress(named_hierarchy(), samples, level=3, dirichlet=heads, keep=2)
    harmonic = 1 / np.array([0.25 + 0.75e-6, 0.75 + 0.25e-6])
    assert operator.distribution(0.0).inflow["left"] == pytest.approx(harmonic, rel=1e-7)
    assert operator.inflow(0.0)["right"] == pytest.approx(-harmonic.mean(), rel=1e-7)


def test_the_default_boundary_takes_all_and_tags_stay_numbers():
    default = lod.compress(lod.Hierarchy(box("triangle", 4), refinements=1), [1.0, 2.0])
    assert default.inflow(3.0) == pytest.approx({"boundary": -3.0})
    assert default.solve(0.0, {"boundary": 7}).x.array == pytest.approx(7.0)
    tagged = lod.compress(named_hierarchy(), [2.0], level=1, dirichlet={1: 1.0, np.int64(2): 0.0})
    assert tagged.inflow(0.0) == pytest.approx({1: 2.0, 2: -2.0})


def test_a_weighted_ensemble_with_a_lens_is_its_own_law(water):
    def lens(value):
        return lambda x: 1e-4 * np.where(np.hypot(x[0] - 0.6, x[1] - 0.3) < 0.17, value, 1 + x[1])

    samples = [lens(1e-4), lens(1e-3), lens(1e-5)]
    weights = np.array([0.2, 0.7, 0.1])
    ensemble = lod.fields.Ensemble(samples, weights=10 * weights)
    operator = lod.compress(named_hierarchy(), ensemble, **OPTIONS | {"samples": None, "keep": 3})
    assert operator.info["weighted_means"]
    wells = replace(PUMPING, background=0.0)
    solutions, inflows = water.each(samples, wells)
    spread = operator.distribution(wells)
    assert spread.weights == pytest.approx(weights)
    assert_close(spread.at_points - 300, solutions @ water.at(POINTS).T - 300, 1e-7)
    assert operator.inflow(wells)["creek"] == pytest.approx(weights @ inflows["creek"], rel=1e-7)
    own = spread.probe([[0.5, 0.25]])[:, 0]
    deviation = np.sqrt(weights @ (own - weights @ own) ** 2)
    assert lod.probe(spread.std, [[0.5, 0.25]]) == pytest.approx(deviation)
    assert lod.probe(spread.quantile(0.5), [[0.5, 0.25]]) == pytest.approx(own[1])
    middle = np.sort(own)[:2].mean()
    assert lod.probe(spread.exceedance(middle), [[0.5, 0.25]]) == pytest.approx(
        weights @ (own > middle)
    )


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_points_are_exact_in_a_closed_domain(cell):
    hierarchy = named_hierarchy(cell, 2 if cell == "quadrilateral" else 1)
    equation = lod.Diffusion(closed=True)
    places = np.array([[0.2, 0.3, 0.6], [0.8, 0.55, 0.4]])[:, : hierarchy.mesh.topology.dim]
    doublet = lod.Wells(places, [1e-4, -1e-4])
    options = {"level": 2, "samples": 4, "keep": 4, "equation": equation, "points": doublet}
    operator = lod.compress(hierarchy, FIELD, method="exact", **options)
    water = Water(hierarchy, equation)
    solutions, _ = water.each(water.samples(FIELD, 4), doublet)
    assert_close(operator.distribution(doublet).at_points, solutions @ water.at(places).T, 1e-7)
    assert operator.inflow(doublet) == {}


def test_points_come_from_a_table_with_their_names(tmp_path):
    table = tmp_path / "points.csv"
    table.write_text("Name;Y;X\nBrücke;0,41;0,3\nFeld;0,6;0,77\n", encoding="cp1252")
    info = lod.compress(named_hierarchy(), [1.0], level=1, points=table).info
    assert (info["points"], info["labels"]) == (POINTS[:2], {"Name": ["Brücke", "Feld"]})
    table.write_text("x,y\n0.5,0.5\n0.5,7\n")
    with pytest.raises(ValueError, match=r"points\.csv, line 3.*outside"):
        lod.compress(named_hierarchy(), [1.0], points=table)


def assert_same_answers(first, second, tolerance=1e-10):
    assert first.inflow(PUMPING) == pytest.approx(second.inflow(PUMPING), rel=tolerance)
    spreads = [each.distribution(PUMPING, {"creek": 304}) for each in (first, second)]
    assert_close(*(each.at_points - 300 for each in spreads), tolerance)
    assert_close(*(each.probe([[0.9, 0.1]]) - 300 for each in spreads), tolerance)


def test_all_survives_a_file(operator, tmp_path):
    operator.save(tmp_path / "operator.npz")
    loaded = lod.load(tmp_path / "operator.npz")
    assert_same_answers(loaded, operator)
    assert "Kept: 12 samples" in str(loaded)


@pytest.mark.parametrize("options", [{}, {"level": None, "samples": None, "solve_tolerance": 0.1}])
def test_kept_samples_survive_a_resumed_run(options, water, plain, tmp_path, monkeypatch):
    options = OPTIONS | {"method": "exact"} | options
    taken = []
    take = term.Term.take

    def failing_once(self, team, index, signed):
        if self.step.stream is None:
            taken.append(index)
            if len(taken) == 6:
                raise InterruptedError
        take(self, team, index, signed=signed)

    whole = lod.compress(named_hierarchy(), FIELD, **options)
    monkeypatch.setattr(term.Term, "take", failing_once)
    options["checkpoint"] = tmp_path / "run.npz"
    with pytest.raises(InterruptedError):
        lod.compress(named_hierarchy(), FIELD, **options)
    resumed = lod.compress(named_hierarchy(), FIELD, **options)
    assert taken == [*range(6), *range(5, 12)]
    assert_same_answers(resumed, whole)
    assert_close(resumed.distribution(PUMPING).inflow["left"], plain[1]["left"], 1e-7)
    for change, cause in (
        ({"keep": 8}, "keep was 12"),
        ({"points": POINTS[::-1]}, "points differ"),
        ({"equation": replace(EQUATION, robin={"creek": (3e-4, 303.0)})}, "conditions"),
    ):
        with pytest.raises(ValueError, match=cause):
            lod.compress(named_hierarchy(), FIELD, **options | change)


def test_the_standard_errors_are_the_scatter_of_eight_samples(water):
    options = OPTIONS | {"samples": 8, "keep": 0, "estimate_errors": True, "method": "exact"}
    operator = lod.compress(named_hierarchy(), FIELD, **options)
    solutions, inflows = water.each(water.samples(FIELD, 8), PUMPING)
    expected = {name: each.std(ddof=1) / 8**0.5 for name, each in inflows.items()}
    assert operator.standard_error(PUMPING, of="inflow") == pytest.approx(expected, abs=1e-12)
    at_vertex = (solutions @ water.at(POINTS[3:4]).T).std(ddof=1) / 8**0.5
    error = operator.standard_error(PUMPING, of="solve")
    assert lod.probe(error, POINTS[3:4]) == pytest.approx(at_vertex, rel=1e-7)


def test_a_random_field_takes_as_many_samples_as_it_keeps():
    for options in ({"level": 2}, {"tolerance": 0.9}):
        operator = lod.compress(named_hierarchy(), FIELD, keep=40, method="exact", **options)
        assert operator.info["samples"] >= len(operator.distribution(1.0).at_points) == 40


def test_more_groups_than_the_limit_are_solved_but_not_kept_apart(monkeypatch):
    options = {"level": 3, "dirichlet": EQUATION.dirichlet, "flux": EQUATION.flux}
    apart = lod.compress(named_hierarchy(), FIELD, samples=3, **options)
    monkeypatch.setattr("lodfenics.diffusion.conditions.MOST_GROUPS", 2)
    merged = lod.compress(named_hierarchy(), FIELD, samples=3, **options)
    assert off(merged.solve(PUMPING), apart.solve(PUMPING).x.array) < 1e-9
    with pytest.raises(ValueError, match=r"more than .* groups"):
        merged.inflow(0.0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"points": [[0.5, 1.5]]}, r"point \[0.5, 1.5, 0.0\] lies outside"),
        ({"points": np.full((257, 2), 0.5)}, "limit of 256"),
        ({"points": [[0.5, np.nan]]}, "finite coordinates"),
        ({"keep": 1}, "2 samples or more"),
        ({"keep": -2}, "at least 0"),
        ({"keep": 2.5}, "integer"),
        ({"keep": 9, "samples": 8}, "more than the 8 samples"),
        ({"keep": 10**7, "level": 4}, r"does not fit in memory.* MB on each rank.*at most"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        lod.compress(named_hierarchy(), FIELD, **options)


def test_bad_questions_are_refused_with_their_cause(operator):
    spread = operator.distribution(0.0)
    unkept = lod.compress(named_hierarchy(), [1.0, 2.0], level=1)
    signed = lod.fields.Ensemble([1.0, 2.0], weights=[2, -1])
    for ask, cause in (
        (lambda: unkept.distribution(1.0), "kept no samples.*keep=200"),
        (lambda: lod.compress(named_hierarchy(), signed, keep=2), "probabilities"),
        (lambda: operator.solve(0.0, {"bottom": 1}), "no group 'bottom'.*'left', 'right'"),
        (lambda: operator.inflow(0.0, {"left": np.nan}), "finite"),
        (lambda: operator.inflow(0.0, {"left": rough}), "must be a number"),
        (lambda: operator.inflow(0.0, [1.0]), "must be a dict"),
        (lambda: operator.capture("top"), "given flux"),
        (lambda: spread.quantile(95), "from 0 to 1"),
        (lambda: spread.exceedance([1, 2]), "number, a callable"),
        (lambda: spread.exceedance(np.nan), "NaN"),
        (lambda: spread.probe([[2, 2]]), "outside"),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            ask()
