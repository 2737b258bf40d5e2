"""The few MPI patterns that the package uses."""

import builtins
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective.

    The block itself must not communicate. A rank that failed raises its own exception, the others
    the nearest built-in class of the lowest failing rank's, with the same message.
    """
    if comm.size == 1:
        yield
        return
    failure: BaseException | None = None
    try:
        yield
    except BaseException as error:
        failure = error
    first = np.array(comm.size if failure is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    if first == comm.size:
        return
    name, message = comm.bcast(_describe(failure) if failure is not None else None, int(first))
    raise failure if failure is not None else getattr(builtins, name)(message)


def _describe(error: BaseException) -> tuple[str, str]:
    kinds = (kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
    # These take more than a message.
    kind = next(k for k in kinds if not issubclass(k, UnicodeError | BaseExceptionGroup))
    return kind.__name__, str(error)


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and return its result, or raise its error, on every rank."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def total(comm: MPI.Comm, values: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce a contiguous array over the ranks, in place, and return it."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, op=op)
    return values


def exchange(comm: MPI.Comm, outgoing: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Send `outgoing[r]` to rank r and return what each rank sent here.

    The arrays have one dtype and differ only in the length of their first axis.
    """
    if comm.size == 1:
        return [outgoing[0]]
    shape, dtype = outgoing[0].shape[1:], outgoing[0].dtype
    lengths = np.array([len(part) for part in outgoing])
    incoming = np.empty_like(lengths)
    comm.Alltoall(lengths, incoming)
    width = int(np.prod(shape))
    received = np.empty((incoming.sum(), *shape), dtype)
    sent = np.ascontiguousarray(np.concatenate(outgoing))
    comm.Alltoallv([sent, lengths * width], [received, incoming * width])
    return np.split(received, np.cumsum(incoming)[:-1])


def route(
    comm: MPI.Comm, owners: np.ndarray, *columns: np.ndarray
) -> tuple[list[np.ndarray], Callable[[np.ndarray], np.ndarray]]:
    """Send row i of each column to rank `owners[i]`.

    Returns the columns that arrived here, and a collective function that takes one answer per
    arrived row and returns the answers to this rank's rows, in their order.
    """
    if comm.size == 1:
        return list(columns), lambda answers: answers
    order = np.argsort(owners, kind="stable")
    cuts = np.searchsorted(owners[order], np.arange(1, comm.size))
    arrived = [exchange(comm, np.split(column[order], cuts)) for column in columns]
    sources = np.cumsum([len(part) for part in arrived[0]])[:-1]

    def reply(answers: np.ndarray) -> np.ndarray:
        received = np.concatenate(exchange(comm, np.split(answers, sources)))
        result = np.empty_like(received)
        result[order] = received
        return result

    return [np.concatenate(parts) for parts in arrived], reply
