"""The `lodfenics` command gives the library's numbers, and one line for a mistake."""

import csv
import json
import re
import shlex
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers.functions import full_disk
from helpers.jobs import ENVIRONMENT, ROOT, run_code
from helpers.oracle import assert_close, distance

import lodfenics as lod
from lodfenics.cli import defaults, main
from lodfenics.cli.groups import named_group
from lodfenics.cli.options import parse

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


def test_solve_writes_the_values_of_the_library(report):
    found = report(
        "solve op.npz --source '-x^2' --well 0.2,0.3,-1 --standard-error --probe 0.2,0.8 "
        "-o s.vtu --plot s.png"
    )
    operator = lod.load("op.npz")
    wells = lod.Wells([[0.2, 0.3]], -1, lambda x: -(x[0] ** 2))
    expected = [operator.solve(wells), operator.standard_error(wells, of="solve")]
    written = meshio.read("s.vtu").point_data
    for result, function in zip(found["results"], expected, strict=True):
        assert result["values"] == pytest.approx(lod.probe(function, [[0.2, 0.8]]), rel=1e-10)
        assert_close(np.sort(written[function.name].ravel()), np.sort(function.x.array), 1e-10)
    assert found["files"] == ["s.vtu", "s.png"]


def test_solve_gives_the_closed_form_for_a_well_on_the_lowest_level(report):
    points = np.outer(np.linspace(0, 1, 9), [1, 0, 0])
    meshio.write("bar.vtu", meshio.Mesh(points, [("line", [[i, i + 1] for i in range(8)])]))
    np.save("two.npy", np.outer([1.0, 4.0], np.ones(8)))
    report("build bar.vtu -o bar.npz --field two.npy --refinements 2 --level 1 --method exact")
    (result,) = report("solve bar.npz --well 0.375,1 --probe 0.375 --probe 0.75")["results"]
    green = 0.375 * (1 - np.array([0.375, 0.75]))
    assert result["values"] == pytest.approx(green * (1 + 1 / 4) / 2, rel=1e-10)


def test_only_apply_warns_of_a_well(folder, monkeypatch, capfd):
    monkeypatch.chdir(folder)
    capfd.readouterr()
    assert main(shlex.split("solve op.npz --well 0.2,0.3,-1")) == 0
    assert capfd.readouterr().err == ""
    assert main(shlex.split("apply op.npz --well 0.2,0.3,-1")) == 0
    (message,) = capfd.readouterr().err.splitlines()
    assert message.startswith("lodfenics: warning: A well")
    assert "Use solve" in message


def test_petsc_options_reach_the_solver_of_solve(report, capfd):
    line = "solve op.npz --source 1 --probe 0.2,0.8"
    iterative = f"{line} --petsc reference_pc_type=jacobi"
    expected = report(line)["results"][0]["values"]
    assert report(iterative)["results"][0]["values"] == pytest.approx(expected, rel=1e-8)
    assert main(shlex.split(f"{iterative} --petsc reference_ksp_max_it=2")) == 1
    assert "could not solve a reference system" in capfd.readouterr().err
    assert main(shlex.split(f"{line} --petsc reference_pc_typo=jacobi")) == 0
    assert re.search("No solver used .* reference_pc_typo", capfd.readouterr().err)


def test_a_solve_tolerance_is_met(report):
    field = "--field 'uniform(1, 5, cell_size=1/16)' --refinements 1"
    built = report(f"build plate.msh -o met.npz {field} --solve-tolerance 0.03")
    assert built["info"]["method"] == "exact"
    assert built["solve_errors"]["total"] <= 0.03 < built["errors"]["total"]
    operator = lod.load("met.npz")
    field = lod.fields.Uniform(1, 5, cell_size=1 / 16)
    truth = lod.monte_carlo(operator.hierarchy, field, 1.0, samples=256, seed=1)
    assert distance(operator.solve(1.0), truth) < 0.03


