"""Run a command on all ranks, with one voice for its results, warnings and errors."""

import codecs
import io
import json
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial
from importlib import import_module
from typing import Any

from lodfenics.cli.options import UsageError, all_flags, parse
from lodfenics.support import ending
from lodfenics.support.messages import Argument, message_of
from lodfenics.support.parallel import WORLD, Comm, all_arrive
from lodfenics.support.petsc_start import start_petsc
from lodfenics.support.text import as_text

_INTERRUPTED = 128 + signal.SIGINT
_PATIENCE = 60  # Seconds that a rank with an error waits for the others to have it too.

# The library's arguments whose flags are not simply their names with dashes.
_FLAGS = {"default": "--field", "petsc_options": "--petsc"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return the exit status. Collective.

    Args:
        arguments: The words after the program's name. By default the process's.
    """
    _print_any_name()
    with ending.handled_by(ending.leave):  # The sampling defers signals, and saves first.
        status = _status_of(WORLD, sys.argv[1:] if arguments is None else arguments)
    if ending.is_the_command():
        ending.ignore_from_now()
    return status


def _status_of(world: Comm, arguments: Sequence[str]) -> int:
    try:
        with _one_voice(world):
            _run(arguments)
    except SystemExit as stop:  # After --help, or SIGTERM during the sampling.
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Else Python complains as it exits.
        return 128 + signal.SIGPIPE
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        shared = all_arrive(world, _PATIENCE)  # If not, the others wait for this rank.
        if world.rank == 0 or not shared:
            _complain("error", error)
        if not shared:
            world.Abort(1)
        return 2 if isinstance(error, UsageError) else 1
    except Exception:
        if world.size == 1:
            raise
        traceback.print_exc()
        world.Abort(1)
    return 0


def _run(arguments: Sequence[str]) -> None:
    options = parse(arguments)
    with _decoded_arguments():
        start_petsc()
        command = import_module(f"lodfenics.cli.{options.module}")
    if not options.json:
        command.run(options, partial(print, flush=True))
        return
    with _output_to_stderr():
        report = command.run(options, lambda _: None)
    print(json.dumps(report, indent=2, allow_nan=False), flush=True)


def _print_any_name() -> None:
    """Let no accent end a command. Under an ASCII locale, the terminal is taken to know UTF-8."""
    for stream in (sys.stdout, sys.stderr):
        if not isinstance(stream, io.TextIOWrapper):
            continue
        if codecs.lookup(stream.encoding).name in ("ascii", "utf-8"):
            # The bytes of an argument that the locale could not decode go out as they came.
            stream.reconfigure(encoding="utf-8", errors="surrogateescape")
        else:
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def _decoded_arguments() -> Iterator[None]:
    """DOLFINx reads the arguments as it loads, and fails on bytes that the locale cannot decode."""
    given = sys.argv
    sys.argv = [as_text(argument) for argument in given]
    try:
        yield
    finally:
        sys.argv = given


def _complain(kind: str, complaint: BaseException) -> None:
    text = message_of(complaint).spelt(_as_typed) or type(complaint).__name__
    print(f"lodfenics: {kind}: {' '.join(text.split())}", file=sys.stderr, flush=True)


def _as_typed(argument: Argument) -> str:
    """An argument of the library as its flag. That of a field is typed as in Python."""
    flag = _FLAGS.get(argument.name, f"--{argument.name.replace('_', '-')}")
    if flag not in all_flags():
        return str(argument)
    return flag if argument.value is None else f"{flag} {argument.value}"


@contextmanager
def _one_voice(comm: Comm) -> Iterator[None]:
    """Only rank 0 prints, and each warning comes once, on one line."""
    seen = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if comm.rank == 0 and str(message) not in seen:
            seen.add(str(message))
            _complain("warning", message)

    with (
        warnings.catch_warnings(),
        open(os.devnull, "w") as nowhere,
        redirect_stdout(nowhere if comm.rank else sys.stdout),
    ):
        warnings.showwarning = show
        yield


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keep what libraries print, such as PETSc's monitors, out of the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
