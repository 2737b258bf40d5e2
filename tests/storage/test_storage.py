"""The operator's file: what it keeps, its older formats, its description, and damage."""

import errno
import io
import os
import re
import shutil
import zipfile

import numpy as np
import pytest
from helpers.jobs import ROOT, run_code, run_code_here
from helpers.oracle import CELLS, Plain, assert_close, box, example, rough, small_hierarchy

import lodfenics as lod
from lodfenics.support.files import UnwritableError

FIELD = lod.fields.Uniform(0.5, 10, cell_size=0.25)
DATA = ROOT / "tests" / "data"


def stored_run(samples, **options):
    """The call that made the files in tests/data, with 3 samples."""
    return lod.compress(
        example("plate", 0),
        [lambda x, k=k: 1 + k * x[0] + x[1] for k in range(samples)],
        level=2,
        method="exact",
        truncation=4,
        dirichlet={"hole": lambda x: x[1]},
        flux={"outer": 0.5},
        estimate_errors=True,
        **options,
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "operator.npz"
    return stored_run(3, output=path), path


def rewritten(source, target, **changes):
    with np.load(source) as file:
        arrays = {**file, **changes}
    np.savez(target, **{name: array for name, array in arrays.items() if array is not None})
    return target


def assert_same_results(loaded, operator):
    wells = lod.Wells([[0.1, 0.1]], 2.0, rough)
    for method in ("apply", "reconstruct", "standard_error"):
        first, second = (getattr(o, method)(wells) for o in (loaded, operator))
        points = second.function_space.tabulate_dof_coordinates()
        assert_close(lod.probe(first, points), second.x.array, 1e-9)


@pytest.mark.parametrize("cell", CELLS)
def test_a_loaded_operator_is_the_saved_one(cell, tmp_path):
    operator = lod.compress(small_hierarchy(cell), FIELD, level=2, samples=2)
    operator.save(tmp_path / "größe 1.op")
    loaded = lod.load(tmp_path / "größe 1.op")
    assert os.listdir(tmp_path) == ["größe 1.op"]
    assert (loaded.matrix != operator.matrix).nnz == 0
    assert (loaded.info, str(loaded)) == (operator.info, str(operator))
    assert_close(loaded.cell_means([rough]), operator.cell_means([rough]), 1e-14)
    on_old_mesh = operator.apply(rough)
    assert_close(loaded.cell_means([on_old_mesh]), operator.cell_means([on_old_mesh]), 1e-12)


def test_boundary_data_names_and_estimates_are_stored(saved):
    operator, path = saved
    loaded = lod.load(path)
    assert loaded.errors == operator.errors
    assert loaded.hierarchy.physical_groups == operator.hierarchy.physical_groups
    assert_same_results(loaded, operator)


def test_format_1_opens_with_the_results_of_today(saved):
    loaded = lod.load(DATA / "operator-1.npz")
    assert_same_results(loaded, saved[0])
    assert loaded.errors.sampling == pytest.approx(saved[0].errors.sampling, rel=1e-6)
    hole = loaded.hierarchy.facet_tags.find(loaded.hierarchy.physical_groups["hole"].tag)
    samples = [lambda x, k=k: 1 + k * x[0] + x[1] for k in range(3)]
    assert_close(loaded.matrix.toarray(), Plain(loaded.hierarchy, hole).green(samples, 2), 1e-11)


def test_format_1_refines_tetrahedra_as_it_did():
    loaded = lod.load(DATA / "operator-1-refined.npz")
    plain = Plain(loaded.hierarchy)
    assert_close(loaded.matrix.toarray(), plain.green([rough], 2), 1e-11)
    assert not loaded.reconstruct(1).x.array[plain.fixed].any()


def test_a_checkpoint_of_format_1_is_continued(tmp_path):
    path = shutil.copy(DATA / "checkpoint-1.npz", tmp_path)
    resumed, whole = stored_run(5, checkpoint=path), stored_run(5)
    assert_same_results(resumed, whole)
    assert_close(resumed.solve(1.0).x.array, whole.solve(1.0).x.array, 1e-10)
    assert resumed.solve_errors.total == pytest.approx(whole.solve_errors.total, rel=1e-6)


def test_an_operator_of_format_1_says_how_to_get_solve(tmp_path):
    old = lod.load(DATA / "operator-1.npz")
    old.save(tmp_path / "again.npz")
    for operator in (old, lod.load(tmp_path / "again.npz")):
        assert operator.solve_errors is None
        with pytest.raises(ValueError, match=r"built by lodfenics 0\.1.*Build it again"):
            operator.solve(1.0)


def run_of_format_2(**options):
    """It made those files, with `level=2, keep=2, samples=3`, and with `solve_tolerance=0.2`."""
    active = np.arange(12).reshape(3, 4) > 0
    hierarchy = lod.Hierarchy(lod.grid_mesh(range(5), range(4), active=active), refinements=2)
    equation = lod.Diffusion(dirichlet={"xmin": 1}, robin={"xmax": (2, 0)}, reaction=0.1)
    field = lod.fields.LogNormal(1, 0.5, correlation_length=2, measurements=([[2, 2]], [3]))
    return lod.compress(hierarchy, field, equation=equation, points=[[1.5, 1.5]], **options)


def assert_same_answers(loaded, operator):
    source = np.arange(12.0).reshape(3, 4)
    assert_close(loaded.solve(source).x.array, operator.solve(source).x.array, 1e-8)
    assert loaded.inflow(source) == pytest.approx(operator.inflow(source), rel=1e-8)


def test_format_2_opens_and_is_continued(tmp_path):
    loaded = lod.load(DATA / "operator-2.npz")
    today = run_of_format_2(level=2, keep=2, samples=3)
    assert_same_answers(loaded, today)
    assert_close(loaded.distribution(1).at_points, today.distribution(1).at_points, 1e-8)

    options = {"level": 2, "keep": 2, "samples": 5}
    path = shutil.copy(DATA / "checkpoint-2.npz", tmp_path)
    assert_same_answers(run_of_format_2(checkpoint=path, **options), run_of_format_2(**options))

    path = shutil.copy(DATA / "checkpoint-2-multilevel.npz", tmp_path)
    resumed = run_of_format_2(checkpoint=path, solve_tolerance=0.2)
    assert_same_answers(resumed, run_of_format_2(solve_tolerance=0.2))


def test_the_documented_lines_apply_a_file_with_numpy_and_scipy_alone(saved, tmp_path):
    operator, path = saved
    shutil.copy(path, tmp_path / "operator.npz")
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "formats.md").read_text(), re.S)[1]
    assert "lodfenics" not in code
    mean = run_code_here(code, cwd=tmp_path).names["mean"]
    assert_close(mean, operator.cell_means([lambda x: x[0]])[:, 0], 1e-12)


