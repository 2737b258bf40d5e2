"""The rules of docs/architecture.md, checked on the source's syntax trees."""

import ast
from dataclasses import dataclass
from functools import cached_property

import pytest
from helpers.jobs import ROOT

# A folder imports only from those in earlier rows.
ORDER = [
    {"support"},
    {"meshfile", "arrayfile"},
    {"fields"},
    {"hierarchy"},
    {"space"},
    {"equation"},
    {"condensation"},
    {"samplers"},
    {"correction"},
    {"sampling"},
    {"accuracy"},
    {"multilevel"},
    {"storage"},
    {"run"},
    {"answers"},
    {"diffusion"},
    {"calls"},
    {"output"},
    {"plot"},
    {"cli"},
]
ROW = {folder: row for row, folders in enumerate(ORDER) for folder in folders}
OUTSIDE_THE_ORDER = {"__init__", "__main__", "warm_up"}

IMPORT_MPI4PY = {"__init__", "warm_up", "support.parallel"}
# All but the first only bind BLAS's routines or write LLVM's instructions, and compile nothing.
IMPORT_NUMBA = {
    "support.kernels",
    *(f"condensation.{name}" for name in ("blas", "tiles", "views")),
}

NUMBA_COMPILERS = {"jit", "njit", "vectorize", "guvectorize", "cfunc", "stencil", "jitclass"}
PICKLING_CALLS = {
    *("allgather", "allreduce", "alltoall", "barrier", "bcast", "exscan", "gather"),
    *("neighbor_allgather", "neighbor_alltoall", "reduce", "scan", "scatter"),
    *("irecv", "isend", "recv", "send", "sendrecv"),
}
# NumPy's and the package's own functions have these names too, so the receiver decides.
AMBIGUOUS_CALLS = {"gather", "reduce", "scatter", "send"}


@dataclass
class Module:
    """A source file, named without the package, such as `support.parallel` or `cli.__init__`."""

    name: str
    tree: ast.Module

    @cached_property
    def all_nodes(self):
        return list(ast.walk(self.tree))

    def nodes(self, kind):
        return [node for node in self.all_nodes if isinstance(node, kind)]

    def imports(self):
        """The full dotted name of all that it imports, anywhere in the file."""
        names = [alias.name for node in self.nodes(ast.Import) for alias in node.names]
        package = ["lodfenics", *self.name.split(".")]
        for node in self.nodes(ast.ImportFrom):
            base = package[: -node.level] if node.level else []
            base += [node.module] if node.module else []
            names += [".".join([*base, alias.name]) for alias in node.names]
        return names

    def imports_from(self, package):
        return [name for name in self.imports() if name.partition(".")[0] == package]

    def private_names(self):
        """Those that it defines: functions, classes, variables and attributes."""
        names = {node.name for node in self.nodes(ast.FunctionDef | ast.ClassDef)}
        names |= {node.id for node in self.nodes(ast.Name) if isinstance(node.ctx, ast.Store)}
        for node in self.nodes(ast.Attribute):
            if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
                names.add(node.attr)
        return set(filter(is_private, names))


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def read(path):
    name = ".".join(path.relative_to(ROOT / "lodfenics").with_suffix("").parts)
    return Module(name, ast.parse(path.read_text(encoding="utf-8")))


MODULES = [read(path) for path in sorted((ROOT / "lodfenics").rglob("*.py"))]
PRIVATE_NAMES = set().union(*(module.private_names() for module in MODULES))


def imports_against_the_order(module):
    if module.name in OUTSIDE_THE_ORDER:
        return
    folder = module.name.partition(".")[0]
    if folder not in ROW:
        yield f"{folder} has no place in the order"
        return
    for name in module.imports_from("lodfenics"):
        target = name.removeprefix("lodfenics.").partition(".")[0]
        if target in (folder, "__version__"):
            continue
        # The package's public names reach as far as `plot`, so only the command may use them.
        if ROW.get(target, ROW["plot"]) >= ROW[folder]:
            yield name


def private_names_of_others(module):
    yield from (n for n in module.imports_from("lodfenics") if any(map(is_private, n.split("."))))
    foreign = PRIVATE_NAMES - module.private_names()
    yield from (ast.unparse(node) for node in module.nodes(ast.Attribute) if node.attr in foreign)


def pickling_mpi_calls(module):
    if module.name == "support.parallel":
        return
    for node in module.nodes(ast.Attribute):
        receiver = ast.unparse(node.value).lower()
        on_a_communicator = any(word in receiver for word in ("comm", "world", "alone"))
        if node.attr in PICKLING_CALLS and (node.attr not in AMBIGUOUS_CALLS or on_a_communicator):
            yield ast.unparse(node)


def imports_of_mpi4py(module):
    if module.name not in IMPORT_MPI4PY:
        yield from module.imports_from("mpi4py")


def kernels_with_numbas_own_cache(module):
    imported = module.imports_from("numba")
    if module.name not in IMPORT_NUMBA:
        yield from imported
    elif module.name != "support.kernels":
        # All of numba would bring its compilers along.
        yield from (n for n in imported if n.rpartition(".")[2] in {"numba", *NUMBA_COMPILERS})


RULES = [
    imports_against_the_order,
    private_names_of_others,
    pickling_mpi_calls,
    imports_of_mpi4py,
    kernels_with_numbas_own_cache,
]


@pytest.mark.parametrize("rule", RULES)
def test_the_package_has_no(rule):
    assert [f"{module.name}: {fault}" for module in MODULES for fault in rule(module)] == []


@pytest.mark.parametrize(
    ("rule", "name", "source"),
    [
        (imports_against_the_order, "equation.new", "from lodfenics.samplers import exact"),
        (imports_against_the_order, "equation.new", "def f():\n    from ..calls import run"),
        (imports_against_the_order, "run.new", "from lodfenics.diffusion import statement"),
        (imports_against_the_order, "arrayfile.new", "import lodfenics.meshfile.reader"),
        (imports_against_the_order, "meshfile.new", "from lodfenics import fields"),
        (imports_against_the_order, "output.new", "from lodfenics import compress"),
        (imports_against_the_order, "plot.new", "import lodfenics as lod"),
        (imports_against_the_order, "elsewhere.new", ""),
        (private_names_of_others, "calls.new", "from lodfenics.support.parallel import _CHUNK"),
        (private_names_of_others, "calls.new", "parallel._CHUNK"),
        (private_names_of_others, "calls.new", "hierarchy._origin = None"),
        (pickling_mpi_calls, "calls.new", "team.allreduce(1)"),
        (pickling_mpi_calls, "calls.new", "grid.comm.gather(1)"),
        (imports_of_mpi4py, "calls.new", "from mpi4py import MPI"),
        (kernels_with_numbas_own_cache, "samplers.new", "import numba"),
        (kernels_with_numbas_own_cache, "condensation.blas", "from numba import njit"),
    ],
)
def test_a_breach_would_be_found(rule, name, source):
    assert list(rule(Module(name, ast.parse(source))))
