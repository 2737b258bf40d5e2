"""numba's decorators, with a cache on disk that follows a kernel's callees.

numba stores a kernel together with all that it calls, but watches only the kernel's own file.
So each cache is named after the sources of all the modules that the kernel can call into.
These are found among its module's globals, so import them as `from package import module` or
`from module import kernel`.

Inner loops of kernels count with `np.uintp`. A signed index may be negative and wrap around, and
numba's check for that keeps a loop from being vectorized.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_DIGITS = 12  # Of a hash in a file's name. Two versions then collide once in 1e14.

# Of each module that has kernels: a hash of its source, and of those that it can call into.
_digests: dict[str, str] = {}


def _digest(name: str) -> str:
    """A module's imports have run by the time that its first kernel is defined."""
    if name not in _digests:
        module = sys.modules[name]
        digest = hashlib.sha256(Path(__file__).read_bytes())  # The compiler's options are here.
        digest.update(Path(inspect.getfile(module)).read_bytes())
        homes = {_home(value) for value in vars(module).values()}
        for callee in sorted(homes & _digests.keys()):
            digest.update(_digests[callee].encode())
        # numba also freezes global numbers, which may come from a module without kernels.
        numbers = {key: x for key, x in vars(module).items() if isinstance(x, int | float)}
        digest.update(repr(numbers).encode())
        _digests[name] = digest.hexdigest()[:_DIGITS]
    return _digests[name]


def _home(value: Any) -> str:
    return value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")


@cache
def _remove_outdated(folder: str, stem: str, digest: str) -> None:
    """Delete the cache files of a module's other digests, which would pile up with each edit.

    No rank deletes what another needs, since all have the same digest. A process that still runs
    older sources takes a missing file for a miss, and compiles.
    """
    outdated = re.compile(rf"_(?!{digest})[0-9a-f]{{{_DIGITS}}}-\d+\.")
    for path in Path(folder).glob(f"{stem}.*.nb[ci]"):
        if outdated.search(path.name):
            with suppress(OSError):  # Another rank was faster, or the file is another user's.
                path.unlink()


def _decorator(*signature: str, **options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        digest = _digest(function.__module__)
        function.__qualname__ += f"_{digest}"  # numba names the cache's files after this.
        # Without the GIL, a second thread can save a checkpoint while a long kernel runs.
        dispatcher = numba.njit(*signature, nogil=True, **options)(function)
        if options.get("cache") and not numba.config.DISABLE_JIT:
            stem = Path(inspect.getfile(function)).stem
            _remove_outdated(dispatcher.stats.cache_path, stem, digest)
        return dispatcher

    return decorate


def typed(signature: str) -> Callable[[Any], Any]:
    """Compile once, for these types, and convert the arguments of every caller to them."""
    return _decorator(signature, cache=True)


# For index work, and wherever rounding must not depend on the processor.
compiled = _decorator(cache=True)

# For arithmetic. Division by 0 gives NaN instead of an exception, which one rank would raise
# alone. Sums may be reordered and fused with products, so that they are vectorized.
kernel = _decorator(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})

# For a short loop whose call would cost as much as its work.
inlined = _decorator(inline="always")
