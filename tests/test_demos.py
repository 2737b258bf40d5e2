"""Each demo's quick mode, run from another folder, against closed forms and plain solves."""

import json
import math
import re
import shlex
import shutil
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np
import pytest
from helpers.jobs import ROOT, run_code, run_here
from helpers.oracle import Plain, box, example, realisations
from helpers.rasters import read_map
from matplotlib.image import imread

import lodfenics as lod
from lodfenics.cli import main

pytestmark = pytest.mark.early

DEMOS = ROOT / "demos"
# The plain solves give the errors of `apply` without localization, which may add so much.
LOCALIZATION = 0.005
# By docs/experiments.md, `solve` is at least so many times closer than `apply` to the same samples.
GAIN = 20


class Demo(NamedTuple):
    """A finished demo: the numbers that it wrote, its global names, and its folder of results."""

    numbers: dict
    names: dict
    folder: Path


def reported(name, folder, stdout):
    """The numbers of a demo, which must also report once and draw a picture."""
    assert stdout.count(f"{name}.png") == 1
    assert imread(folder / f"{name}.png")[..., :3].std() > 0.05
    return json.loads((folder / f"{name}.json").read_text())


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Runs a demo on one rank, once."""

    @cache
    def run(name, *arguments):
        folder = tmp_path_factory.mktemp(name)
        outcome = run_here(DEMOS / f"{name}.py", "--quick", *arguments, cwd=folder)
        assert outcome.warnings == []
        results = folder / "results"
        return Demo(reported(name, results, outcome.stdout), outcome.names, results)

    return run


def step(x):
    return x[0] > 0.5


def spot(dim, x):
    return np.linalg.norm(x[:dim] - 0.3, axis=0) < 0.02


def cut_of(level, truncation):
    if truncation == "standard":
        return level
    return level + max(1, math.ceil(math.log2(level)))


def cross_entries(cells, truncation):
    """The size of the hyperbolic cross, given the number of cells on each level."""
    level = len(cells) - 1
    widths = np.diff([0, *cells])
    kept = np.add.outer(range(level + 1), range(level + 1)) <= cut_of(level, truncation)
    return int(widths @ kept @ widths)


def assert_entries(result, cells):
    for truncation in ("standard", "relaxed"):
        expected = [cross_entries(cells[: level + 1], truncation) for level in range(1, len(cells))]
        assert result[truncation]["entries"] == expected


def test_quickstart_reports_its_distances_from_plain_solves(demo):
    numbers, names, folder = demo("quickstart")
    assert numbers["entries"] == cross_entries([1, 4, 16, 64, 225], "relaxed")
    plain = Plain(names["hierarchy"])
    samples = realisations(names["hierarchy"], names["coefficient"], 16)
    mean = plain.mean_solution(samples, plain.load(step))
    truncated = plain.truncated_mean(samples, step, 4, cut_of(4, "relaxed"))
    error = plain.error_of_cells(truncated, mean)
    assert numbers["error"] == pytest.approx(error, rel=LOCALIZATION)
    off = names["piecewise"].x.array - plain.cell_means(mean, 4)
    assert numbers["cell_error"] == pytest.approx(
        np.sqrt(plain.measures @ off**2) / plain.norm(mean)
    )
    miss = plain.norm(names["mean"].x.array - mean) / plain.norm(mean)
    assert numbers["solve_error"] == pytest.approx(miss)
    assert miss < error / GAIN
    assert (folder / "quickstart.xdmf").exists()


def test_basis_functions_obey_the_lemmas(demo):
    numbers = demo("basis").numbers
    for dim in (1, 2):
        rows = numbers[f"{dim}d"]
        assert np.cumsum([row["functions"] for row in rows]).tolist() == [
            2 ** (dim * level) for level in range(4)
        ]
        for row in rows:
            assert row["projection"] < 1e-12
            assert row["cosine"] < 1e-4
            assert row["condition"] < 10
        growth = np.polyfit([1, 2, 3], np.log2([row["energy"] for row in rows[1:]]), 1)[0]
        assert growth == pytest.approx(1, abs=0.3)  # The energy norm scales like 1 / h.


def assert_study_meets_plain_solves(numbers, cell, level):
    """On its finest level."""
    dim = numbers["dim"]
    count = numbers["reference"]["samples"]
    hierarchy = lod.Hierarchy(box(cell, 1), refinements=round(-math.log2(numbers["h"])))
    field = lod.fields.Uniform(0.5, 10.0, cell_size=numbers["epsilon"])
    plain = Plain(hierarchy)
    samples = realisations(hierarchy, field, 2**level)
    other = plain.mean_solution(realisations(hierarchy, field, count, seed=1), plain.load(step))
    same = plain.mean_solution(samples, plain.load(step))
    of_spot = plain.mean_solution(samples, plain.load(partial(spot, dim)))
    noise = plain.norm(same - other) / plain.norm(other)

    for truncation in ("standard", "relaxed"):
        cut = cut_of(level, truncation)
        error = plain.error_of_cells(plain.truncated_mean(samples, step, level, cut), other)
        for result in numbers["settings"].values():
            series = result["independent"][truncation]
            assert series["l2"][-1] == pytest.approx(error, rel=LOCALIZATION)
            compression = result["step"][truncation]["solve_l2"][-1]
            assert compression < error / GAIN
            assert series["solve_l2"][-1] == pytest.approx(noise, abs=compression)
        # The paper's few steps are too few for a source with parts on all levels.
        series = numbers["settings"]["default"]["spot"][truncation]
        truncated = plain.truncated_mean(samples, partial(spot, dim), level, cut)
        error = plain.error_of_cells(truncated, of_spot)
        assert series["l2"][-1] == pytest.approx(error, rel=LOCALIZATION)
        assert series["solve_l2"][-1] < error / GAIN

    for result in numbers["settings"].values():
        series = result["independent"]
        assert_entries(series, [2 ** (dim * k) for k in range(level + 1)])
        # As the paper says, the gradient needs the relaxed truncation.
        assert series["relaxed"]["h1"][-1] < 2**-level
        assert series["standard"]["h1"][-1] > 0.5


@pytest.mark.long
def test_1d_study_meets_the_closed_form(demo):
    numbers = demo("paper_1d", "--method", "both").numbers
    # For a short correlation length, E[u] solves -u'' = E[1 / A] f.
    x = (np.arange(2**12) + 0.5) / 2**12
    mean = (x / 8 - np.maximum(x - 0.5, 0) ** 2 / 2) * math.log(10 / 0.5) / (10 - 0.5)
    assert numbers["reference"]["norm"] == pytest.approx(np.sqrt(np.mean(mean**2)), rel=0.01)
    best = np.linalg.norm(mean.reshape(2**6, -1).std(axis=1)) * 2**3 / np.linalg.norm(mean)

    assert set(numbers["settings"]) == {"paper", "default", "exact"}
    assert_study_meets_plain_solves(numbers, "interval", 6)
    for result in numbers["settings"].values():
        assert result["independent"]["relaxed"]["l2"][-1] == pytest.approx(best, rel=0.01)
        for series in result["independent"].values():
            assert series["orders"]["l2"] == pytest.approx(1, abs=0.02)


def test_2d_study_converges(demo):
    numbers = demo("paper_2d").numbers
    assert set(numbers["settings"]) == {"paper", "default"}
    assert_study_meets_plain_solves(numbers, "quadrilateral", 4)
    for result in numbers["settings"].values():
        # The fit begins with 4 x 4 cells, where the theorem's order is not quite reached.
        assert result["independent"]["relaxed"]["orders"]["l2"] == pytest.approx(1, abs=0.06)


@pytest.mark.long
@pytest.mark.parametrize(("name", "dim"), [("plate", 2), ("block", 3)])
def test_operator_norm_falls_on_triangles_and_tetrahedra(demo, name, dim):
    result = demo("beyond_paper").numbers[name]
    assert result["dim"] == dim
    assert_entries(result, result["cells"])
    standard, relaxed = result["standard"], result["relaxed"]
    for series in (standard, relaxed):
        assert (np.diff([1, *series["compression"]]) < 0).all()
        assert series["l2"][-1] < series["l2"][0] < 1
    assert relaxed["solve_compression"][-1] < relaxed["compression"][-1] / 10
    assert relaxed["h1"][-1] < standard["h1"][-1]

    hierarchy = example(name, 1)
    level = relaxed["level"][-1]
    field = lod.fields.Uniform(0.5, 10.0, cell_size=result["epsilon"])
    plain = Plain(hierarchy)
    samples = realisations(hierarchy, field, 2**level, scramblings=8)
    others = realisations(hierarchy, field, result["reference_samples"], seed=1)
    other = plain.mean_solution(others, plain.load(step))
    truncated = plain.truncated_mean(samples, step, level, cut_of(level, "relaxed"))
    error = plain.error_of_cells(truncated, other)
    assert relaxed["l2"][-1] == pytest.approx(error, rel=LOCALIZATION)
    noise = plain.norm(plain.mean_solution(samples, plain.load(step)) - other) / plain.norm(other)
    assert relaxed["solve_l2"][-1] == pytest.approx(noise, abs=error / GAIN)
    options = {"level": level, "samples": 2**level, "method": "exact"}
    exact = lod.compress(hierarchy, samples, **options)
    truth = plain.operator_error(exact, plain.mean_inverse(samples))
    # Every sample is a pilot, so only the few Lanczos steps and the localization are between them.
    assert relaxed["compression"][-1] == pytest.approx(truth, rel=0.03)


def test_darcy_meets_plain_solves(demo):
    numbers, names, _ = demo("darcy")
    hierarchy = lod.Hierarchy(box("quadrilateral", 1), refinements=5)
    field = lod.fields.LogNormal(1.0, 1.0, correlation_length=0.05)
    plain = Plain(hierarchy)
    samples = realisations(hierarchy, field, numbers["samples"])
    injections = names["draw_injections"](numbers["sources"])
    loads = np.transpose([plain.load(injection) for injection in injections])
    means = plain.mean_solution(samples, loads)
    for k in range(3):
        truncated = plain.truncated_mean(samples, injections[k], 4, cut_of(4, "relaxed"))
        error = plain.error_of_cells(truncated, means[:, k])
        assert numbers["apply_errors"][k] == pytest.approx(error, rel=LOCALIZATION)
        assert numbers["errors"][k] < error / GAIN

    # The joint error is the sampling error of the pairs, but for the compression.
    pairs = zip(realisations(hierarchy, field, len(injections), seed=1), loads.T, strict=True)
    joint = np.mean([plain.solve(*pair) for pair in pairs], axis=0)
    mean = means.mean(axis=1)
    noise = plain.norm(mean - joint) / plain.norm(joint)
    assert numbers["joint_error"] == pytest.approx(noise, abs=min(numbers["errors"]))
    observed = [lod.probe(plain.function(u), [names["OBSERVER"]])[0] for u in (mean, joint)]
    assert numbers["observed"]["mean"] == pytest.approx(observed[0], rel=max(numbers["errors"]))
    assert numbers["observed"]["plain"] == pytest.approx(observed[1])


def test_the_pumping_plan_meets_both_limits_and_plain_solves_agree(demo):
    numbers, names, _ = demo("pumping_plan")
    assert numbers["planned_holds"] == pytest.approx(0.95, abs=1 / 40)
    assert numbers["planned_river_share"] == pytest.approx(0.8, abs=1e-3)
    # Within two standard errors of 40 fresh samples.
    assert numbers["fresh_holds"] == pytest.approx(0.95, abs=0.07)
    assert numbers["fresh_river_share"] == pytest.approx(0.8, abs=0.02)

    # By plain solves of the plan's own samples, it uses up the limit, to the search's millimetre.
    hierarchy = example("aquifer", 0)
    wells = names["wells"](np.array([*numbers["rates"].values()]) / names["UNIT"])
    worst = []
    for sample in realisations(hierarchy, names["CONDUCTIVITY"], 40):
        drawdown = lod.monte_carlo(hierarchy, [sample], wells, equation=names["EQUATION"])
        worst.append(lod.probe(drawdown, [*names["PIEZOMETERS"].values()]).max())
    assert np.quantile(worst, 0.95) == pytest.approx(names["LIMIT"], abs=1e-3)


def test_aquifer_has_plausible_heads(demo):
    numbers, names, folder = demo("aquifer")
    assert numbers["operator_error"] <= numbers["tolerance"]
    assert max(numbers["head_error"], numbers["drawdown_error"]) < numbers["tolerance"]
    low, high = numbers["head_range"]
    assert low < 0  # In a well, below the lake.
    assert high == pytest.approx(6)  # Where the river enters.
    wells = numbers["beside_wells"]
    assert wells["head"] == pytest.approx(wells["plain_head"], rel=0.01)
    # The plain solves have the same samples, so they differ by a part of what the margin covers.
    assert (np.abs(np.subtract(wells["head"], wells["plain_head"])) < wells["margin"]).all()
    assert wells["drawdown"] == pytest.approx(wells["plain_drawdown"], rel=0.01)
    written = meshio.read(folder / "aquifer.xdmf")
    assert written.point_data["head"].max() == pytest.approx(high)
    assert set(written.point_data) == {"head", "drawdown", "margin"}
    assert set(written.cell_data) == {"conductivity"}

    # Thiem's formula with the method of images, for well A at 350 m from a straight river.
    thiem = 3000 / 86_400 / (2 * math.pi * 5e-4 * 20) * math.log(2 * 350 / 100)
    places = np.array([*names["WELLS"].values()])
    rates = np.array([*names["PUMPING"].values()]) / names["DAY"] / names["THICKNESS"]
    medians = lod.fields.Zones({"gravel": 5e-4, "sand": 8e-5, "clay": 5e-6})
    heads = {"lake": 0, "river": 0}
    uniform = lod.compress(example("aquifer", 0), medians, samples=1, level=1, dirichlet=heads)
    drawdown = lod.probe(uniform.solve(lod.Wells(places, rates)), places[:1] + np.array([100, 0]))
    assert drawdown[0] == pytest.approx(thiem, rel=0.02)
    # The formula is for uniform gravel. In the random one, the mean of 2,048 plain solves is 2.9%
    # below it, and the demo's standard error there is 1.5%.
    assert wells["drawdown"][0] == pytest.approx(thiem, rel=0.05)


def test_two_commands_lead_from_a_geotiff_and_wells_to_a_map_of_risk(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(DEMOS / "well_field", tmp_path / "demo"))
    (block,) = re.findall(r"```sh\n(.*?)```", Path("README.md").read_text(), re.S)
    build, solve = (shlex.split(line)[1:] for line in block.replace("\\\n", "").splitlines())
    assert main([*build, "--keep", "24"]) == main(solve) == 0  # The later flag holds.
    assert capsys.readouterr().err == ""
    given = read_map("transmissivity.tif")
    result = read_map("head.tif")
    assert (result.transform, result.crs) == (given.transform, given.crs)
    (median,) = given.bands.values()
    active = np.isfinite(median)
    assert (np.isfinite(result.bands["quantile_0.05"]) == active).all()

    # The wells as a German spreadsheet saves them, under a title.
    table = Path("wells.csv").read_text("utf-8").replace(",", ";").replace(".", ",")
    Path("saved.csv").write_text(f"Brunnen im Tal;;;\n{table};;;\n", "cp1252", newline="\r\n")
    assert main(shlex.split("solve valley.npz --source 5e-9 --wells saved.csv -o again.tif")) == 0
    np.testing.assert_allclose(read_map("again.tif").bands["mean"], result.bands["mean"])

    # Plain solves of the same samples, on a grid that is made from the array.
    x = 450_000 + 50 * np.arange(81)
    y = 5_332_000 - 50 * np.arange(41)
    hierarchy = lod.Hierarchy(lod.grid_mesh(x, y, active=active))
    field = lod.fields.LogNormal(median, 0.7, correlation_length=300)
    table = np.loadtxt("wells.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3), encoding="utf-8")
    wells = lod.Wells(table[:, :2], table[:, 2], 5e-9)
    heads = []
    for sample in realisations(hierarchy, field, 24, scramblings=8):
        head = lod.monte_carlo(hierarchy, [sample], wells, dirichlet={"xmin": 42, "xmax": 38})
        heads.append(head.x.array.copy())
    for band, expected, tolerance in [
        ("quantile_0.05", np.quantile(heads, 0.05, axis=0), 1e-6),
        ("mean", np.mean(heads, axis=0), 0.05),  # Metres of compression error
    ]:
        head.x.array[:] = expected
        at_centres = lod.probe(head, result.centres[:, active].T)
        np.testing.assert_allclose(result.bands[band][active], at_centres, atol=tolerance)


def leaves(numbers, path=""):
    """Nested numbers by their path, without titles and what tells how the demo was run."""
    if isinstance(numbers, list):
        numbers = dict(enumerate(numbers))
    if not isinstance(numbers, dict):
        return {path: numbers}
    found = {}
    for key, entry in numbers.items():
        if key not in ("seconds", "ranks") and not isinstance(entry, str):
            found |= leaves(entry, f"{path}/{key}")
    return found


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(["quickstart"], id="quickstart"),
        pytest.param(
            ["darcy", "paper_2d", "pumping_plan", "aquifer"], id="others", marks=pytest.mark.long
        ),
    ],
)
def test_two_ranks_give_the_numbers_of_one(demo, names, tmp_path):
    code = """
    import runpy, sys
    _, sys.path[0], *names = sys.argv
    sys.argv[1:] = ["--quick"]
    for name in names:
        runpy.run_path(f"{sys.path[0]}/{name}.py", run_name="__main__")
    """
    result = run_code(2, code, DEMOS, *names, cwd=tmp_path)
    assert "Warning" not in result.stderr
    for name in names:
        numbers = reported(name, tmp_path / "results", result.stdout)
        # The aquifer's run has coarse models, whose ridge turns rounding into up to 1e-6.
        allowed = 1e-5 if name == "aquifer" else 1e-8
        assert leaves(numbers) == pytest.approx(leaves(demo(name).numbers), rel=allowed), name
