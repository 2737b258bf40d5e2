"""The code in the manual runs, and gives what the text says."""

import re
import shlex
import shutil

import meshio
import numpy as np
import pytest
from oracle import assert_close, distance
from support import ROOT, run_code

import lodfenics as lod
from lodfenics.cli.run import main


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def test_the_script_in_the_readme(tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    check = "print(operator.verify(field, lambda x: x[0] > 0.5).error)"
    result = run_code(1, "".join(blocks("README.md", "python")) + check, cwd=tmp_path)
    assert 0.01 < float(result.stdout.split()[-1]) < 0.15
    assert {"mean.png", "mean.xdmf", "plate.npz"} <= {path.name for path in tmp_path.iterdir()}


def test_the_tutorial(tmp_path, monkeypatch):
    assert blocks("docs/tutorial.md", "c") == [(ROOT / "meshes" / "valley.geo").read_text()]
    shutil.copy(ROOT / "meshes" / "valley.msh", tmp_path)
    printed = run_code(2, "".join(blocks("docs/tutorial.md", "python")), cwd=tmp_path).stdout
    heads = sorted({float(head) for head in re.findall(r"(\S+) \+- \S+ m", printed)})
    assert 8 < heads[0] < heads[1] < heads[2] < 12
    assert heads[1] == pytest.approx((heads[0] + heads[2]) / 2, abs=0.011)
    assert float(re.search(r"plain loop: (\S+)%", printed)[1]) < 1
    assert (tmp_path / "valley.png").exists()

    monkeypatch.chdir(tmp_path)
    plan = lod.Wells([[500, 500]], -4e-4, 1e-10)
    scripted = lod.load("valley.npz")
    for line in blocks("docs/tutorial.md", "sh")[-1].replace("\\\n", "").splitlines():
        assert main(shlex.split(line)[1:]) == 0
    assert_close(lod.load("valley.npz").cell_means([plan]), scripted.cell_means([plan]), 1e-8)
    (written,) = meshio.read("valley.vtu").point_data.values()
    assert_close(np.sort(written.ravel()), np.sort(scripted.reconstruct(plan).x.array), 1e-8)


def test_the_scripting_page(tmp_path):
    *serial, dealt = blocks("docs/scripting.md", "python")
    check = "assert np.allclose(result, operator.cell_means([1])[:, 0]) and 12 < min(result)\n"
    run_code(1, "".join(serial) + check + dealt, cwd=tmp_path)
    operator, field = (
        lod.load(tmp_path / "operator.npz"),
        lod.fields.Uniform(0.5, 10, cell_size=1 / 8),
    )
    assert distance(operator.reconstruct(1), operator.verify(field, 1).reference) < 0.05


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
