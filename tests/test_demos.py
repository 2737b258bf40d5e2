"""Each demo's quick mode, run from another folder, against independent expectations."""

import json
import math
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import pytest
from matplotlib.image import imread
from support import ROOT, run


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
    assert numbers["cell_error"] < numbers["error"] < 4 * 2.0 ** -numbers["level"]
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


def test_1d_study_meets_the_closed_form(tmp_path: Path) -> None:
    numbers = demo("paper_1d", tmp_path, "--method", "both")
    # For a short correlation length, E[u] solves -u'' = E[1 / A] f.
    x = (np.arange(2**12) + 0.5) / 2**12
    mean = (x / 8 - np.maximum(x - 0.5, 0) ** 2 / 2) * math.log(10 / 0.5) / (10 - 0.5)
    assert numbers["reference"]["norm"] == pytest.approx(np.sqrt(np.mean(mean**2)), rel=0.01)
    best = np.linalg.norm(mean.reshape(2**6, -1).std(axis=1)) * 2**3 / np.linalg.norm(mean)

    assert set(numbers["settings"]) == {"paper", "default", "exact"}
    for result in numbers["settings"].values():
        assert_entries(result, [2**level for level in range(7)])
        standard, relaxed = result["standard"], result["relaxed"]
        assert relaxed["l2"][-1] == pytest.approx(best, rel=0.05)
        assert best < standard["l2"][-1] < 1.5 * best
        for series in (standard, relaxed):
            assert series["orders"]["l2"] == pytest.approx(1, abs=0.05)
        assert relaxed["h1"][-1] < 2**-6
        assert standard["h1"][-1] > 0.5


def test_2d_study_converges_on_two_ranks(tmp_path: Path) -> None:
    numbers = demo("paper_2d", tmp_path, ranks=2)
    assert set(numbers["settings"]) == {"paper", "default"}
    for result in numbers["settings"].values():
        assert_entries(result, [4**level for level in range(5)])
        standard, relaxed = result["standard"], result["relaxed"]
        assert relaxed["l2"][-1] < standard["l2"][-1] < 2.5 * 2**-4
        assert relaxed["orders"]["l2"] == pytest.approx(1, abs=0.15)
        assert relaxed["h1"][-1] < 0.1
        assert standard["h1"][-1] > 0.5


def test_operator_norm_falls_on_triangles_and_tetrahedra(tmp_path: Path) -> None:
    numbers = demo("beyond_paper", tmp_path)
    for name, dim in (("plate", 2), ("block", 3)):
        result = numbers[name]
        assert result["dim"] == dim
        assert_entries(result, result["cells"])
        standard, relaxed = result["standard"], result["relaxed"]
        for series in (standard, relaxed):
            assert (np.diff([1, *series["compression"]]) < 0).all()
            assert series["l2"][-1] < series["l2"][0] < 1
        assert relaxed["compression"][-1] < 3 * 2.0 ** -relaxed["level"][-1]
        assert relaxed["h1"][-1] < standard["h1"][-1]


def test_darcy_meets_plain_solves_on_any_number_of_ranks(tmp_path: Path) -> None:
    numbers, parallel = (demo("darcy", tmp_path, ranks=ranks) for ranks in (1, 2))
    for key in ("errors", "cell_errors", "joint_error", "observed"):
        assert parallel[key] == pytest.approx(numbers[key], rel=1e-8)
    bound = 4 * 2.0 ** -numbers["level"]
    assert max(*numbers["errors"], numbers["joint_error"]) < bound
    assert numbers["observed"]["mean"] == pytest.approx(numbers["observed"]["plain"], rel=bound)


def test_aquifer_has_plausible_heads_on_two_ranks(tmp_path: Path) -> None:
    numbers = demo("aquifer", tmp_path, ranks=2)
    assert numbers["cell_error"] < numbers["error"] < 2 * 2.0 ** -numbers["level"]
    low, high = numbers["head_range"]
    assert -1 < low <= 0  # The lake.
    assert 6 <= high < 10  # The river enters 6 m above it.
    wells = numbers["beside_wells"]
    assert wells["drawdown"] == pytest.approx(wells["plain_drawdown"], rel=0.3)
    # Thiem's formula with the method of images, for well A at 350 m from a straight river.
    thiem = 3000 / 86_400 / (2 * math.pi * 5e-4 * 20) * math.log(2 * 350 / 100)
    assert wells["drawdown"][0] == pytest.approx(thiem, rel=0.3)
    written = meshio.read(tmp_path / "results" / "aquifer.xdmf")
    assert written.point_data["head"].max() == pytest.approx(high)
    assert set(written.cell_data) == {"conductivity", "standard_error"}