def test_a_trusted_checkpoint_is_compared_at_its_ends_only(report, capfd):
    samples = np.random.default_rng(0).uniform(1, 2, (4, 246))
    np.save("four.npy", samples)
    line = "build plate.msh -o four.npz --field four.npy --refinements 1 --level 2 --no-estimates"
    report(line)
    whole = lod.load("four.npz").solve(1.0).x.array.copy()
    line += " --checkpoint three.npz"
    report(f"{line} --samples 3")

    np.save("four.npy", samples * [[2], [1], [1], [1]])
    assert main(shlex.split(f"{line} --trust-checkpoint")) == 1
    assert "three.npz" in capfd.readouterr().err
    np.save("four.npy", samples * [[1], [2], [1], [1]])
    assert main(shlex.split(line)) == 1
    assert "three.npz" in capfd.readouterr().err
    report(f"{line} --trust-checkpoint")
    assert_close(lod.load("four.npz").solve(1.0).x.array, whole, 1e-10)


@pytest.mark.parametrize("line", [f"build plate.msh -o again.npz {PROBLEM}", "info op.npz"])
def test_the_errors_of_both_answers_are_printed(line, report, capfd):
    operator = lod.load("op.npz")
    found = report(line)
    assert main(shlex.split(line)) == 0
    text = capfd.readouterr().out
    for name, key in (("solve", "solve_errors"), ("apply", "errors")):
        errors = getattr(operator, key)
        expected = {kind: getattr(errors, kind) for kind in ("compression", "sampling", "total")}
        assert {kind: found[key][kind] for kind in expected} == pytest.approx(expected)
        (printed,) = re.findall(rf"^  {name}: (.*)", text, re.M)
        assert all(f"{kind} {value:.2g}" in printed for kind, value in expected.items())
    assert found["can_solve"]


def test_an_operator_of_the_first_release_says_how_to_get_solve(report, capfd):
    shutil.copy(ROOT / "tests" / "data" / "operator-1.npz", "old.npz")
    assert not report("info old.npz")["can_solve"]
    assert main(["solve", "old.npz"]) == 1
    assert "Build it again" in capfd.readouterr().err


def test_tables_give_what_the_flags_give_and_keep_their_names(report):
    Path("w.csv").write_text("Well;Rate;Y;X\nSüd;-0,5;0,3;0,2\n", "cp1252")
    Path("p.csv").write_text("Y\tX\tName\n0.8\t0.2\t=1+1\n0.1\t0.9\tMühle, alt\n", "utf-16")
    shared = "apply op.npz --well 0.9,0.9,1 --probe 0.1,0.1"
    typed = report(f"{shared} --well 0.2,0.3,-0.5 --probe 0.2,0.8 --probe 0.9,0.1")
    found = report(f"{shared} --wells w.csv --probes p.csv --csv named.csv")
    assert found["results"] == typed["results"]
    assert found["wells"]["labels"] == {"Well": ["", "Süd"]}
    with open("named.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["Name"] for row in rows] == ["", "'=1+1", "Mühle, alt"]
    assert [float(row["mean"]) for row in rows] == typed["results"][0]["values"]
    report("apply op.npz --well 0.9,0.9,1 --wells w.csv --probes named.csv --csv again.csv")
    assert Path("again.csv").read_bytes() == Path("named.csv").read_bytes()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--probes far.csv", "far.csv, line 3: the point [2.0, 0.1] lies outside"),
        ("--wells far.csv", "far.csv, line 3: the point [2.0, 0.1] lies outside"),
        ("--wells far.csv --probe 0.1,0.1 --csv far.csv", "overwrite an input"),
        ("--wells none.csv", "Cannot read none.csv"),
        ("--probe 0.1,0.1 --probe 0.1,0.2 --csv far.csv", "Cannot write far.csv"),
    ],
)
def test_a_failure_names_the_table_and_keeps_it(flags, cause, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    text = "x,y,rate\n0.1,0.1,1\n2,0.1,1\n"
    Path("far.csv").write_text(text)
    lod.load("op.npz").apply(1.0)  # Whatever must be compiled is cached before the disk is full.
    with full_disk(16):
        status = main(shlex.split(f"apply op.npz {flags}"))
    assert status == 1
    assert cause in capsys.readouterr().err
    assert Path("far.csv").read_text() == text


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        ("k=1", ("k", "1")),
        ("k=1=2", ("k=1", "2")),
        ("k=1==x", ("k", "1==x")),
        ("k=1=x>=0", ("k=1", "x>=0")),
        ("h = 12 m=12", ("h = 12 m", "12")),
        ("=a=uniform(1, 2, cell_size=1)", ("=a", "uniform(1, 2, cell_size=1)")),
        ("Su\u0308d=1", ("Süd", "1")),
        ("7=x==1", ("7", "x==1")),
    ],
)
def test_a_group_may_have_any_name(flag, expected):
    (pair,) = parse(["build", "m.msh", "-o", "o.npz", "--zone", flag]).zone
    assert named_group(*pair, ["k", "k=1", "h = 12 m", "=a", "Süd"]) == expected