@pytest.mark.parametrize("clay", [1.0, 1e-4])
def test_the_documented_lines_solve_with_scipy_and_a_stiffness_matrix(clay, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hierarchy = example("plate", 1)
    members = [lambda x, k=k: np.where(x[1] > 0.7, clay, 1) * (1 + k * x[0]) for k in range(3)]
    heads = {"outer": lambda x: 5 + x[1], "hole": 5.0}
    operator = lod.compress(hierarchy, members, level=3, dirichlet=heads, output="operator.npz")
    plain = Plain(hierarchy)
    position = hierarchy.mesh.topology.original_cell_index
    reference = lod.realisation(hierarchy, [1.0])
    reference.x.array[:] = np.load("operator.npz")["reference"][position]
    matrix = plain.stiffness(reference)[plain.free]
    expected = operator.solve(rough).x.array
    source_load = plain.load(rough)[plain.free]
    np.savez(
        "given.npz",
        stiffness=matrix[:, plain.free].toarray(),
        integrals=plain.coupling[plain.free][:, np.argsort(position)].T.toarray(),
        source_load=source_load,
        load=source_load - matrix[:, plain.fixed] @ expected[plain.fixed],
    )
    opening, solving = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/formats.md").read_text(), re.S
    )
    given = (
        "stiffness, integrals, source_load, load = np.load('given.npz').values()\n"
        "stiffness, integrals = csr_array(stiffness), csr_array(integrals)\n"
    )
    solution = run_code_here(opening + given + solving, cwd=tmp_path).names["solution"]
    assert_close(solution - 5, expected[plain.free] - 5, 1e-9)


def test_the_documented_tree_of_four_intervals(tmp_path):
    hierarchy = lod.Hierarchy(box("interval", 4), refinements=1)
    lod.compress(hierarchy, [1.0], output=tmp_path / "o.npz")
    rows = ", ".join(str(tuple(row)) for row in np.load(tmp_path / "o.npz")["mesh_tree"].tolist())
    assert f"Four intervals have the rows {rows}:" in (ROOT / "docs/formats.md").read_text()


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no operator file.*nothing\.npz"):
        lod.load(tmp_path / "nothing.npz")


