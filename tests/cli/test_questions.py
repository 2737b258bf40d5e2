"""Rivers, budgets and risk from the command line give what the library gives."""

import csv
import json

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from helpers.jobs import ROOT
from scipy import stats

import lodfenics as lod
from lodfenics.cli.run import main

MESH = ROOT / "meshes" / "aquifer.msh"
BUILD = [
    *("build", MESH, "--refinements", 0, "--level", 3, "--method", "exact"),
    *("--field", "lognormal(1e-3, 1)", "--dirichlet", "lake=0", "--flux", "hills=1e-6"),
    *("--robin", "river=where(x >= 1500, 2e-5, 1e-5),x/1000", "--reaction", "clay=1e-9,3"),
]
WELL = lod.Wells([[830, 1130]], -2e-3)


def command(capsys, *words, status=0):
    capsys.readouterr()
    assert main([str(word) for word in words]) == status
    return capsys.readouterr()


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("questions")
    (folder / "points.csv").write_text("name,x,y\nwell $A$,830,1130\nfarm,1000,1000\n")
    flags = ["--points", folder / "points.csv", "--keep", 20, "-o", folder / "op.npz"]
    assert main([str(word) for word in [*BUILD, *flags]]) == 0
    return folder / "op.npz"


@pytest.fixture(scope="module")
def scripted():
    equation = lod.Diffusion(
        dirichlet={"lake": 0},
        flux={"hills": 1e-6},
        robin={"river": (lambda x: np.where(x[0] >= 1500, 2e-5, 1e-5), lambda x: x[0] / 1000)},
        reaction={"clay": (1e-9, 3)},
    )
    hierarchy = lod.Hierarchy(lod.read_mesh(MESH, MPI.COMM_SELF))
    field = lod.fields.LogNormal(
        1e-3, 1, correlation_length=np.ptp(hierarchy.mesh.geometry.x[:, 0]) / 8
    )
    options = {"level": 3, "samples": 20, "keep": 20, "method": "exact", "estimate_errors": True}
    return lod.compress(
        hierarchy, field, equation=equation, points=[[830, 1130], [1000, 1000]], **options
    )


def test_the_budget_is_a_table_and_a_file(built, scripted, capsys, tmp_path):
    flags = ["--well", "830,1130,-2e-3", "--value", "river=1.5", "--standard-error"]
    path = tmp_path / "budget.csv"
    printed = command(capsys, "solve", built, *flags, "--budget", "--budget-csv", path).out
    rows = {row["group"]: row for row in csv.DictReader(path.read_text().splitlines())}
    expected = scripted.inflow(WELL, {"river": 1.5}) | {"sources and wells": -2e-3}
    assert {name: float(row["inflow"]) for name, row in rows.items()} == pytest.approx(expected)
    each = scripted.distribution(WELL, {"river": 1.5}).inflow["river"]
    assert float(rows["river"]["95%"]) == pytest.approx(np.quantile(each, 0.95))
    error = scripted.standard_error(WELL, of="inflow", values={"river": 1.5})["lake"]
    assert float(rows["lake"]["standard_error"]) == pytest.approx(error)
    assert f"{expected['river']:.5g}" in printed
    assert abs(float(printed.split()[-1])) < 1e-15


def test_maps_reach_the_files_the_probes_and_the_pictures(built, scripted, capsys, tmp_path):
    report = command(
        capsys,
        *("solve", built, "--well", "830,1130,-2e-3", "--probe", "1200,900", "--json"),
        *("--capture", "river", "--std", "--quantile", 0.05, "--exceedance", "x / 2000"),
        *("-o", tmp_path / "u.vtu", "--plot", tmp_path / "u.png"),
    )
    spread = scripted.distribution(WELL)
    expected = {
        "mean": scripted.solve(WELL),
        "std": spread.std,
        "quantile_0.05": spread.quantile(0.05),
        "exceedance_x_2000": spread.exceedance(lambda x: x[0] / 2000),
        "capture_river": scripted.capture("river"),
    }
    found = {result["name"]: result["values"] for result in json.loads(report.out)["results"]}
    assert list(found) == list(expected) == list(meshio.read(tmp_path / "u.vtu").point_data)
    for name, function in expected.items():
        assert found[name] == pytest.approx(lod.probe(function, [[1200, 900]]))
    pictures = {"u.png", *(f"u_{name}.png" for name in list(expected)[1:])}
    assert {path.name for path in tmp_path.glob("*.png")} == pictures


