"""A progress bar on rank 0 for a person at a terminal, and else a line on a long run's time."""

import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psutil
from rich.console import Console
from rich.progress import Progress

# Takes the work that is done, all of the work, and a text that stands after the bar.
type Show = Callable[[float, float, str], None]

_SETTLED = 3.0  # Seconds of sampling, after which its speed is about known.
_LONG = 60.0  # Seconds. A run with more to go says so, where no bar does.


@contextmanager
def progress_bar(shown: bool) -> Iterator[Show]:
    """The time left follows from the speed so far, which the first call does not count toward."""
    if not shown:
        yield lambda *_: None
        return
    if not _at_terminal():
        yield _Notice()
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


class _Notice:
    """A line on standard error, for a log. Another follows if the expected time doubles."""

    def __init__(self) -> None:
        self._start: tuple[float, float] | None = None
        self._told = 0.0

    def __call__(self, done: float, whole: float, _: str) -> None:
        now = time.monotonic()
        began, before = self._start = self._start or (now, done)
        if now - began < _SETTLED or done <= before:
            return
        left = (now - began) * (whole - done) / (done - before)
        if left > _LONG and now - began + left > 2 * self._told:
            self._told = now - began + left
            span = f"{left / 60:.0f} min" if left < 2 * 3600 else f"{left / 3600:,.0f} h"
            print(
                f"lodfenics: the sampling will take about {span} more.", file=sys.stderr, flush=True
            )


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
