"""The code in the manual runs, and gives what the text says."""

import re
import shlex
import shutil

import meshio
import numpy as np
import pytest
from helpers.jobs import ROOT, run_code
from helpers.oracle import assert_close, distance

import lodfenics as lod
from lodfenics.cli.run import main


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def test_the_script_in_the_readme(tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    check = (
        "check = operator.verify(field, lambda x: x[0] > 0.5)\n"
        "print(mean.function_space.ufl_element().degree, check.solve_error, check.error)"
    )
    printed = run_code(1, "".join(blocks("README.md", "python")) + check, cwd=tmp_path).stdout
    degree, solve_error, error = map(float, printed.split()[-3:])
    assert degree == 1
    assert solve_error == pytest.approx(0.00267, rel=0.02)
    assert error == pytest.approx(0.1079, rel=0.002)
    # The command line's defaults on this mesh are the script's arguments.
    (estimates,) = (block for block in blocks("docs/cli.md", "text") if "solve:" in block)
    assert estimates in printed
    assert {"mean.png", "mean.xdmf", "plate.npz"} <= {path.name for path in tmp_path.iterdir()}


def test_the_tutorial(tmp_path, monkeypatch):
    assert blocks("docs/tutorial.md", "c") == [(ROOT / "meshes" / "valley.geo").read_text()]
    shutil.copy(ROOT / "meshes" / "valley.msh", tmp_path)
    result = run_code(2, "".join(blocks("docs/tutorial.md", "python")), cwd=tmp_path)
    assert "Warning" not in result.stderr
    (heads,) = blocks("docs/tutorial.md", "text")
    assert all(line in result.stdout for line in heads.splitlines())
    error = re.search(r"plain loop: (\S+)%", result.stdout)[1]
    assert float(error) < 0.5
    assert f"Here it is {error}%" in (ROOT / "docs" / "tutorial.md").read_text()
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
    save = "np.save('mean.npy', mean.x.array)"
    result = run_code(1, "".join([*serial, maps, dealt, loaded, save]), cwd=tmp_path)
    assert "Warning" not in result.stderr
    operator = lod.load(tmp_path / "operator.npz")
    assert_close(np.load(tmp_path / "mean.npy"), operator.solve(1).x.array, 1e-8)
    plain = operator.verify(lod.fields.Uniform(0.5, 10, cell_size=1 / 8), 1).reference
    assert distance(operator.solve(1), plain) == pytest.approx(0.00683, rel=0.02)


def test_the_page_on_questions(tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    result = run_code(1, "".join(blocks("docs/questions.md", "python")), cwd=tmp_path)
    assert "Warning" not in result.stderr
    assert [result.stdout] == blocks("docs/questions.md", "text")
    assert {"above.png", "piezometer.png"} <= {path.name for path in tmp_path.iterdir()}


def test_the_page_on_grids(tmp_path):
    check = "assert k.tolist() == [[0.5, 0.5], [0.5, 20]] and tensors.ufl_shape == (3, 3)"
    result = run_code(1, "".join(blocks("docs/grids.md", "python")) + check, cwd=tmp_path)
    assert result.stderr.count("Warning") == result.stderr.count("pinch out") == 1
    assert [result.stdout] == blocks("docs/grids.md", "text")


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
