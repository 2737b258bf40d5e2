"""What each release left in tests/data, for test_release.py to repeat, and how it was written.

    PYTHONPATH=<a checkout of 0.2.0> python tests/release/recipe.py

writes the files of the last release. A later version must reproduce them, and never writes them
again. The calls use public names only, and no other test's helpers, since a change to those would
change the numbers. handed_on.py has the files that took two releases to write.
"""

import json
import re
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from unittest import mock

from mpi4py import MPI

import numpy as np
from release import interface as offered
from release import release_0_1, release_0_2
from release.problems import DATA, source

import lodfenics as lod


@dataclass(frozen=True)
class Release:
    """A version, with the calls whose results it stored."""

    version: str
    cases: dict

    def path(self, name):
        return DATA / f"release-{self.version}-{name}"

    def operator(self, name):
        return self.path(f"operator-{name}.npz")

    def checkpoint(self, name, folder=None):
        """With a folder, a copy in it, since a run writes to its checkpoint."""
        path = self.path(f"checkpoint-{name}.npz")
        return shutil.copy(path, folder) if folder else path

    def interface(self):
        return json.loads(self.path("interface.json").read_text())

    def results(self, case):
        prefix = f"{case}/"
        with np.load(self.path("results.npz")) as file:
            return {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}


FIRST = Release("0.1.0", release_0_1.CASES)
SECOND = Release("0.2.0", release_0_2.CASES)
RELEASES = [FIRST, SECOND]


# The writing, which only the release itself runs.


def write_interface(release, folder):
    reports = offered.reports(folder)
    commands = ("", "build", "solve", "apply", "info")
    interface = offered.python_interface() | {
        "flags": {command: offered.flags(command) for command in commands},
        "json keys": {name: sorted(offered.keys(report)) for name, report in reports.items()},
        **offered.info_keys(),
    }
    text = json.dumps(interface, indent=1)
    # An innermost list on one line, so that a parameter reads as one.
    text = re.sub(r"\[[^\[\]{}]*\]", lambda match: json.dumps(json.loads(match[0])), text)
    release.path("interface.json").write_text(f"{text}\n")


def write_checkpoint(run, finished, path):
    """A built-in field cannot interrupt its run, and a signal would not come at a set sample."""
    from lodfenics.sampling.tally import Tally

    add, calls = Tally.add, count()

    def add_or_interrupt(*arguments, **options):
        if next(calls) == finished:
            raise InterruptedError
        add(*arguments, **options)

    with mock.patch.object(Tally, "add", add_or_interrupt), suppress(InterruptedError):
        run.compress(checkpoint=path)


def write_files(release, folder):
    """Returns the files' results by case."""
    results = {}
    for name, run in release_0_2.OPERATORS.items():
        run.compress().save(release.operator(name))
        operator = lod.load(release.operator(name), MPI.COMM_SELF)
        results[f"operator {name}"] = release_0_2.stored_answers(name, operator)
        if operator.info["terms"]:
            results[f"verified {name}"] = release_0_2.verified(operator, run.field, source)
    for name, (run, finished) in release_0_2.CHECKPOINTS.items():
        write_checkpoint(run, finished, release.checkpoint(name))
        operator = run.compress(checkpoint=release.checkpoint(name, folder))
        results[f"resumed {name}"] = run.answers(operator)
    return results


def write(release, folder):
    results = write_files(release, folder) | {name: case() for name, case in release.cases.items()}
    arrays = {
        f"{case}/{name}": array for case, found in results.items() for name, array in found.items()
    }
    np.savez_compressed(release.path("results.npz"), **arrays)
    write_interface(release, folder)


if __name__ == "__main__":
    last = RELEASES[-1]
    if lod.__version__ != last.version:
        raise SystemExit(f"Only release {last.version} may write its files, not {lod.__version__}.")
    # The package keeps a release's number for a while after it.
    if any(DATA.glob(last.path("*").name)):
        raise SystemExit(f"The files of release {last.version} exist, and must stay as they are.")
    with tempfile.TemporaryDirectory() as scratch:
        write(last, scratch)
