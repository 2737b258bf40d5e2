"""Ctrl-C and SIGTERM: end quietly, and on all ranks at the same place."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from lodfenics.support.parallel import Comm, largest

_SIGNALS = (signal.SIGINT, signal.SIGTERM)

_caught: list[int] = []  # A signal's handler is the process's, and so is this.
_rescues: list[Callable[[], None]] = []


def _in_main_thread() -> bool:
    """Python lets no other thread set a handler."""
    return threading.current_thread() is threading.main_thread()


def leave_signals_to_python() -> None:
    """Undo that PETSc, as it starts, turns a `kill` or a closed pipe into a crash report."""
    for number in (signal.SIGTERM, signal.SIGPIPE):
        handler = signal.getsignal(number)  # Python has not noticed the change.
        if handler is not None and _in_main_thread():
            signal.signal(number, handler)


def _end(number: int) -> NoReturn:
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


def _note(number: int, _: Any) -> None:
    _caught.append(number)
    if _rescues:
        _rescues.pop()()


@contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    # None is a handler from outside Python, which could not be put back.
    ours = [n for n in _SIGNALS if signal.getsignal(n) not in (None, signal.SIG_IGN)]
    before = {number: signal.signal(number, handler) for number in ours if _in_main_thread()}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def deferred(comm: Comm, *, also_alone: bool = False) -> Iterator[None]:
    """Let signals wait for the next `check`, or for the block's end. Collective.

    A rank that left at once would leave the others waiting for it. A single rank has no such
    reason, and defers only with `also_alone`.
    """
    already = signal.getsignal(signal.SIGTERM) is _note
    if already or (comm.size == 1 and not also_alone):
        yield
        return
    try:
        with _handled_by(_note):
            yield
            check(comm)
    finally:
        _caught.clear()


@contextmanager
def rescued_by(rescue: Callable[[], None]) -> Iterator[None]:
    """Call `rescue` as soon as the first deferred signal arrives. It must not communicate."""
    _rescues.append(rescue)
    try:
        yield
    finally:
        _rescues.clear()


def pending(comm: Comm) -> int:
    """The number of a signal that waits on any rank, or 0. Collective."""
    return largest(comm, max(_caught, default=0))


def check(comm: Comm) -> None:
    """Raise `KeyboardInterrupt` or `SystemExit` if a signal waits on any rank. Collective."""
    if number := pending(comm):
        _end(number)
