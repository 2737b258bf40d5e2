"""Rasters as the command's grid, zones, coefficient and source, and GeoTIFF as its output."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import ROOT
from helpers.rasters import read_map, write_map

import lodfenics as lod
from lodfenics.cli import main

NORTH_UP = 10, 0, 3e5, 0, -20, 4e6
TURNED = 8, 12, 3e5, 6, -16, 4e6  # The same pixels of 10 by 20.
# Strips across a channel, whose banks have no data.
STRIPS = np.array([1.0, 4, 2, 8, 1, 5])
CHANNEL = np.array([np.nan * STRIPS, STRIPS, STRIPS, STRIPS, np.nan * STRIPS])
QUICK = "--refinements 1 --level 1 --method exact --no-estimates"
ENDS = "--dirichlet xmin=1 --dirichlet xmax=0"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_map("k.tif", CHANNEL, NORTH_UP)

    def run(line, status=0):
        capsys.readouterr()
        found = main(shlex.split(line))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


def heads_in_series():
    """At the strips' centres, from their resistances."""
    resistances = 1 / STRIPS
    return 1 - (np.cumsum(resistances) - resistances / 2) / resistances.sum()


@pytest.mark.parametrize("field", ["k.tif", "'lognormal(\"k.tif\", 0)'"])
def test_a_raster_is_the_grid_and_gives_its_pixels_to_the_result(field, command):
    assert command(f"build k.tif -o op.npz --field {field} {ENDS} {QUICK}").err == ""
    Path("k.tif").unlink()  # The operator's file has all that is needed.
    command("solve op.npz -o u.tif")
    lod.write("scripted.tif", lod.load("op.npz").solve(0.0))
    for name in ("u.tif", "scripted.tif"):
        found = read_map(name)
        assert (found.transform, found.crs.to_epsg()) == (NORTH_UP, 32633)
        np.testing.assert_allclose(found.bands["mean"], 0 * CHANNEL + heads_in_series())


@pytest.mark.parametrize("field", ["k.tif", "k.npy"])
def test_a_rotated_raster_gives_a_rotated_grid(field, command):
    write_map("k.tif", CHANNEL, TURNED)
    np.save("k.npy", CHANNEL)
    command(f"build k.tif -o op.npz --field {field} {ENDS} {QUICK}")
    x, y = read_map("k.tif").centres[:, 2, 1]
    report = json.loads(command(f"solve op.npz -o u.tif --probe {x},{y} --budget --json").out)
    found = read_map("u.tif")
    assert found.transform == TURNED
    np.testing.assert_allclose(found.bands["mean"], 0 * CHANNEL + heads_in_series())
    assert report["results"][0]["values"] == pytest.approx([heads_in_series()[1]])
    assert report["budgets"][0]["rows"][0]["inflow"] == pytest.approx(60 / (10 / STRIPS).sum())


def test_rasters_are_sources_and_leakances(command):
    rain = np.arange(30.0).reshape(5, 6)
    write_map("rain.tif", rain, NORTH_UP)
    write_map("log.tif", np.log10(2 + rain), NORTH_UP)
    logs = "'raster(\"log.tif\", log=10)'"
    command(f"build k.tif -o op.npz --field 1 --closed --reaction {logs} {QUICK}")
    report = json.loads(
        command(f"solve op.npz --source rain.tif --source {logs} --budget --json").out
    )
    leakage, sources = report["budgets"][0]["rows"]
    assert sources["inflow"] == pytest.approx(200 * rain[1:4].sum())
    assert leakage["inflow"] == pytest.approx(-200 * rain[1:4].sum())
    # Where the source is the leakance, u is 1.
    assert [report["results"][1][end] for end in ("min", "max")] == pytest.approx([1, 1])


@pytest.mark.parametrize("where", ["soft.tif", "'codes.tif == 7'", "'300010 < x < 300030'"])
def test_cells_make_a_zone(where, command):
    write_map("soft.tif", [[0, 1, 1, np.nan]], (10, 0, 3e5, 0, -100, 4e6))
    write_map("codes.tif", np.tile([1, 7, 7, 2, 0, 3], (5, 1)), NORTH_UP)
    zone = f"--cells soft={where} --zone soft=0.1 --field 1"
    command(f"build k.tif -o op.npz {zone} {ENDS} {QUICK}")
    assert lod.load("op.npz").inflow(0.0)["xmin"] == pytest.approx(60 / (40 / 1 + 20 / 0.1))


