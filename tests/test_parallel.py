import os
import pty
import subprocess

import pytest
from support import ENVIRONMENT, ROOT, command, run, run_code

CASES = [
    "every_cell_type",
    "ranks_that_share_a_cell_or_have_none",
    "boundaries_zones_wells_and_files",
    "functions_on_other_meshes",
    "dealt_samples",
    "the_sparse_route",
    "the_adapted_basis",
    "errors_reach_every_rank",
]
SHORT_RUN = """
from mpi4py import MPI
import dolfinx, time, lodfenics as lod
hierarchy = lod.Hierarchy(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8))
lod.compress(hierarchy, lod.fields.Custom(lambda rng, x: time.sleep(0.1) or 1), samples=12)
"""


@pytest.mark.parametrize(("ranks", "more"), [(2, ["more_samples_than_communicators"]), (3, [])])
def test_several_ranks_agree_with_one(ranks, more, tmp_path):
    result = run(ranks, ROOT / "tests" / "parallel_cases.py", *CASES, *more, cwd=tmp_path)
    assert result.stdout.split() == CASES + more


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