def test_margins_go_beside_the_tables_unless_they_are_asked_into_them(built, scripted, capsys):
    flags = ["solve", built, "--well", "830,1130,-2e-3", "--probe", "1200,900", "--budget"]
    (head,) = lod.probe(scripted.solve(WELL), [[1200, 900]])
    (margin,) = lod.probe(scripted.margin(WELL), [[1200, 900]])
    river = scripted.margin(WELL, "inflow")["river"]
    plain = command(capsys, *flags, "--no-margin")
    usual = command(capsys, *flags)
    assert (plain.err, usual.out) == ("", plain.out)
    assert usual.out.startswith("x,y,mean\n")
    assert f"mean at 1200,900: {head:.6g} +- {margin:.2g}\n" in usual.err
    assert f"through river: {scripted.inflow(WELL)['river']:.5g} +- {river:.2g}\n" in usual.err

    asked = command(capsys, *flags, "--margin")
    (row,) = csv.DictReader(asked.out.splitlines()[:2])
    assert (float(row["margin"]), asked.err) == (pytest.approx(margin), "")
    assert f"{river:.5g}" in asked.out
    report = json.loads(command(capsys, *flags, "--json").out)
    assert report["results"][0]["margins"] == pytest.approx([margin])
    rows = {row["group"]: row for row in report["budgets"][0]["rows"]}
    assert rows["river"]["margin"] == pytest.approx(river)


def test_an_operator_without_estimates_has_no_margin_and_says_so_if_asked(capsys, tmp_path):
    command(capsys, *BUILD, "--samples", 2, "--no-estimates", "-o", tmp_path / "op.npz")
    flags = ["solve", tmp_path / "op.npz", "--probe", "1200,900"]
    assert command(capsys, *flags).err == ""
    assert "no error estimates" in command(capsys, *flags, "--margin", status=1).err


def test_fluxes_and_samples_reach_the_outputs(built, scripted, capsys, tmp_path):
    printed = command(
        capsys,
        *("solve", built, "--well", "830,1130,-2e-3", "--probe", "1200,900", "--no-margin"),
        *("--mean-flux", "--sample", 3, "-o", tmp_path / "u.vtu", "--plot", tmp_path / "u.svg"),
    )
    (row,) = csv.DictReader(printed.out.splitlines())
    spread = scripted.distribution(WELL)
    sample = spread.sample(3)
    written = meshio.read(tmp_path / "u.vtu")
    for name, function, columns in [
        ("mean_flux", spread.mean_flux, ["_x", "_y"]),
        ("sample_3_coefficient", sample.coefficient, [""]),
        ("sample_3_solution", sample.solution, [""]),
        ("sample_3_flux", sample.flux, ["_x", "_y"]),
    ]:
        expected = lod.probe(function, [[1200, 900]]).ravel()
        assert [float(row[name + end]) for end in columns] == pytest.approx(expected)
        assert name in written.cell_data | written.point_data
    # A flux is drawn over its own head.
    assert "sample_3_solution" in (tmp_path / "u_sample_3_flux.svg").read_text()
    assert "<!-- mean -->" in (tmp_path / "u_mean_flux.svg").read_text()
    assert "Sample 3" in (tmp_path / "u_sample_3_coefficient.svg").read_text()