def test_a_lake_holds_its_cells_at_a_head(command):
    write_map("lake.tif", [[1, 1]], (10, 0, 3e5, 0, -100, 4e6))
    held = "--cells lake=lake.tif --dirichlet lake=12 --dirichlet xmax=10"
    command(f"build k.tif -o op.npz --field k.tif {held} {QUICK}")
    command("solve op.npz -o u.tif")
    np.testing.assert_allclose(read_map("u.tif").bands["mean"][1:4, :2], 12)
    flow = 2 * 60 / (10 / STRIPS[2:]).sum()
    assert lod.load("op.npz").inflow(0.0) == pytest.approx({"lake": flow, "xmax": -flow})


def test_rasters_are_heads_and_fluxes(command):
    write_map("head.tif", 0 * CHANNEL + np.arange(6), NORTH_UP)
    write_map("flux.tif", CHANNEL * np.arange(5)[:, None], NORTH_UP)
    conditions = "--dirichlet xmax=head.tif --flux xmin=flux.tif"
    command(f"build k.tif -o op.npz --field k.tif {conditions} {QUICK}")
    operator = lod.load("op.npz")
    assert operator.inflow(0.0)["xmin"] == pytest.approx(20 * (1 + 2 + 3))
    assert lod.probe(operator.solve(0.0), [[3e5 + 60, 4e6 - 80]]) == pytest.approx([5])


def test_a_mesh_file_takes_the_pixels_of_its_coefficient_or_of_another_raster(command):
    plate = ROOT / "meshes" / "plate.msh"
    transform = 0.25, 0, -0.25, 0, -0.25, 1
    write_map("k.tif", np.ones((4, 6)), transform)
    write_map("fine.tif", np.ones((10, 10)), (0.1, 0, 0, 0, -0.1, 1), crs=None)
    command(f"build {plate} -o op.npz --cells 'west=x < 0.5' --zone west=k.tif --field 2 {QUICK}")
    command("solve op.npz -o u.tif")
    command("apply op.npz -o finer.tif -o u.vtu --like fine.tif")
    assert read_map("u.tif").transform == transform
    finer = read_map("finer.tif")
    assert (finer.bands["mean"].shape, finer.crs.to_epsg()) == ((10, 10), 32633)

    command(f"build {plate} -o op.npz --field 2 {QUICK}")
    command("solve op.npz --source k.tif -o u.tif")
    assert read_map("u.tif").crs.to_epsg() == 32633


def test_info_counts_the_pixels_with_data(command):
    report = json.loads(command("info k.tif --json").out)
    assert (report["cells"], report["extent"]) == (18, [[3e5, 3e5 + 60], [4e6 - 80, 4e6 - 20]])


def test_what_is_likely_a_mistake_gets_a_warning(command):
    assert "gives only the grid" in command(f"build k.tif -o op.npz {QUICK}").err
    write_map("rain.tif", np.ones((5, 6)), NORTH_UP, "EPSG:32634")
    assert "rain.tif has another coordinate system" in command("solve op.npz --source rain.tif").err
    write_map("k.tif", CHANNEL, (0.1, 0, 11, 0, -0.1, 48), "EPSG:4326")
    assert "degrees" in command(f"build k.tif -o op.npz --field k.tif {QUICK}").err


def test_a_mistake_gives_one_line(command):
    write_map("void.tif", np.nan * CHANNEL, NORTH_UP)
    command(f"build k.tif -o op.npz --field k.tif {QUICK}")
    command(f"build {ROOT / 'meshes' / 'block.msh'} -o block.npz --field 1 {QUICK}")
    for line, cause in [
        ("build void.tif -o a.npz", "no pixel with data"),
        ("build none.tif -o a.npz", "Cannot read none.tif"),
        ("build k.tif -o a.npz --cells lake=void.tif", "lake is empty"),
        ("build k.tif -o a.npz --cells xmin=k.tif", "'xmin' already"),
        ("build k.tif -o a.npz --cells lake=x", "true or false"),
        ("solve op.npz --source void.tif", "no data"),
        ("solve op.npz --source k.tif -o k.tif", "overwrite an input"),
        ("solve op.npz --like k.tif -o k.tif", "overwrite an input"),
        ("solve op.npz --like k.tif -o u.vtu", "Give -o FILE.tif"),
        ("solve block.npz -o u.tif", "2D mesh"),
    ]:
        (message,) = command(line, status=1).err.splitlines()
        assert cause in message
