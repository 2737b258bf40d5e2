"""numba's decorators, with a cache on disk that follows a kernel's callees.

numba stores a kernel together with all that it calls, but watches only the kernel's own file.
So each cache is named after the sources of all the modules that the kernel can call into.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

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
        _digests[name] = digest.hexdigest()[:12]
    return _digests[name]


def _home(value: Any) -> str:
    return value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")


def _decorator(*signature: str, **options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        # numba names the cache's files after this.
        function.__qualname__ += f"_{_digest(function.__module__)}"
        return numba.njit(*signature, **options)(function)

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
