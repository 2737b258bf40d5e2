import fcntl
import json
import os
import pty
import subprocess

import pytest
from helpers.jobs import ENVIRONMENT, ROOT, command, run, run_code

CASES = [
    "every_cell_type",
    "ranks_that_share_a_cell_or_have_none",
    "boundaries_zones_wells_and_files",
    "functions_on_other_meshes",
    "dealt_samples",
    "multilevel_runs",
    "coarse_models_in_each_layout",
    "questions",
    "grids_and_measurements",
    "nested_meshes",
    "the_sparse_route",
    "the_adapted_basis",
    "errors_reach_every_rank",
]
# On two cores, three ranks take turns. So the cases that two ranks cover well count as long.
NEED_THREE = {"ranks_that_share_a_cell_or_have_none", "dealt_samples", "errors_reach_every_rank"}
RUNS = [
    *((2, case) for case in CASES),
    (2, "more_samples_than_communicators"),  # It is slow, and a leak shows on any number of ranks.
    pytest.param(2, "coarse_models_of_other_fields", marks=pytest.mark.long),
    *(pytest.param(3, case, marks=[pytest.mark.long] * (case not in NEED_THREE)) for case in CASES),
]
SHORT_RUN = """
from mpi4py import MPI
import dolfinx, time, lodfenics as lod
hierarchy = lod.Hierarchy(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8))
lod.compress(hierarchy, lod.fields.Custom(lambda rng, x: time.sleep(0.1) or 1), samples=12)
"""


def run_cases(ranks, cases, folder):
    """For each case, None or the output of its failure. Only a failure costs another mpirun."""
    result = run(
        ranks, ROOT / "tests" / "run" / "parallel_cases.py", *cases, cwd=folder, check=False
    )
    output = f"exit status {result.returncode}\n{result.stdout}{result.stderr}"
    failures = dict.fromkeys(cases)
    if left := [case for case in cases if not (folder / f"{case}.passed").exists()]:
        failed, *not_run = left
        failures[failed] = output
        if not_run:
            failures |= run_cases(ranks, not_run, folder)
    elif result.returncode or result.stdout:
        failures[cases[-1]] = f"All cases passed, but the job printed or ended badly: {output}"
    return failures


@pytest.fixture(scope="module")
def failures_on(request, tmp_path_factory):
    """`run_cases` for the selected cases of so many ranks, once for all of pytest's processes."""
    shared = tmp_path_factory.getbasetemp()
    if hasattr(request.config, "workerinput"):  # Each xdist worker has a folder in a common one.
        shared = shared.parent
    selected = [
        item.callspec.params
        for item in request.session.items
        if getattr(item, "function", None) is test_several_ranks_agree_with_one
    ]

    def failures(ranks):
        folder = shared / f"cases-on-{ranks}-ranks"
        folder.mkdir(exist_ok=True)
        record = folder / "failures.json"
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # A second worker waits for the first one's record.
            if not record.exists():
                cases = [given["case"] for given in selected if given["ranks"] == ranks]
                record.write_text(json.dumps(run_cases(ranks, cases, folder)))
        return json.loads(record.read_text())

    return failures


@pytest.mark.parametrize(("ranks", "case"), RUNS)
def test_several_ranks_agree_with_one(ranks, case, failures_on):
    failure = failures_on(ranks)[case]
    assert failure is None, failure


def test_a_failing_case_hides_no_other(tmp_path):
    failures = run_cases(2, ["no_such_case", "the_adapted_basis"], tmp_path)
    assert "exit status 1" in failures["no_such_case"]
    assert failures["the_adapted_basis"] is None


def test_the_progress_bar_is_quiet_without_a_terminal():
    result = run_code(2, SHORT_RUN)
    assert result.stdout + result.stderr == ""


def test_the_progress_bar_shows_the_time_left_on_the_terminal_of_mpirun():
    screen, terminal = pty.openpty()
    subprocess.run(
        command(2, "-c", SHORT_RUN),
        env={**ENVIRONMENT, "TERM": "xterm"},
        stdin=subprocess.DEVNULL,
        stderr=terminal,
        check=True,
        timeout=200,
    )
    text = os.read(screen, 2**16).decode(errors="replace")
    os.close(screen)
    os.close(terminal)
    assert "Sampling" in text
    assert "0:00:0" in text
