"""Helpers that several test modules share."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {
    **os.environ,
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
    # Ranks outnumber cores here, so a waiting one sleeps after a few polls and does not spin.
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
}


def command(ranks, *arguments):
    """The command line that runs Python on so many ranks."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def run(ranks, *arguments, cwd=None, check=True):
    """Run Python on so many ranks. A hang ends in a time-out."""
    result = subprocess.run(
        command(ranks, *arguments),
        cwd=cwd,
        env={**ENVIRONMENT, "MPIEXEC_TIMEOUT": "230"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def run_code(ranks, code, *arguments, **options):
    return run(ranks, "-c", textwrap.dedent(code), *arguments, **options)
