"""The `lodfenics` command gives the library's numbers, and one line for a mistake."""

import json
import shlex
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from support import ROOT, run, run_code

import lodfenics as lod
from lodfenics.cli import defaults, main

PROBLEM = (
    "--field 'uniform(1, 5, cell_size=1/4)' --dirichlet 'outer=-x' --flux hole=2 "
    "--refinements 1 --level 3 --samples 4 --seed 3"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    for name in ("plate.msh", "block.msh"):
        shutil.copy(ROOT / "meshes" / name, folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(shlex.split(f"build plate.msh -o op.npz {PROBLEM}")) == 0
    return folder


@pytest.fixture
def report(folder, monkeypatch, capfd):
    """Runs a command in the folder, and returns its JSON."""
    monkeypatch.chdir(folder)

    def command(line):
        capfd.readouterr()
        assert main([*shlex.split(line), "--json"]) == 0
        return json.loads(capfd.readouterr().out)

    return command


def test_build_gives_the_operator_of_compress(folder):
    expected = lod.compress(
        lod.Hierarchy(lod.read_mesh(folder / "plate.msh"), refinements=1),
        lod.fields.Uniform(1, 5, cell_size=0.25),
        level=3,
        samples=4,
        seed=3,
        dirichlet={"outer": lambda x: -x[0]},
        flux={"hole": 2},
        estimate_errors=True,
    )
    means = lod.load(folder / "op.npz").cell_means([0, 1])
    np.testing.assert_allclose(means, expected.cell_means([0, 1]), atol=1e-12)


def test_defaults_on_a_tiny_rod_give_the_closed_form(report):
    length = 6e-6
    points = np.outer(np.linspace(0, length, 7), [1, 0, 0])
    meshio.write("rod.vtu", meshio.Mesh(points, [("line", [[i, i + 1] for i in range(6)])]))
    built = report("build rod.vtu -o rod.npz")
    assert built["defaults"] == {"refinements": 9, "level": 8, "samples": 16}
    assert built["errors"]["total"] < 0.1
    # With many independent layers, u is near the parabola for the harmonic mean of A.
    top = length**2 / 8 * np.log(10 / 0.5) / 9.5
    assert report("apply rod.npz")["results"][0]["max"] == pytest.approx(top, rel=0.03)


def test_apply_writes_the_values_of_the_library(report):
    Path("points.csv").write_text("x,y\n0.2, 0.8  # a well\n")
    found = report(
        "apply op.npz --source -1 --source '-x^2' --well 0.2,0.3,-1e-3 --smooth --standard-error "
        "--probe 0.1,0.1 --probes points.csv --csv u.csv -o u.vtu -o u.xdmf --plot u.png"
    )
    wells = lod.Wells([[0.2, 0.3]], -1e-3, lambda x: -(x[0] ** 2))
    mean = lod.load("op.npz").reconstruct(wells)
    table = np.genfromtxt("u.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["mean_2"], lod.probe(mean, [[0.1, 0.1], [0.2, 0.8]]))
    assert found["results"][2]["values"] == table["mean_2"].tolist()
    assert meshio.read("u.vtu").point_data["mean_2"].max() == pytest.approx(mean.x.array.max())
    assert found["files"] == ["u.vtu", "u.xdmf", "u.h5", "u_1.png", "u_2.png", "u.csv"]
    assert all(Path(name).is_file() for name in found["files"])


def test_zones_and_ensembles_reach_the_solution(report):
    np.save("k.npy", np.outer([2.0, 2.0], np.ones(428)))
    built = report(
        "build block.msh -o block.npz --zone upper=k.npy --field 2 --dirichlet top=z --flux "
        "bottom=-2 --refinements 1 --method exact --petsc ksp_monitor --memory-limit 1GB "
        "--truncation standard --checkpoint run.npz --plot-levels l.png --slice x=0.4"
    )
    assert (built["info"]["samples"], built["cut"]) == (2, built["level"])
    # u = z solves this problem.
    with np.load("block.npz") as file:
        heights = file["cell_centres"][:, 2]
    np.testing.assert_allclose(lod.load("block.npz").cell_means([0])[:, 0], heights, atol=1e-9)


def test_info_counts_what_the_files_hold(report):
    mesh, operator = report("info plate.msh"), report("info op.npz")
    assert (mesh["cells"], mesh["extent"]) == (246, [[0, 1], [0, 1]])
    assert {group["name"] for group in mesh["groups"]} == {"plate", "outer", "hole"}
    assert mesh["groups"][0]["size"] == 246
    assert operator["entries"] == lod.load("op.npz").matrix.nnz
    assert operator["mesh"]["fine_cells"] == 4 * 246


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("build plate.msh -o a.npz --level two", "invalid int"),
        ("build none.msh -o a.npz", "no such file"),
        ("build plate.msh -o plate.msh", "overwrite an input"),
        ("build plate.msh -o none/a.npz", "Cannot write"),
        ("build plate.msh -o a.npz --plot-matrix m.doc", "ends in .png"),
        ("build plate.msh -o a.npz --refinements 1 --dirichlet left=0", "Known names"),
        ("build plate.msh -o a.npz --ranks-per-sample 2", "must divide"),
        ("build plate.msh -o a.npz --refinements 40", "memory"),
        ("apply plate.msh", "not a lodfenics operator"),
        ("apply op.npz --source 'log(x - 2)'", "not finite"),
        ("apply op.npz --well -3,4,-1e-3", "outside the mesh"),
        ("apply op.npz --well 0.1,0.1", "2 coordinates and a rate"),
        ("apply op.npz --probe 0.1,0.1 --csv op.npz", "overwrite an input"),
    ],
)
def test_a_mistake_gives_one_line(line, cause, folder, monkeypatch, capfd):
    monkeypatch.chdir(folder)
    capfd.readouterr()
    assert main(shlex.split(line)) != 0
    (message,) = capfd.readouterr().err.splitlines()
    assert message.startswith("lodfenics: error: ")
    assert cause in message


def test_ranks_share_a_sample_only_if_they_must():
    assert defaults.ranks_per_sample(8, 10**5, 32) == 1
    assert defaults.ranks_per_sample(8, 3 * 10**6, 32) == 4
    assert defaults.ranks_per_sample(6, 10**5, 2) == 3


def test_help_does_not_load_dolfinx():
    code = """
        import sys
        from lodfenics.cli import main
        assert main(["build", "--help"]) == 0 and "dolfinx" not in sys.modules
        assert main(["--version"]) == 0
    """
    text = run_code(1, code).stdout
    assert all(word in text for word in ("examples:", "DOLFINx 0.11", "PETSc 3."))


def test_two_ranks_give_the_same_operator_and_one_output(folder):
    line = f"build plate.msh -o two.npz {PROBLEM} --json --plot-coefficient a.png"
    result = run(2, "-m", "lodfenics", *shlex.split(line), cwd=folder)
    assert json.loads(result.stdout)["defaults"] == {"ranks_per_sample": 1}
    one, two = (lod.load(folder / name).cell_means([1]) for name in ("op.npz", "two.npz"))
    np.testing.assert_allclose(two, one, atol=1e-10)


def test_two_ranks_report_a_mistake_once(folder):
    line = ["apply", "op.npz", "--source", "sqrt(x - 0.1)"]
    result = run(2, "-m", "lodfenics", *line, cwd=folder, check=False)
    assert (result.returncode, result.stdout, len(result.stderr.splitlines())) == (1, "", 1)
