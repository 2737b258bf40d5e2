"""The MPI patterns that the package uses. All functions are collective, but `send` and `receive`.

Objects travel as buffers, and never through mpi4py's lower-case calls. Those fail at 2 GiB, and
they attach a callback to the communicator that crashes if the communicator is freed while an
exception is pending, as that of a temporary mesh is.
"""

import builtins
import gc
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from lodfenics.support.messages import Message, message_of

type Comm = MPI.Comm

WORLD = MPI.COMM_WORLD
ALONE = MPI.COMM_SELF

_CHUNK = 2**30  # Bytes per message. Before MPI 4, a count has 32 bits.


# Errors


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any.

    The ranks compare notes only at the block's end, so none may leave it while another waits for
    it inside. The block may therefore communicate, on `comm` or on a part of it, as long as what
    can fail *before* a communication fails on all of that communication's ranks: because they
    have the same arguments, or because it stands in a `together` of its own.

    A rank that failed raises its own exception. The others raise the lowest failing rank's message,
    with its class if that is the package's, and else with the nearest built-in one.
    """
    if comm.size == 1:
        yield
        return
    failure: BaseException | None = None
    try:
        yield
    except BaseException as error:
        failure = error
    first = smallest(comm, comm.size if failure is None else comm.rank)
    if first == comm.size:
        return
    kind, message = broadcast(comm, None if failure is None else _describe(failure), first)
    raise kind(message) if failure is None else failure


def _describe(error: BaseException) -> tuple[type[BaseException], Message | int]:
    """A class that every rank can import and call with one argument, and that argument."""
    if isinstance(error, SystemExit) and isinstance(error.code, int):
        return SystemExit, error.code
    for kind in type(error).__mro__:
        known = kind.__module__.partition(".")[0] in (builtins.__name__, "lodfenics")
        takes_more = issubclass(kind, UnicodeError | BaseExceptionGroup)
        if known and not takes_more:
            break
    return kind, message_of(error)


def all_arrive(comm: Comm, patience: float) -> bool:
    """Whether all ranks get here within so many seconds. If not, the job can only be ended."""
    request = comm.Ibarrier()
    deadline = time.monotonic() + patience
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)  # Leaves the core to the ranks that are awaited.
    return True


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and return its result, or raise its error, on every rank."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return broadcast(comm, result)


# Reductions. A contiguous array is reduced in place, and a number gives a number.


def _reduce(comm: Comm, values: Any, operation: MPI.Op) -> Any:
    array = np.asarray(values)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, array, op=operation)
    return array if isinstance(values, np.ndarray) else array.item()


def total[T](comm: Comm, values: T) -> T:
    """The sum over the ranks."""
    return _reduce(comm, values, MPI.SUM)


def smallest[T](comm: Comm, values: T) -> T:
    """The minimum over the ranks."""
    return _reduce(comm, values, MPI.MIN)


def largest[T](comm: Comm, values: T) -> T:
    """The maximum over the ranks."""
    return _reduce(comm, values, MPI.MAX)


def anywhere(comm: Comm, holds: bool | np.bool_) -> bool:
    """Whether something holds on any rank."""
    return bool(largest(comm, int(holds)))


def total_on_root(comm: Comm, values: np.ndarray) -> None:
    """Add the other ranks' arrays to that of rank 0."""
    if comm.rank == 0:
        comm.Reduce(MPI.IN_PLACE, values)
    else:
        comm.Reduce(values, None)


# Objects, which only ever come from the job's own ranks


def _pack(thing: Any) -> np.ndarray:
    return np.frombuffer(MPI.pickle.dumps(thing), np.uint8)


def _chunks(data: np.ndarray) -> list[np.ndarray]:
    """Views of the bytes. The last is shorter than `_CHUNK`, if need be empty."""
    return [data[start : start + _CHUNK] for start in range(0, len(data) + 1, _CHUNK)]


def send(comm: Comm, thing: Any, rank: int) -> None:
    """Send an object to a rank that calls `receive`."""
    for chunk in _chunks(_pack(thing)):
        comm.Send(chunk, rank)


def receive(comm: Comm, rank: int) -> Any:
    """The next object that a rank sends here."""
    chunks: list[np.ndarray] = []
    status = MPI.Status()
    while not chunks or len(chunks[-1]) == _CHUNK:
        comm.Probe(rank, status=status)
        chunks.append(np.empty(status.Get_count(MPI.BYTE), np.uint8))
        comm.Recv(chunks[-1], rank)
    return MPI.pickle.loads(chunks[0].data if len(chunks) == 1 else np.concatenate(chunks).data)


def broadcast(comm: Comm, thing: Any, root: int = 0) -> Any:
    """The root's object, on every rank."""
    if comm.size == 1:
        return thing
    is_root = comm.rank == root
    data = _pack(thing) if is_root else np.empty(0, np.uint8)
    length = largest(comm, len(data))
    if not is_root:
        data = np.empty(length, np.uint8)
    spread(comm, data, root)
    return thing if is_root else MPI.pickle.loads(data.data)


def gather_all[T](comm: Comm, thing: T) -> list[T]:
    """Each rank's object, on every rank."""
    if comm.size == 1:
        return [thing]
    data = _pack(thing)
    lengths = np.empty(comm.size, np.int64)
    comm.Allgather(np.array([len(data)], np.int64), lengths)
    if lengths.sum() > _CHUNK:
        return [broadcast(comm, thing, root) for root in range(comm.size)]
    joined = np.empty(lengths.sum(), np.uint8)
    comm.Allgatherv(data, [joined, lengths])
    return [MPI.pickle.loads(part.data) for part in np.split(joined, np.cumsum(lengths)[:-1])]


