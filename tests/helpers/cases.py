"""Several cases in one MPI job, each with a verdict of its own.

A script defines its cases as functions, and ends with `take_turns(globals())`. A test gives the
script to `run_cases`.
"""

import sys
import traceback
from pathlib import Path

from mpi4py import MPI

from helpers.jobs import run

# Until a job counts as hung. Ranks may have to compile, and to share two cores with other tests.
_SECONDS_TO_START = 200
_SECONDS_A_CASE = 30


def take_turns(cases):
    """Run the cases that the command line names, up to the first that fails.

    Each that passes on all ranks leaves a file NAME.passed, since an abort can lose what was
    printed.
    """
    world = MPI.COMM_WORLD
    for name in sys.argv[1:]:
        try:
            cases[name]()
        except BaseException:
            traceback.print_exc()
            world.Abort(1)  # The other ranks may be waiting for this one.
        world.barrier()  # Another rank may still fail in this case.
        if world.rank == 0:
            Path(f"{name}.passed").touch()
        world.barrier()  # No rank may abort in the next case before the file is there.


def run_cases(ranks, script, cases, folder):
    """For each case, None or the output of its failure. Only a failure costs another mpirun."""
    seconds = _SECONDS_TO_START + _SECONDS_A_CASE * len(cases)
    result = run(ranks, script, *cases, cwd=folder, check=False, seconds=seconds)
    output = f"exit status {result.returncode}\n{result.stdout}{result.stderr}"
    failures = dict.fromkeys(cases)
    if left := [case for case in cases if not (folder / f"{case}.passed").exists()]:
        failed, *not_run = left
        failures[failed] = output
        if not_run:
            failures |= run_cases(ranks, script, not_run, folder)
    elif result.returncode or result.stdout:
        failures[cases[-1]] = f"All cases passed, but the job printed or ended badly: {output}"
    return failures