def test_a_random_source_gives_the_mean_of_its_own_samples(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points = np.outer(np.linspace(0, 1, 9), [1, 0, 0])
    meshio.write("rod.vtu", meshio.Mesh(points, [("line", [[i, i + 1] for i in range(8)])]))
    flags = ["--field", "ensemble((1, 2, 4))", "--keep", 3, "--refinements", 1, "--level", 2]
    command(capsys, "build", "rod.vtu", "-o", "op.npz", *flags)
    source = ["--source", "ensemble((8, 32, 20))", "--well", "0.5,4"]
    asked = ["--probe", 0.5, "--std", "--standard-error", "--budget", "--json"]
    report = json.loads(command(capsys, "solve", "op.npz", *source, *asked).out)
    heads = (np.array([8, 32, 20]) / 8 + 4 / 4) / [1, 2, 4]
    mean, error, std = report["results"]
    assert mean["values"] == pytest.approx([heads.mean()])
    assert std["values"] == pytest.approx([heads.std(ddof=1)])
    assert error["values"] == pytest.approx([stats.sem(heads)])
    interval = stats.ttest_1samp(heads, 0).confidence_interval()
    # As in every margin, a quarter is added for skewed samples.
    assert mean["margins"] == pytest.approx([1.25 * (interval.high - heads.mean())])
    boundary, sources = report["budgets"][0]["rows"]
    assert (boundary["inflow"], sources["inflow"]) == pytest.approx((-24, 24))
    assert boundary["standard_error"] == pytest.approx(stats.sem([8, 32, 20]))
    assert "Use solve" in command(capsys, "apply", "op.npz", *source, status=1).err


def test_a_histogram_has_the_samples_and_the_points_names(built, scripted, capsys, tmp_path):
    command(capsys, "solve", built, "--histogram", tmp_path / "h.svg")
    assert "well $A$" in (tmp_path / "h.svg").read_text()
    spread = scripted.distribution(WELL)
    (axes,) = lod.plot.histogram(spread, [1000, 1000]).axes
    counts, _ = np.histogram(spread.at_points[:, 1], bins=len(axes.patches))
    assert [20 * bar.get_height() for bar in axes.patches] == pytest.approx(counts)


def test_a_closed_domain_with_a_doublet_and_the_terms_of_its_run(capsys, tmp_path):
    flags = ["--closed", "--refinements", 1, "--solve-tolerance", 0.2, "-o", tmp_path / "op.npz"]
    command(capsys, "build", MESH, *flags, "--plot-terms", tmp_path / "terms.svg")
    assert "share of the time" in (tmp_path / "terms.svg").read_text()
    wells = ["--well", "800,1100,1", "--well", "2000,500,-1"]
    (result,) = json.loads(command(capsys, "solve", tmp_path / "op.npz", *wells, "--json").out)[
        "results"
    ]
    assert result["min"] < 0 < result["max"]
    assert "imbalance" in command(capsys, "solve", tmp_path / "op.npz", *wells[:2], status=1).err
    assert "--keep 200" in command(capsys, "solve", tmp_path / "op.npz", "--std", status=1).err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--robin", "lake=1e-5"], "a conductance and a head"),
        (["--robin", "lake=-1,0"], "not negative"),
        (["--robin", "sea=1,0"], "no facet group 'sea'"),
        (["--reaction", "peat=1"], "no zone 'peat'"),
        (["--reaction", "(x <= 900) * -1"], "reaction is negative at x"),
        (["--reaction", "1", "--reaction", "clay=2"], "once for the whole domain"),
        (["--closed", "--dirichlet", "lake=0"], "--closed contradicts --dirichlet"),
        (["--point", "-5,-5"], "outside the mesh"),
        (["--keep", "9", "--samples", "8"], "--keep 9 is more than"),
    ],
)
def test_a_bad_equation_is_one_line(flags, cause, capsys, tmp_path):
    words = ["build", MESH, "--refinements", 0, "-o", tmp_path / "op.npz", *flags]
    assert cause in command(capsys, *words, status=1).err


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        (["--value", "sea=1"], 1, "no group 'sea'"),
        (["--value", "river=x"], 1, "finite number"),
        (["--capture", "hills"], 1, "given flux"),
        (["--sample", "20"], 1, "20 kept samples"),
        (["--streamlines"], 1, "no flux to draw"),
        (["--quantile", "95"], 2, "probability from 0 to 1"),
    ],
)
def test_a_bad_question_is_one_line(flags, status, cause, built, capsys):
    assert cause in command(capsys, "solve", built, *flags, status=status).err
