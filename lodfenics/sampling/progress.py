"""A progress bar on rank 0, for a person at a terminal."""

import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psutil
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(shown: bool, done: int, count: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the number of finished samples."""
    if not shown or not _at_terminal():
        yield lambda _: None
        return
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True, force_terminal=True),
        speed_estimate_period=3600,
        refresh_per_second=2,
        redirect_stdout=False,
        transient=True,
    ) as bar:
        task = bar.add_task("Sampling", total=count, completed=done)
        yield lambda finished: bar.update(task, completed=min(finished, count))


def _at_terminal() -> bool:
    """Whether standard error is a terminal, or the pipe that MPICH's mpirun copies to one."""
    try:
        if sys.stderr.isatty():
            return True
        parents = psutil.Process().parents()[:2]
        return (
            stat.S_ISFIFO(os.fstat(sys.stderr.fileno()).st_mode)
            and len(parents) == 2
            and parents[0].name().startswith("hydra_pmi_proxy")
            and os.readlink(f"/proc/{parents[1].pid}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
        )
    except (OSError, ValueError, AttributeError, psutil.Error):
        return False
