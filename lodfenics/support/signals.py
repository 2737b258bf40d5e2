"""Ctrl-C and SIGTERM during collective work: end on all ranks at the same place."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

from lodfenics.support import ending
from lodfenics.support.parallel import Comm, largest


@dataclass
class _Deferral:
    """A signal's handler is the process's, and so is this.

    Attributes:
        active: Whether signals are deferred.
        caught: The number of the signal that waits, or 0.
        rescue: What to do as it arrives.
    """

    active: bool = False
    caught: int = 0
    rescue: Callable[[], None] | None = None


_deferral = _Deferral()


def _end(number: int) -> NoReturn:
    if number == signal.SIGINT:
        raise KeyboardInterrupt from None
    raise SystemExit(128 + number) from None


def _note(number: int, _: Any) -> None:
    _deferral.caught = number
    if _deferral.rescue:
        _deferral.rescue()


@contextmanager
def deferred(comm: Comm, *, also_alone: bool = False) -> Iterator[None]:
    """Let signals wait for the next `check`, or for the block's end. Collective.

    A rank that left at once would leave the others waiting for it. A single rank has no such
    reason, and defers only with `also_alone`.
    """
    if _deferral.active or (comm.size == 1 and not also_alone):
        yield
        return
    _deferral.active = True
    try:
        with ending.handled_by(_note):
            yield
            check(comm)
    except Exception as error:
        # The signal also ends child processes, such as the form compiler, whose failure is no
        # news. A refused input or a file that was not written still is.
        if _deferral.caught and not isinstance(error, ValueError | OSError):
            _end(_deferral.caught)
        raise
    else:
        if _deferral.caught:  # It came after the last check.
            signal.raise_signal(_deferral.caught)
    finally:
        _deferral.active = False
        _deferral.caught = 0


@contextmanager
def rescued_by(rescue: Callable[[], None]) -> Iterator[None]:
    """Call `rescue` as soon as a deferred signal arrives.

    It must not communicate. It is called twice: by a second thread, which need not wait for
    compiled code, and by the main thread, which must not enter such code before it is done.
    """
    _deferral.rescue = rescue
    try:
        with ending.watched_by(lambda _: rescue()):
            yield
    finally:
        _deferral.rescue = None


def pending(comm: Comm) -> int:
    """The number of a signal that waits on any rank, or 0. Collective."""
    return largest(comm, _deferral.caught)


def check(comm: Comm) -> None:
    """Raise `KeyboardInterrupt` or `SystemExit` if a signal waits on any rank. Collective."""
    if number := pending(comm):
        _end(number)
