"""Running Python code: as a job of some ranks, or in the test's own process.

A job spends some seconds a rank on its imports. So start one only where ranks, signals or a fresh
interpreter are the point.
"""

import io
import os
import runpy
import subprocess
import sys
import textwrap
import time
import warnings
from contextlib import chdir, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import psutil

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


def run(ranks, *arguments, cwd=None, check=True, seconds=230):
    """Run Python on so many ranks. A hang ends after so many seconds."""
    result = subprocess.run(
        command(ranks, *arguments),
        cwd=cwd,
        env={**ENVIRONMENT, "MPIEXEC_TIMEOUT": str(seconds)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=seconds + 10,  # The launcher goes first, as it ends all ranks.
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def run_code(ranks, code, *arguments, **options):
    """The same for a text, which may be indented."""
    return run(ranks, "-c", textwrap.dedent(code), *arguments, **options)


@contextmanager
def started(ranks, *arguments, cwd):
    """A job, which is killed with all its ranks if it outlives the block."""
    with subprocess.Popen(
        command(ranks, *arguments),
        cwd=cwd,
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                kill(job)


def kill(job):
    """SIGKILL for a job and all its ranks."""
    for process in [*psutil.Process(job.pid).children(recursive=True), job]:
        with suppress(psutil.NoSuchProcess):  # mpirun ends the other ranks when one dies.
            process.kill()


def wait_for(job, *paths):
    """Until a running job has made these files."""
    deadline = time.monotonic() + 200
    while not all(path.exists() for path in paths):
        assert job.poll() is None, job.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


class Outcome(NamedTuple):
    """What a script has left: its global names, what it printed, and the texts of its warnings."""

    names: dict
    stdout: str
    warnings: list


def run_here(script, *arguments, cwd):
    """As `python script arguments` in a folder, but in this process, which stays as it was."""
    folder = Path(script).parent
    with (
        chdir(cwd),
        mock.patch.object(sys, "argv", [str(script), *map(str, arguments)]),
        mock.patch.object(sys, "path", [str(folder), *sys.path]),
        redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(record=True) as caught,
    ):
        # As in a fresh interpreter, which hides what libraries tell each other.
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", ResourceWarning)
        warnings.filterwarnings("default", module="__main__")
        try:
            names = runpy.run_path(str(script), run_name="__main__")
        finally:
            _forget_modules_in(folder)
    return Outcome(names, printed.getvalue(), [str(each.message) for each in caught])


def _forget_modules_in(folder):
    for path in folder.glob("*.py"):
        if getattr(sys.modules.get(path.stem), "__file__", None) == str(path):
            del sys.modules[path.stem]


def run_code_here(code, *, cwd):
    """The same for a text, which becomes a file in the folder so that a traceback can show it."""
    script = Path(cwd) / "script.py"
    script.write_text(code)
    return run_here(script, cwd=cwd)
