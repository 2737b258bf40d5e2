"""Each demo's quick mode, run from another folder, against independent expectations.

The seeds are fixed, so a distance from plain DOLFINx solves is a known number. That of `solve` has
2% of room, since it depends on where the localization stops.
"""

import json
import math
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import pytest
from helpers.jobs import ROOT, run
from matplotlib.image import imread


def demo(name: str, folder: Path, *arguments: str, ranks: int = 1) -> dict[str, Any]:
    """The numbers of a demo, which must also report once and draw a picture."""
    result = run(ranks, ROOT / "demos" / f"{name}.py", "--quick", *arguments, cwd=folder)
    assert result.stdout.count(f"{name}.png") == 1
    assert "Warning" not in result.stderr
    assert imread(folder / "results" / f"{name}.png")[..., :3].std() > 0.05
    return json.loads((folder / "results" / f"{name}.json").read_text())


def cross_entries(cells: list[int], truncation: str | int) -> int:
    """The size of the hyperbolic cross, given the number of cells on each level."""
    level, widths = len(cells) - 1, np.diff([0, *cells])
    cuts = {"standard": level, "relaxed": level + max(1, math.ceil(math.log2(level)))}
    kept = np.add.outer(range(level + 1), range(level + 1)) <= cuts.get(truncation, truncation)
    return int(widths @ kept @ widths)


def assert_entries(result: dict[str, Any], cells: list[int]) -> None:
    for truncation in ("standard", "relaxed"):
        expected = [cross_entries(cells[: level + 1], truncation) for level in range(1, len(cells))]
        assert result[truncation]["entries"] == expected


def test_quickstart_agrees_with_monte_carlo_on_two_ranks(tmp_path: Path) -> None:
    numbers = demo("quickstart", tmp_path, ranks=2)
    assert numbers["entries"] == cross_entries([1, 4, 16, 64, 225], "relaxed")
    assert numbers["solve_error"] == pytest.approx(0.00476, rel=0.02)
    assert numbers["error"] == pytest.approx(0.1863, rel=0.002)
    assert numbers["cell_error"] == pytest.approx(0.0313, rel=0.02)
    assert (tmp_path / "results" / "quickstart.xdmf").exists()


def test_basis_functions_obey_the_lemmas(tmp_path: Path) -> None:
    numbers = demo("basis", tmp_path)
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


@pytest.mark.long
def test_1d_study_meets_the_closed_form(tmp_path: Path) -> None:
    numbers = demo("paper_1d", tmp_path, "--method", "both")
    # For a short correlation length, E[u] solves -u'' = E[1 / A] f.
    x = (np.arange(2**12) + 0.5) / 2**12
    mean = (x / 8 - np.maximum(x - 0.5, 0) ** 2 / 2) * math.log(10 / 0.5) / (10 - 0.5)
    assert numbers["reference"]["norm"] == pytest.approx(np.sqrt(np.mean(mean**2)), rel=0.01)
    best = np.linalg.norm(mean.reshape(2**6, -1).std(axis=1)) * 2**3 / np.linalg.norm(mean)

    assert set(numbers["settings"]) == {"paper", "default", "exact"}
    for result in numbers["settings"].values():
        assert_entries(result["independent"], [2**level for level in range(7)])
        standard = result["independent"]["standard"]
        relaxed = result["independent"]["relaxed"]
        assert relaxed["l2"][-1] == pytest.approx(best, rel=0.01)
        assert standard["l2"][-1] == pytest.approx(0.0196, rel=0.005)
        for series in (standard, relaxed):
            assert series["orders"]["l2"] == pytest.approx(1, abs=0.02)
            assert series["solve_l2"][-1] == pytest.approx(0.00065, rel=0.02)
        assert relaxed["h1"][-1] == pytest.approx(0.00636, rel=0.02)
        assert standard["h1"][-1] == pytest.approx(0.775, rel=0.005)
        assert result["step"]["standard"]["solve_l2"][-1] == pytest.approx(9.23e-5, rel=0.02)
    spot = numbers["settings"]["default"]["spot"]["standard"]
    assert spot["l2"][-1] == pytest.approx(0.0579, rel=0.005)
    assert spot["solve_l2"][-1] == pytest.approx(0.000155, rel=0.02)


