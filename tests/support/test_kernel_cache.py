"""numba's cache serves an unchanged kernel, and never one whose callees were edited."""

import importlib.util
import sys

import numba
import pytest

SOURCES = {
    "cached_number": "OFFSET = 0\n",
    "cached_inner": """
from lodfenics.support.kernels import inlined

@inlined
def inner(x):
    return x + 1
""",
    "cached_middle": """
from cached_inner import inner
from cached_number import OFFSET
from lodfenics.support.kernels import compiled

@compiled
def middle(x):
    return 10 * inner(x) + OFFSET
""",
    "cached_outer": """
import cached_middle
from lodfenics.support.kernels import kernel

@kernel
def outer(x):
    return -cached_middle.middle(x)
""",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")  # So the cache lies beside the sources.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own misses a quick edit.
    return tmp_path


def start():
    """outer(1) and whether it came from the cache, with all modules loaded as in a new process."""
    with pytest.MonkeyPatch.context() as patch:
        name = "lodfenics.support.kernels"
        spec = importlib.util.find_spec(name)
        kernels = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(kernels)
        patch.setitem(sys.modules, name, kernels)
        try:
            outer = importlib.import_module("cached_outer").outer
            return outer(1), bool(outer.stats.cache_hits)
        finally:
            for module in SOURCES:
                sys.modules.pop(module, None)


def edit(folder, module, old, new):
    (folder / f"{module}.py").write_text(SOURCES[module].replace(old, new))


def cache_files(folder):
    return {path.name for path in folder.glob("__pycache__/*.nb?")}


def test_an_unchanged_kernel_comes_from_the_cache(folder):
    assert start() == (-20, False)
    assert start() == (-20, True)


@pytest.mark.parametrize(
    ("module", "old", "new", "result"),
    [
        ("cached_middle", "10 *", "30 *", -60),
        ("cached_inner", "x + 1", "x + 4", -50),
        ("cached_number", "0", "7", -27),
    ],
)
def test_an_edit_in_another_file_is_not_hidden(folder, module, old, new, result):
    assert start() == (-20, False)
    edit(folder, module, old, new)
    assert start() == (result, False)
    assert start() == (result, True)


def test_only_the_files_of_outdated_kernels_are_removed(folder):
    start()
    before = cache_files(folder)
    edit(folder, "cached_outer", "-cached", "cached")
    assert start() == (20, False)
    after = cache_files(folder)
    assert len(after) == len(before) == 4  # An index and the code, for two kernels.
    assert {name.partition(".")[0] for name in before & after} == {"cached_middle"}
