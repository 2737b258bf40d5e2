"""Rivers, budgets and risk from the command line give what the library gives."""

import csv
import json

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from helpers.jobs import ROOT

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
        (["--quantile", "95"], 2, "probability from 0 to 1"),
    ],
)
def test_a_bad_question_is_one_line(flags, status, cause, built, capsys):
    assert cause in command(capsys, "solve", built, *flags, status=status).err
