"""The code in the manual runs, and gives what the text says."""

import re
import shlex
import shutil

import meshio
import numpy as np
import pytest
from helpers.jobs import ROOT, run_code, run_code_here
from helpers.oracle import Plain, assert_close, distance, realisations

import lodfenics as lod
from lodfenics.cli.run import main


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def script(page):
    return "".join(blocks(page, "python"))


def test_the_script_in_the_readme(tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    names, printed, warnings = run_code_here(script("README.md"), cwd=tmp_path)
    assert warnings == []
    # The command line's defaults on this mesh are the script's arguments.
    (estimates,) = (block for block in blocks("docs/cli.md", "text") if "solve:" in block)
    assert estimates in printed
    assert {"mean.png", "mean.xdmf", "plate.npz"} <= {path.name for path in tmp_path.iterdir()}

    def source(x):
        return x[0] > 0.5

    operator = names["operator"]
    plain = Plain(operator.hierarchy)
    samples = realisations(operator.hierarchy, names["field"], 16, scramblings=8)
    mean, of_one = plain.mean_solution(samples, np.c_[plain.load(source), plain.load(1.0)]).T
    # An estimate e promises an error of at most e |operator| |source|. The source 1 gives a lower
    # bound of the operator's norm.
    sizes = np.sqrt([plain.load(source).sum(), plain.measures.sum()])
    scale = plain.norm(of_one) * sizes[0] / sizes[1]
    assert plain.norm(names["mean"].x.array - mean) < operator.solve_errors.compression * scale
    error = plain.error_of_cells(operator.apply(source).x.array, mean)
    assert error * plain.norm(mean) < operator.errors.compression * scale


def assert_prints_as_the_tutorial_says(printed):
    (heads,) = blocks("docs/tutorial.md", "text")
    assert all(line in printed for line in heads.splitlines())
    error = re.search(r"plain loop: (\S+)%", printed)[1]
    assert f"Here it is {error}%" in (ROOT / "docs" / "tutorial.md").read_text()


def test_the_tutorial(tmp_path):
    assert blocks("docs/tutorial.md", "c") == [(ROOT / "meshes" / "valley.geo").read_text()]
    shutil.copy(ROOT / "meshes" / "valley.msh", tmp_path)
    names, printed, warnings = run_code_here(script("docs/tutorial.md"), cwd=tmp_path)
    assert warnings == []
    assert_prints_as_the_tutorial_says(printed)
    assert names["check"].solve_error < 0.005
    assert (tmp_path / "valley.png").exists()


@pytest.mark.long
def test_the_tutorial_gives_the_same_on_two_ranks_and_by_its_commands(tmp_path, monkeypatch):
    shutil.copy(ROOT / "meshes" / "valley.msh", tmp_path)
    result = run_code(2, script("docs/tutorial.md"), cwd=tmp_path)
    assert "Warning" not in result.stderr
    assert_prints_as_the_tutorial_says(result.stdout)
    assert (tmp_path / "valley.png").exists()

    monkeypatch.chdir(tmp_path)
    plan = lod.Wells([[500, 500]], -4e-4, 1e-10)
    scripted = lod.load("valley.npz")
    for line in blocks("docs/tutorial.md", "sh")[-1].replace("\\\n", "").splitlines():
        assert main(shlex.split(line)[1:]) == 0
    assert_close(lod.load("valley.npz").matrix.data, scripted.matrix.data, 1e-8)
    (written,) = meshio.read("valley.vtu").point_data.values()
    assert_close(np.sort(written.ravel()), np.sort(scripted.solve(plan).x.array), 1e-8)


def test_the_scripting_page(tmp_path):
    *serial, dealt, loaded = blocks("docs/scripting.md", "python")
    maps = """
linear_part = operator.solve(1).x.array - operator.solve(0).x.array
assert np.allclose(operator.solve(0).x.array, 12) and linear_part.max() > 0.1
assert np.allclose(image.x.array, linear_part, rtol=0, atol=1e-10)
assert np.allclose(values, linear_part, rtol=0, atol=1e-10)
assert table.shape == (64, 100)
assert len(around_a_well.measures(around_a_well.depth - 2)) == 128
"""
    names, _, warnings = run_code_here("".join([*serial, maps, dealt, loaded]), cwd=tmp_path)
    assert warnings == []
    operator = lod.load(tmp_path / "operator.npz")
    assert_close(names["mean"].x.array, operator.solve(1).x.array, 1e-8)
    plain = lod.monte_carlo(operator.hierarchy, names["field"], 1, samples=operator.info["samples"])
    # By docs/experiments.md, `solve` is at least 20 times closer to it than `apply`.
    assert distance(operator.solve(1), plain) < distance(operator.apply(1), plain) / 20


def test_the_page_on_questions(tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    result = run_code_here(script("docs/questions.md"), cwd=tmp_path)
    assert result.warnings == []
    assert [result.stdout] == blocks("docs/questions.md", "text")
    assert {"above.png", "piezometer.png"} <= {path.name for path in tmp_path.iterdir()}


def test_the_page_on_grids(tmp_path):
    result = run_code_here(script("docs/grids.md"), cwd=tmp_path)
    assert result.names["tensors"].ufl_shape == (3, 3)
    (warning,) = result.warnings
    assert "pinch out" in warning
    assert [result.stdout] == blocks("docs/grids.md", "text")


def test_the_page_on_arrays(tmp_path):
    result = run_code_here(script("docs/arrays.md"), cwd=tmp_path)
    assert result.warnings == []
    assert [result.stdout] == blocks("docs/arrays.md", "text")[:1]


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