def test_accents_survive_an_ascii_locale(folder, monkeypatch):
    renamed = (folder / "plate.msh").read_text().replace('"outer"', '"Süd=$1"')
    (folder / "süd.msh").write_text(renamed, "utf-8")
    (folder / "süd.csv").write_text("name,x,y\nMühle,0,0.5\n", "utf-8")
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setitem(ENVIRONMENT, name, value)
    code = r"""
        import shlex, sys
        import lodfenics as lod
        from lodfenics.cli import main
        assert sys.stdout.encoding == "ascii"
        print([main(shlex.split(line)) for line in sys.argv[1:]])
        mean = lod.load("op.npz").apply(1.0)
        mean.name = "H\xf6he"
        lod.write("h\xf6he.vtu", mean)
    """
    result = run_code(
        1,
        code,
        "info süd.msh",
        "build süd.msh -o süd.npz --dirichlet Süd=$1=7 --field 1 --refinements 1 --level 2",
        "apply süd.npz --smooth --probes süd.csv -o süd.xdmf",
        "apply süd.npz --probes öde.csv",
        cwd=folder,
    )
    assert all(text in result.stdout for text in ("Süd=$1", "Wrote süd.npz", "[0, 0, 0, 1]"))
    assert "Cannot read öde.csv" in result.stderr
    assert float(result.stdout.split("Mühle,0.0,0.5,")[1].split()[0]) == pytest.approx(7)
    assert list(meshio.read(folder / "süd.xdmf").point_data) == ["mean"]
    assert list(meshio.read(folder / "höhe.vtu").cell_data) == ["Höhe"]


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
        ("build plate.msh -o a.npz --refinements 1 --solve-tolerance 0", "--solve-tolerance"),
        ("solve op.npz --well -3,4,-1e-3", "outside the mesh"),
        ("solve op.npz --petsc reference_pc_type=none_such", "PETSc refuses"),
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


def test_two_ranks_give_the_same_operator_and_one_output_and_report_a_mistake_once(folder):
    code = """
        import runpy, sys
        from lodfenics.cli import main
        assert main(sys.argv[1:]) == 0
        sys.argv[1:] = ["apply", "op.npz", "--source", "sqrt(x - 0.1)"]
        runpy.run_module("lodfenics", run_name="__main__")
    """
    line = f"build plate.msh -o two.npz {PROBLEM} --json --plot-coefficient a.png"
    result = run_code(2, code, *shlex.split(line), cwd=folder, check=False)
    (message,) = result.stderr.splitlines()
    assert (result.returncode, "not finite" in message) == (1, True)
    assert json.loads(result.stdout)["defaults"] == {"ranks_per_sample": 1}
    one, two = (lod.load(folder / name).cell_means([1]) for name in ("op.npz", "two.npz"))
    np.testing.assert_allclose(two, one, atol=1e-10)
