"""Ctrl-C and SIGTERM end a job quietly at any time, and what is finished is kept."""

import re
import textwrap
import time
from contextlib import suppress
from signal import SIGINT, SIGTERM

import numpy as np
import psutil
import pytest
from helpers.jobs import ROOT, kill, run_code, started, wait_for
from helpers.oracle import assert_close, example, gap

import lodfenics as lod

pytestmark = [pytest.mark.early, pytest.mark.usefixtures("interruptible")]

JOB = ROOT / "tests" / "support" / "signalled_job.py"

# A stage, and seconds after its start. The second round of a stage has the other signal.
MOMENTS = [
    *(("imports", 0.05), ("imports", 0.5), ("reading", 0), ("reading", 0.01)),
    *(("hierarchy", 0), ("hierarchy", 0.02), ("pilots", 0), ("pilots", 0.1)),
    *(("sampling", 0), ("sampling", 0.01), ("sampling", 0.02), ("sampling", 0)),
    *(("fit", 0), ("fit", 0.02), ("saving", 0), ("saving", 0.002)),
    *(("solve", 0), ("monte_carlo", 0), ("monte_carlo", 0.02), ("waiting", 0.1)),
]


def stop(job, number):
    """The exit status as a shell has it, and the output without the launcher's echo of Ctrl-C."""
    job.send_signal(number)
    output = re.sub(r"\[mpiexec@.*Ctrl-C.*\n", "", job.communicate(timeout=60)[0])
    return job.returncode if job.returncode >= 0 else 128 - job.returncode, output


def assert_quiet(job, number):
    """For a script, in which Python may show where Ctrl-C has struck."""
    status, output = stop(job, number)
    assert status == 128 + number, output
    assert output == "" or (number == SIGINT and "KeyboardInterrupt" in output), output
    assert not re.search("PETSC ERROR|BAD TERMINATION|MUMPS|Abort|During handling", output), output


def finished(folder):
    path = folder / "checkpoint.npz"
    return set(np.load(path)["samples"].tolist()) if path.exists() else set()


def stop_in_turn(folder, moments):
    """Each job goes on from the one before. Returns how many left different unfinished runs."""
    counts = []
    for moment, (stage, delay) in enumerate(moments):
        before = finished(folder)
        (folder / stage).unlink(missing_ok=True)
        if stage == "pilots":  # A checkpoint would spare them.
            (folder / "checkpoint.npz").unlink(missing_ok=True)
            before = set()
        layout = "deal" if moment % 3 == 0 else "share"
        with started(2, JOB, layout, cwd=folder) as job:
            wait_for(job, folder / stage)
            time.sleep(delay)
            assert_quiet(job, [SIGINT, SIGTERM][moment % 2])
        assert before <= finished(folder)
        counts.append(len(finished(folder)))
    return len({count for count in counts if 0 < count < 48})


def whole_run(**options):
    """The job's, on one rank."""
    field = lod.fields.Uniform(0.5, 10, cell_size=0.25)
    options |= {"level": 2, "samples": 48, "estimate_errors": True}
    return lod.compress(example("plate", 1), field, **options)


def assert_as_the_whole_run(resumed):
    whole = whole_run()
    assert gap(resumed, whole) < 1e-11
    assert_close(resumed.solve(1.0).x.array, whole.solve(1.0).x.array, 1e-9)
    assert resumed.errors.total == pytest.approx(whole.errors.total, rel=1e-6)


def test_signals_on_two_ranks_end_the_sampling_quietly_and_change_no_result(tmp_path):
    assert stop_in_turn(tmp_path, [("sampling", 0), ("sampling", 0.01)]) == 2
    assert_as_the_whole_run(whole_run(checkpoint=tmp_path / "checkpoint.npz"))


@pytest.mark.long
def test_signals_on_two_ranks_end_any_stage_quietly_and_change_no_result(tmp_path):
    assert stop_in_turn(tmp_path, MOMENTS) >= 3
    assert_as_the_whole_run(lod.load(tmp_path / "operator.npz"))


@pytest.mark.parametrize("number", [SIGINT, pytest.param(SIGTERM, marks=pytest.mark.long)])
def test_a_script_on_one_rank_ends_quietly(tmp_path, number):
    stage = "imports" if number == SIGINT else "hierarchy"
    with started(1, JOB, "share", cwd=tmp_path) as job:
        wait_for(job, tmp_path / stage)
        time.sleep(0.1)
        assert_quiet(job, number)


@pytest.mark.parametrize(
    ("stage", "ranks", "number"),
    [
        ("imports", 1, SIGINT),
        ("imports", 2, SIGTERM),
        ("sampling", 1, SIGINT),
        pytest.param("sampling", 2, SIGTERM, marks=pytest.mark.long),
    ],
)
def test_the_command_ends_without_a_word(tmp_path, ranks, number, stage):
    line = ["-m", "lodfenics", "build", ROOT / "meshes" / "plate.msh", "-o", "op.npz", "--json"]
    line += ["--refinements", 0, "--samples", 10**5]
    line += ["--checkpoint", "checkpoint.npz", "--checkpoint-interval", 0]
    with started(ranks, *line, cwd=tmp_path) as job:
        if stage == "sampling":
            wait_for(job, tmp_path / "checkpoint.npz")
        else:
            wait_for_library(job, ranks, "libmpi")
        assert stop(job, number) == (128 + number, "")
    assert {path.name for path in tmp_path.iterdir()} <= {"checkpoint.npz"}