def test_truncated_and_corrupted_files_are_refused_or_harmless(saved, tmp_path):
    operator, source = saved
    data, path, refused = source.read_bytes(), tmp_path / "broken.npz", 0
    for end in (0, 3, len(data) // 2, len(data) - 5):
        path.write_bytes(data[:end])
        with pytest.raises(ValueError, match=r"broken\.npz is damaged"):
            lod.load(path)
    for position in np.random.default_rng(0).integers(len(data), size=60):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x55]) + data[position + 1 :])
        try:
            assert_close(lod.load(path).cell_means([rough]), operator.cell_means([rough]), 1e-14)
        except ValueError as error:
            assert "broken.npz" in str(error)
            refused += 1
    assert refused > 30


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 99}, "format version 99, which is newer.*Upgrade"),
        ({"format": None}, "not a lodfenics operator"),
        ({"format": "lodfenics checkpoint"}, "but a lodfenics checkpoint"),
        ({"response": None}, "damaged.*response"),
        ({"response": np.zeros(3)}, r"damaged.*response has type float64 and shape \(3,\)"),
        ({"response": np.array([{}] * 16)}, "damaged.*type object"),
        ({"matrix_indices": np.full(256, 99)}, "damaged"),
        ({"mesh_points": np.zeros((2, 2))}, "mesh has been changed"),
        ({"metadata": "{"}, "damaged"),
    ],
)
def test_files_that_do_not_fit_together_are_refused(saved, tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        lod.load(rewritten(saved[1], tmp_path / "changed.npz", **changes))


def test_any_missing_array_is_noticed(tmp_path):
    files = {"output": tmp_path / "operator.npz", "checkpoint": tmp_path / "run.npz"}
    stored_run(3, keep=2, **files)
    for argument, path in files.items():
        read = lod.load if argument == "output" else lambda path: stored_run(3, checkpoint=path)
        with np.load(path) as file:
            names = set(file) - {"format"}  # Without that, it is no file of ours.
        assert {"kept_responses", "pilot_coefficients"} <= names or {"logs", "kept_1"} <= names
        for name in names:
            with pytest.raises(ValueError, match=f"damaged.*{name}"):
                read(rewritten(path, tmp_path / "less.npz", **{name: None}))


@pytest.mark.parametrize("name", ["density", "kept"])
def test_a_changed_name_in_the_directory_of_a_released_file_is_noticed(name, tmp_path):
    data = bytearray((DATA / "release-0.2.0-operator-weighted-means.npz").read_bytes())
    data[data.rindex(f"{name}.npy".encode())] ^= 1
    (tmp_path / "changed.npz").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        lod.load(tmp_path / "changed.npz")


def test_a_claimed_size_is_checked_before_it_is_allocated(saved, tmp_path):
    path = rewritten(saved[1], tmp_path / "huge.npz", mesh_points=None)
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile(path, "a") as file:
        file.writestr("mesh_points.npy", header.getvalue())
    with pytest.raises(ValueError, match="claims 16000000000000 bytes"):
        lod.load(path)


def test_a_compressed_copy_opens(saved, tmp_path):
    with np.load(saved[1]) as file:
        np.savez_compressed(tmp_path / "small.npz", **file)
    assert (lod.load(tmp_path / "small.npz").matrix != saved[0].matrix).nnz == 0


@pytest.mark.parametrize("argument", ["output", "checkpoint"])
@pytest.mark.parametrize("name", ["missing/operator.npz", "."])
def test_an_unwritable_path_is_found_before_the_sampling(tmp_path, argument, name):
    never = lod.fields.Custom(lambda rng, x: pytest.fail("It sampled."))
    with pytest.raises(OSError, match="Cannot write"):
        lod.compress(small_hierarchy("interval"), never, **{argument: tmp_path / name})


def test_a_full_disk_leaves_the_older_file_whole(saved, tmp_path, monkeypatch):
    def fill(file, **_):
        file.write(b"half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "operator.npz"
    path.write_bytes(b"older")
    monkeypatch.setattr(np, "savez", fill)
    with pytest.raises(OSError, match="No space left"):
        saved[0].save(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"older", ["operator.npz"])


def test_a_kill_while_saving_leaves_the_older_file_whole(saved, tmp_path):
    path = tmp_path / "operator.npz"
    path.write_bytes(b"older")
    code = """
        import os, signal, sys, lodfenics
        os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        lodfenics.load(sys.argv[1]).save(sys.argv[2])
    """
    assert run_code(1, code, saved[1], path, check=False).returncode == -9
    assert path.read_bytes() == b"older"
    saved[0].save(path)
    assert os.listdir(tmp_path) == ["operator.npz"]


def test_a_failed_output_leaves_the_operator(tmp_path):
    folder = tmp_path / "results"
    folder.mkdir()

    def coefficient(x):
        if folder.exists():
            folder.rmdir()
        return 1 + x[0]

    hierarchy = example("plate", 0)
    with pytest.raises(UnwritableError, match=r"op\.npz") as caught:
        lod.compress(hierarchy, [coefficient], output=folder / "op.npz")
    assert (caught.value.operator.matrix != lod.compress(hierarchy, [coefficient]).matrix).nnz == 0
