"""What a long run tells a terminal, and a log."""

import os
import pty
import subprocess

from helpers.jobs import ENVIRONMENT, command, run_code

from lodfenics.run import progress

SHORT_RUN = """
from mpi4py import MPI
import dolfinx, time, lodfenics as lod
hierarchy = lod.Hierarchy(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8))
lod.compress(hierarchy, lod.fields.Custom(lambda rng, x: time.sleep(0.1) or 1), samples=12)
"""


def told(monkeypatch, capsys, steps, shown=True):
    """The lines for these (seconds, done, whole)."""
    monkeypatch.setattr(progress, "_at_terminal", lambda: False)
    with progress.progress_bar(shown) as show:
        for seconds, done, whole in steps:
            monkeypatch.setattr(progress.time, "monotonic", lambda seconds=seconds: seconds)
            show(done, whole, "")
    return capsys.readouterr().err.splitlines()


def test_a_long_run_tells_its_time_early_and_again_if_that_doubles(monkeypatch, capsys):
    steps = [(0, 0, 604), (1, 1, 604), (4, 4, 604), (100, 100, 700), (200, 200, 200 + 3 * 3600)]
    assert told(monkeypatch, capsys, steps) == [
        "lodfenics: the sampling will take about 10 min more.",
        "lodfenics: the sampling will take about 3 h more.",
    ]


def test_a_short_run_and_one_without_progress_say_nothing(monkeypatch, capsys):
    assert told(monkeypatch, capsys, [(0, 0, 50), (10, 10, 50), (50, 50, 50)]) == []
    assert told(monkeypatch, capsys, [(0, 0, 9000), (10, 10, 9000)], shown=False) == []


def test_the_progress_bar_is_quiet_without_a_terminal():
    code = """
    import time
    from lodfenics.run.progress import progress_bar
    with progress_bar(True) as show:
        for done in range(3):
            show(done, 2, "")
            time.sleep(0.3)
    """
    result = run_code(2, code)
    assert result.stdout + result.stderr == ""


def test_the_progress_bar_shows_the_time_left_on_the_terminal_of_mpirun():
    screen, terminal = pty.openpty()
    subprocess.run(
        ["mpirun", "-n", "1", *command(1, "-c", SHORT_RUN)],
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
