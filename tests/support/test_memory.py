"""How much memory a rank may take, and that refusals and their advice follow from it."""

import re
import resource
from types import SimpleNamespace

import psutil
import pytest
from helpers.jobs import ROOT
from helpers.oracle import example

import lodfenics as lod
from lodfenics.support import memory

FIELD = lod.fields.Uniform(0.5, 10, cell_size=0.25)
PLATE = ROOT / "meshes" / "plate.msh"
GB = 10**9


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Sets the process's control groups, and their files."""

    def write(memberships, files):
        (tmp_path / "cgroup").write_text(memberships)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        memory._read.cache_clear()

    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    yield write
    memory._read.cache_clear()


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        ("0::/\n", {"memory.max": 1000}),
        ("0::/job/step\n", {"job/memory.max": 1000, "job/step/memory.max": "max"}),
        ("0::/job/a:b\n", {"job/memory.max": 5000, "job/a:b/memory.max": 1000}),
        ("0::/job\n", {"job/memory.max": 1000, "other/memory.max": 10}),
        ("3:cpu:/x\n2:memory:/job/step\n", {"memory/job/memory.limit_in_bytes": 1000}),
        ("2:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": 1000}),
    ],
)
def test_the_tightest_control_group_counts(groups, memberships, files):
    groups(memberships, files)
    assert memory.allowance(2) == 500


@pytest.fixture
def machine(groups, monkeypatch):
    """Sets what is free of 64 GB, and what the process holds beside 1 GB of libraries."""

    def set_figures(free, held):
        figures = SimpleNamespace(total=64 * GB, available=free)
        usage = SimpleNamespace(rss=held + GB, shared=GB, vms=held + GB)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: figures)
        monkeypatch.setattr(psutil.Process, "memory_info", lambda _: usage)
        memory._read.cache_clear()
        return figures

    groups("0::/job\n", {"job/memory.max": "max"})
    return set_figures


def test_the_real_figures_lie_within_the_machine():
    assert 0 < memory.allowance(2) <= psutil.virtual_memory().total / 2


@pytest.mark.parametrize("sharing", [1, 4])
@pytest.mark.parametrize("held", [0, GB, 3 * GB])
def test_what_others_hold_is_not_free_and_what_the_ranks_hold_is_theirs(machine, sharing, held):
    machine(free=12 * GB - sharing * held, held=held)
    assert memory.allowance(sharing) == 12 * GB / sharing


def test_unequal_ranks_are_not_promised_more_than_there_is(machine):
    allowances = []
    for held in (7 * GB, GB):
        machine(free=4 * GB, held=held)
        allowances.append(memory.allowance(2))
    assert allowances == [9 * GB, 3 * GB]


def version_2(folder, limit, usage, cache=0, shared=0):
    stat = f"file {cache + shared}\nshmem {shared}\n"
    stat += f"active_file {cache // 4}\ninactive_file {cache - cache // 4}"
    files = {"memory.max": limit, "memory.current": usage, "memory.stat": stat}
    return {f"{folder}/{name}": text for name, text in files.items()}


def version_1(folder, limit, usage, cache=0, shared=0):
    """The keys without `total_` leave out the groups below."""
    stat = f"inactive_file 0\ntotal_cache {cache + shared}\n"
    stat += f"total_active_file {cache // 4}\ntotal_inactive_file {cache - cache // 4}"
    files = {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": usage, "memory.stat": stat}
    return {f"memory/{folder}/{name}": text for name, text in files.items()}


@pytest.mark.parametrize(("line", "files"), [("0:", version_2), ("2:memory", version_1)])
@pytest.mark.parametrize(
    ("job", "step", "expected"),
    [
        pytest.param((16, 10), (32, 1), 7, id="others in the job"),
        pytest.param((16, 10), (4, 2), 3, id="others in the step"),
        pytest.param((16, 15, 8), (32, 1), 10, id="file cache is free"),
        pytest.param((16, 15, 8, 5), (32, 1), 10, id="shared memory is not"),
        pytest.param((16, 17), (32, 1), 1, id="beyond the limit"),
        pytest.param((48, 2), (10**9, 1), 21, id="others on the machine"),
    ],
)
def test_a_control_group_has_its_limit_less_its_usage(
    machine, groups, line, files, job, step, expected
):
    machine(free=20 * GB, held=GB)
    outer = files("job", *(GB * size for size in job))
    groups(f"{line}:/job/step\n", outer | files("job/step", *(GB * size for size in step)))
    assert memory.capacity() == expected * GB


@pytest.mark.parametrize("stat", [{}, {"memory.stat": "no table at all"}])
def test_a_control_group_without_statistics_has_no_cache(machine, groups, stat):
    machine(free=20 * GB, held=GB)
    groups("0::/\n", {"memory.max": 8 * GB, "memory.current": 5 * GB} | stat)
    assert memory.capacity() == 4 * GB


def test_a_reading_serves_many_calls_but_not_for_long(machine, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 100.0)
    monkeypatch.setattr(memory, "time", clock)
    figures = machine(free=2 * GB, held=0)
    assert memory.allowance() == 2 * GB
    figures.available = 30 * GB
    assert memory.allowance() == 2 * GB
    clock.monotonic = lambda: 101.0
    assert memory.allowance() == 30 * GB


def test_a_refusal_says_what_is_free(machine):
    machine(free=2 * GB, held=GB)
    memory.require(2 * GB, "It", "Take less.", sharing=2)
    with pytest.raises(memory.TooLargeError) as caught:
        memory.require(3 * GB, "It", "Take less.", sharing=2)
    assert str(caught.value) == (
        "It would need about 6.0 GB of memory, but only 4.0 GB of this machine's 64.0 GB are free "
        "for it. Take less."
    )


def test_a_mesh_that_fits_only_an_idle_machine_is_refused(machine):
    machine(free=10**7, held=10**7)
    with pytest.raises(memory.TooLargeError, match="refinements=5"):
        example("plate", 5)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_ulimit_counts(kind):
    data = lod.read_mesh(PLATE)
    before = resource.getrlimit(kind)
    usage = psutil.Process().memory_info()
    used = usage.vms if kind == resource.RLIMIT_AS else usage.data
    resource.setrlimit(kind, (used + 10**8, before[1]))
    try:
        with pytest.raises(memory.TooLargeError, match="refinements=8"):
            lod.Hierarchy(data, refinements=8)  # 8 GB
    finally:
        resource.setrlimit(kind, before)


def test_only_refinements_that_fit_are_advised(groups):
    groups("0::/\n", {"memory.max": 2 * 10**7})
    hierarchy = example("plate", 0)
    with pytest.raises(ValueError, match=r"Lower the level\.$"):
        lod.compress(hierarchy, FIELD, level=7)
    with pytest.raises(ValueError, match="refine the mesh") as caught:
        lod.compress(hierarchy, FIELD, level=5)
    assert example("plate", int(re.search(r"refinements=(\d+)", str(caught.value))[1])).depth >= 5
    with pytest.raises(memory.TooLargeError) as caught:
        example("plate", 9)
    most = int(re.search(r"at most (\d+)", str(caught.value))[1])
    example("plate", most)
    with pytest.raises(memory.TooLargeError):
        example("plate", most + 1)