def wait_for_library(job, ranks, name):
    """Until all ranks have loaded it."""
    launcher = psutil.Process(job.pid)
    while True:
        processes = [launcher, *launcher.children(recursive=True)]
        loaded = 0
        for process in processes:
            with suppress(psutil.Error):
                loaded += any(name in part.path for part in process.memory_maps())
        if loaded >= ranks:
            return
        assert job.poll() is None, job.stdout.read()
        time.sleep(0.005)


LONG_SAMPLE = """
import sys, time
from pathlib import Path
import lodfenics as lod
from mpi4py import MPI
from helpers.oracle import example
from lodfenics.multilevel import term
from lodfenics.support.kernels import inlined

@inlined
def spin(count):
    x = 1.0
    for _ in range(count):
        x = (x + 1) ** 0.5
    return x

def slow(engine, values, name, compute=term.compute_mean):
    if name == "Sample 5":
        spin(1)
        Path(f"long{MPI.COMM_WORLD.rank}").touch()
        if sys.argv[1] == "kernel" or MPI.COMM_WORLD.rank == 1:
            spin(10**11)
    return compute(engine, values, name)

term.compute_mean = slow
field = lod.fields.Uniform(0.5, 10, cell_size=0.25)
lod.compress(example("plate", 0, MPI.COMM_WORLD), field, samples=8, checkpoint="checkpoint.npz")
"""


@pytest.mark.parametrize(
    ("ranks", "busy_in"), [pytest.param(1, "kernel", marks=pytest.mark.long), (2, "MPI")]
)
def test_finished_samples_survive_a_kill_half_a_second_after_sigterm(tmp_path, ranks, busy_in):
    """As Open MPI's launcher does it. Rank 0 is in compiled code all that time."""
    (tmp_path / "job.py").write_text(LONG_SAMPLE)
    with started(ranks, "job.py", busy_in, cwd=tmp_path) as job:
        wait_for(job, *(tmp_path / f"long{rank}" for rank in range(ranks)))
        time.sleep(0.2)
        assert finished(tmp_path) == set()
        job.send_signal(SIGTERM)
        time.sleep(0.5)
        kill(job)
    assert finished(tmp_path) == set(range(5))
    call = example("plate", 0), lod.fields.Uniform(0.5, 10, cell_size=0.25)
    path = tmp_path / "checkpoint.npz"
    resumed = lod.compress(*call, samples=8, checkpoint=path, trust_checkpoint=True)
    whole = lod.compress(*call, samples=8)
    assert_close(resumed.solve(1.0).x.array, whole.solve(1.0).x.array, 1e-10)


def test_sigterm_ends_ranks_that_wait_for_each_other(tmp_path):
    code = """
    import lodfenics, pathlib
    from mpi4py import MPI
    pathlib.Path(str(MPI.COMM_WORLD.rank)).touch()
    MPI.COMM_WORLD.Recv(bytearray(1))
    """
    with started(2, "-c", textwrap.dedent(code), cwd=tmp_path) as job:
        wait_for(job, tmp_path / "0", tmp_path / "1")
        time.sleep(0.1)
        assert stop(job, SIGTERM) == (143, "")


@pytest.mark.parametrize("others", ["wait in MPI", "are interrupted too"])
def test_ctrl_c_in_the_script_itself_ends_all_ranks(tmp_path, others):
    code = """
    import atexit, pathlib, sys, time
    import lodfenics as lod
    from mpi4py import MPI
    rank = MPI.COMM_WORLD.rank
    atexit.register(pathlib.Path(f"tidied{rank}").touch)
    lod.read_mesh  # Starts PETSc, whose exit handler is collective.
    pathlib.Path(str(rank)).touch()
    if rank == 0 or sys.argv[1] != "wait in MPI":
        time.sleep(100)
    MPI.COMM_WORLD.Barrier()
    """
    with started(2, "-c", textwrap.dedent(code), others, cwd=tmp_path) as job:
        wait_for(job, tmp_path / "0", tmp_path / "1")
        time.sleep(0.1)
        assert_quiet(job, SIGINT)
    if others == "are interrupted too":
        assert len(list(tmp_path.glob("tidied*"))) == 2


def test_a_program_keeps_its_own_handler():
    code = """
    import signal
    signal.signal(signal.SIGTERM, lambda *_: print("mine"))
    from lodfenics import read_mesh
    signal.raise_signal(signal.SIGTERM)
    """
    assert run_code(1, code).stdout == "mine\n"


def test_a_signal_waits_for_a_file_that_is_being_written(tmp_path):
    code = """
    import pathlib, signal
    from lodfenics.support.files import write_whole
    def write(path):
        signal.raise_signal(signal.SIGTERM)
        path.write_text("whole")
    write_whole({pathlib.Path("file"): write})
    """
    assert run_code(1, code, cwd=tmp_path, check=False).returncode == 143
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "whole"}
