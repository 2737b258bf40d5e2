"""How one process ends on Ctrl-C or SIGTERM. `signals` lets several ranks end together.

This loads before MPI does, and so imports nothing heavy.

MPICH's launcher prints a report for a rank that dies of a signal. For one that exits with a
status, it ends the other ranks without a word. So a rank that cannot count on the others exits.
"""

import atexit
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

_SIGNALS = (signal.SIGINT, signal.SIGTERM)

# Set by the launchers of MPICH, Open MPI and Slurm.
_LAUNCHED = "PMI_RANK" in os.environ or "PMIX_RANK" in os.environ

_PATIENCE = 2  # Seconds for the other ranks' `finally` blocks, after an uncaught Ctrl-C.


def _in_main_thread() -> bool:
    """Python lets no other thread set a handler."""
    return threading.current_thread() is threading.main_thread()


def leave(number: int, _: Any = None) -> NoReturn:
    """Exit at once, with the status that a shell gives to this signal."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):  # It may be closed, or in the middle of a write.
            stream.flush()
    os._exit(128 + number)


def install() -> None:
    """Set the process's handlers, but none that the program has chosen itself."""
    if not _in_main_thread():
        return
    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, leave)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        if is_the_command():
            signal.signal(signal.SIGINT, leave)
        elif _LAUNCHED:
            signal.signal(signal.SIGINT, _interrupt_rank)
    # A child's signals are not its parent's.
    os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))
    if _LAUNCHED:
        atexit.register(_leave_if_interrupted)
        _watch(_leave_if_due)


def is_the_command() -> bool:
    """Whether the process is `lodfenics` or `python -m lodfenics`, also while it is loading."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Until the module is found
        program = sys.orig_argv[-len(sys.argv)]
    path = Path(program)
    return path.name == "lodfenics" or path.parts[-2:] == ("lodfenics", "__main__.py")


def ignore_from_now() -> None:
    """For a process that has finished: as Python shuts down, it drops its handlers."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _interrupt_rank(number: int, frame: FrameType | None) -> NoReturn:
    """To unwind a call of the package, a rank needs the others, which may wait elsewhere."""
    modules = (each.f_globals.get("__name__", "") for each, _ in traceback.walk_stack(frame))
    if any(name.partition(".")[0] == "lodfenics" for name in modules):
        leave(number)
    raise KeyboardInterrupt


def _leave_if_interrupted(*, only_alone: bool = False) -> None:
    """Python would wait in MPI for ranks that may never come, and then die of the signal.

    With `only_alone`, the other exit handlers get their turn if all ranks have come.
    """
    if not isinstance(getattr(sys, "last_exc", None), KeyboardInterrupt):
        return
    have_come = False
    try:
        from lodfenics.support.parallel import WORLD, all_arrive

        have_come = all_arrive(WORLD, _PATIENCE)
    finally:
        if not (only_alone and have_come):
            leave(signal.SIGINT)


@cache  # Once, so that the program's later exit handlers keep their turn.
def exit_ahead_of_petsc() -> None:
    """PETSc's exit handler is collective. Call this once it is set, since the last runs first."""
    if _LAUNCHED:
        atexit.register(_leave_if_interrupted, only_alone=True)


def _leave_if_due(number: int) -> None:
    if signal.getsignal(number) is leave:
        leave(number, None)


@contextmanager
def handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Give both signals to a handler, unless they are ignored."""
    # None is a handler from outside Python, which could not be put back.
    ours = [n for n in _SIGNALS if signal.getsignal(n) not in (None, signal.SIG_IGN)]
    before = {number: signal.signal(number, handler) for number in ours if _in_main_thread()}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def postponed() -> Iterator[None]:
    """Let signals wait for the end of a block that must not be left half done."""
    waiting: list[int] = []
    try:
        with handled_by(lambda number, _: waiting.append(number)):
            yield
    finally:
        if waiting:
            signal.raise_signal(waiting[0])


def take_back_from_petsc() -> None:
    """Undo that PETSc, as it starts, turns a `kill` or a closed pipe into a crash report."""
    for number in (signal.SIGTERM, signal.SIGPIPE):
        handler = signal.getsignal(number)  # Python has not noticed the change.
        if handler is not None and _in_main_thread():
            signal.signal(number, handler)


# Python runs a handler only once the main thread is back from compiled code, such as a wait in
# MPI. A second thread hears of the signal at once, and can act unless that code holds the GIL.


@contextmanager
def watched_by(action: Callable[[int], None]) -> Iterator[None]:
    """Call `action` in another thread with the number of each of the two signals that arrives."""
    if not _in_main_thread():
        yield
        return
    stop = _watch(action)
    try:
        yield
    finally:
        stop()


def _watch(action: Callable[[int], None]) -> Callable[[], None]:
    """Start the thread, and return what stops it."""
    reading, writing = os.pipe()
    os.set_blocking(writing, False)

    def listen() -> None:
        while byte := os.read(reading, 1):
            if byte[0] in _SIGNALS:
                action(byte[0])

    def stop() -> None:
        signal.set_wakeup_fd(earlier)
        os.close(writing)
        thread.join()
        os.close(reading)

    earlier = signal.set_wakeup_fd(writing)
    thread = threading.Thread(target=listen, daemon=True)
    thread.start()
    return stop
