"""Free DOLFINx's meshes only where no exception is pending.

At the first pickled collective on a communicator, mpi4py attaches a callback to it. DOLFINx runs
such collectives on a mesh's communicator whenever it compiles a form in parallel. If the mesh is
then freed while an exception is pending, as a temporary is beside a typo, the callback crashes or
leaves a lock taken. So the last reference to each mesh is held here, and dropped after a run of
the garbage collector.
"""

import gc
import sys
import threading
from typing import Any

_meshes: dict[int, Any] = {}  # The compiled objects, by their `id`

_OWN_REFERENCES = 2  # That of `_meshes`, and the argument of `getrefcount`


def guard(mesh: Any) -> None:
    """Keep a DOLFINx mesh's communicator until it can be freed safely."""
    _release()  # The collector may be switched off.
    _meshes[id(mesh._cpp_object)] = mesh._cpp_object


def _release() -> None:
    for key in list(_meshes):
        if key in _meshes and sys.getrefcount(_meshes[key]) == _OWN_REFERENCES:
            del _meshes[key]


def _after_collection(phase: str, _: Any) -> None:
    # Not every MPI library takes calls from other threads.
    if phase == "stop" and _meshes and threading.get_ident() == threading.main_thread().ident:
        _release()


gc.callbacks.append(_after_collection)