def gather_on_root(comm: Comm, thing: Any) -> Any:
    """The list of each rank's object on rank 0, and None on the others."""
    if comm.rank > 0:
        send(comm, thing, 0)
        return None
    return [thing, *(receive(comm, rank) for rank in range(1, comm.size))]


# Rows of arrays


def spread(comm: Comm, values: np.ndarray, root: int) -> None:
    """Fill a contiguous array with the root's, which has the same shape."""
    if comm.size > 1:
        for chunk in _chunks(values.reshape(-1).view(np.uint8)):
            comm.Bcast(chunk, root)


def exchange(comm: Comm, outgoing: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Send `outgoing[r]` to rank r and return what each rank sent here.

    The arrays have one dtype and differ only in the length of their first axis.
    """
    if comm.size == 1:
        return [outgoing[0]]
    row_shape = outgoing[0].shape[1:]
    width = int(np.prod(row_shape))
    sent = np.ascontiguousarray(np.concatenate(outgoing))
    rows_out = np.array([len(part) for part in outgoing])
    rows_in = np.empty_like(rows_out)
    comm.Alltoall(rows_out, rows_in)
    received = np.empty((rows_in.sum(), *row_shape), outgoing[0].dtype)
    comm.Alltoallv([sent, rows_out * width], [received, rows_in * width])
    return np.split(received, np.cumsum(rows_in)[:-1])


def route(
    comm: Comm, owners: np.ndarray, *columns: np.ndarray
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


def swap(
    comm: Comm,
    outgoing: Sequence[tuple[np.ndarray, int]],
    incoming: Sequence[tuple[np.ndarray, int]],
) -> None:
    """Send and receive (array, rank) pairs at once. Two ranks list theirs in the same order."""
    requests = [comm.Irecv(array, rank) for array, rank in incoming]
    requests += [comm.Isend(array, rank) for array, rank in outgoing]
    MPI.Request.Waitall(requests)


def join_rows(comm: Comm, mine: np.ndarray, counts: np.ndarray, joined: np.ndarray) -> None:
    """Fill the contiguous matrix `joined` with all ranks' rows. Rank r has `counts[r]` of them."""
    comm.Allgatherv(np.ascontiguousarray(mine), [joined, counts * joined.shape[1]])


# Communicators


def checked_comm(comm: Any) -> Comm:
    """A user's communicator. Local."""
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}.")
    return comm


def ranks_within(part: Comm, whole: Comm) -> list[int] | None:
    """The ranks in `whole` of all those of `part`, or None if it lacks any. Local."""
    inner = part.Get_group()
    outer = whole.Get_group()
    ranks = inner.Translate_ranks(None, outer)
    inner.Free()
    outer.Free()
    return None if MPI.UNDEFINED in ranks else ranks


# By the ranks that share them: owners, and their PETSc objects, in the order of their making.
_owned: dict[tuple[int, ...], list[tuple[weakref.ref, list[Any]]]] = {}


def _owned_on(comm: Comm) -> list[tuple[weakref.ref, list[Any]]]:
    return _owned.setdefault(tuple(ranks_within(comm, WORLD) or ()), [])


def destroy_after(comm: Comm, owner: Any, objects: list[Any]) -> None:
    """Have `destroy_dropped` destroy these parallel PETSc objects once their owner is gone.

    petsc4py would set them aside on their mesh's communicator, and lose them with that mesh.
    """
    destroy_dropped(comm)
    _owned_on(comm).append((weakref.ref(owner), objects))


def destroy_dropped(comm: Comm) -> None:
    """Destroy the objects whose owners all of these ranks have dropped."""
    entries = _owned_on(comm)
    dropped = smallest(comm, np.array([owner() is None for owner, _ in entries], int))
    for index in np.flatnonzero(dropped)[::-1]:
        _, objects = entries.pop(index)
        while objects:
            objects.pop().destroy()


def require_communicators(comm: Comm, count: int) -> None:
    """Raise unless MPI can make so many more. DOLFINx aborts the job where it cannot."""
    if has_communicators(comm, count):
        return
    gc.collect()
    destroy_dropped(comm)
    if not has_communicators(comm, count):
        raise ValueError(
            "MPI has run out of communicators, of which each mesh and each Function in parallel "
            "holds some. Keep fewer of them, about 900 at most with MPICH: of a result, keep a "
            "copy of its x.array."
        )


def has_communicators(comm: Comm, count: int) -> bool:
    """Whether MPI can make so many more."""
    copies = []
    handler = comm.Get_errhandler()
    comm.Set_errhandler(MPI.ERRORS_RETURN)
    try:
        for _ in range(count):
            copies.append(comm.Dup())
    except MPI.Exception:
        return False
    finally:
        for copy in copies:
            copy.Free()
        comm.Set_errhandler(handler)
        handler.Free()
    return True


def ranks_on_machine(comm: Comm) -> int:
    """The largest number of ranks that share one machine, and so its memory."""
    machines = gather_all(comm, MPI.Get_processor_name())
    return int(np.unique(machines, return_counts=True)[1].max())
