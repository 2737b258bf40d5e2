"""A progress bar on rank 0, for a person at a terminal."""

import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psutil
from rich.console import Console
from rich.progress import Progress

# Takes the work that is done, all of the work, and a text that stands after the bar.
type Show = Callable[[float, float, str], None]


@contextmanager
def progress_bar(shown: bool) -> Iterator[Show]:
    """The time left follows from the speed so far, which the first call does not count toward."""
    if not shown or not _at_terminal():
        yield lambda *_: None
        return
    with Progress(
        *Progress.get_default_columns(),
        "{task.fields[text]}",
        console=Console(stderr=True, force_terminal=True),
        speed_estimate_period=3600,
        refresh_per_second=2,
        redirect_stdout=False,
        transient=True,
    ) as bar:

        def show(done: float, whole: float, text: str) -> None:
            if not bar.task_ids:
                bar.add_task("Sampling", total=whole, completed=int(done), text=text)
            bar.update(bar.task_ids[0], total=whole, completed=min(done, whole), text=text)

        yield show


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