def test_2d_study_converges_on_two_ranks(tmp_path: Path) -> None:
    numbers = demo("paper_2d", tmp_path, ranks=2)
    assert set(numbers["settings"]) == {"paper", "default"}
    for result in numbers["settings"].values():
        assert_entries(result["independent"], [4**level for level in range(5)])
        standard = result["independent"]["standard"]
        relaxed = result["independent"]["relaxed"]
        assert standard["l2"][-1] == pytest.approx(0.121, rel=0.005)
        assert relaxed["l2"][-1] == pytest.approx(0.0899, rel=0.005)
        assert relaxed["orders"]["l2"] == pytest.approx(0.95, abs=0.01)
        assert standard["h1"][-1] == pytest.approx(0.862, rel=0.005)
        assert relaxed["h1"][-1] == pytest.approx(0.0319, rel=0.02)
        assert relaxed["solve_l2"][-1] == pytest.approx(0.00685, rel=0.02)
        assert result["step"]["relaxed"]["solve_l2"][-1] == pytest.approx(0.00176, rel=0.02)
    spot = numbers["settings"]["default"]["spot"]["relaxed"]
    assert spot["l2"][-1] == pytest.approx(0.227, rel=0.005)
    assert spot["solve_l2"][-1] == pytest.approx(0.00627, rel=0.02)


@pytest.mark.long
def test_operator_norm_falls_on_triangles_and_tetrahedra(tmp_path: Path) -> None:
    numbers = demo("beyond_paper", tmp_path)
    known = {
        "plate": {"l2": 0.311, "solve_l2": 0.0581, "compression": 0.321},
        "block": {"l2": 0.541, "solve_l2": 0.0969, "compression": 0.680},
    }
    for name, dim in (("plate", 2), ("block", 3)):
        result = numbers[name]
        assert result["dim"] == dim
        assert_entries(result, result["cells"])
        standard, relaxed = result["standard"], result["relaxed"]
        for series in (standard, relaxed):
            assert (np.diff([1, *series["compression"]]) < 0).all()
            assert series["l2"][-1] < series["l2"][0] < 1
        finest = {key: relaxed[key][-1] for key in known[name]}
        assert finest == pytest.approx(known[name], rel=0.02)
        assert relaxed["solve_compression"][-1] < relaxed["compression"][-1] / 10
        assert relaxed["h1"][-1] < standard["h1"][-1]


def test_darcy_meets_plain_solves_on_any_number_of_ranks(tmp_path: Path) -> None:
    numbers, parallel = (demo("darcy", tmp_path, ranks=ranks) for ranks in (1, 2))
    for key in ("errors", "apply_errors", "joint_error", "observed"):
        assert parallel[key] == pytest.approx(numbers[key], rel=1e-8)
    assert numbers["errors"] == pytest.approx([0.00520, 0.00638, 0.00870], rel=0.02)
    assert numbers["apply_errors"] == pytest.approx([0.1452, 0.1535, 0.1954], rel=0.002)
    # These two are mostly the sampling error of the 64 plain solves.
    assert numbers["joint_error"] == pytest.approx(0.0626, rel=0.02)
    assert numbers["observed"]["mean"] == pytest.approx(numbers["observed"]["plain"], rel=0.02)


def test_the_pumping_plan_meets_both_limits_and_plain_solves_agree(tmp_path: Path) -> None:
    numbers = demo("pumping_plan", tmp_path, ranks=2)
    assert numbers["planned_holds"] == pytest.approx(0.95, abs=1 / 40)
    assert numbers["planned_river_share"] == pytest.approx(0.8, abs=1e-3)
    assert sum(numbers["rates"].values()) == pytest.approx(3415, rel=0.01)
    # Within two standard errors of 40 fresh samples.
    assert numbers["fresh_holds"] == pytest.approx(0.95, abs=0.07)
    assert numbers["fresh_river_share"] == pytest.approx(0.8, abs=0.02)


def test_aquifer_has_plausible_heads_on_two_ranks(tmp_path: Path) -> None:
    numbers = demo("aquifer", tmp_path, ranks=2)
    assert numbers["operator_error"] <= numbers["tolerance"]
    assert max(numbers["head_error"], numbers["drawdown_error"]) < numbers["tolerance"]
    low, high = numbers["head_range"]
    assert low < 0  # In a well, below the lake.
    assert high == pytest.approx(6)  # Where the river enters.
    wells = numbers["beside_wells"]
    assert wells["head"] == pytest.approx(wells["plain_head"], rel=0.01)
    assert wells["drawdown"] == pytest.approx(wells["plain_drawdown"], rel=0.01)
    # Thiem's formula with the method of images, for well A at 350 m from a straight river.
    thiem = 3000 / 86_400 / (2 * math.pi * 5e-4 * 20) * math.log(2 * 350 / 100)
    assert wells["drawdown"][0] == pytest.approx(thiem, rel=numbers["tolerance"])
    written = meshio.read(tmp_path / "results" / "aquifer.xdmf")
    assert written.point_data["head"].max() == pytest.approx(high)
    assert set(written.point_data) == {"head", "drawdown", "standard_error"}
    assert set(written.cell_data) == {"conductivity"}
