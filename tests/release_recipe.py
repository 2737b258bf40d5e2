"""The calls whose results release 0.1.0 left in tests/data, for test_release.py to repeat.

    PYTHONPATH=<a checkout of 0.1.0> python tests/release_recipe.py

writes those files. A later version must reproduce them, and never writes them again. The calls use
public names only, and no other test's helpers, since a change to those would change the numbers.
"""

import inspect
import io
import json
import re
import shlex
import shutil
import tempfile
import warnings
from contextlib import chdir, redirect_stdout, suppress
from functools import partial
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import lodfenics as lod
from lodfenics import fields
from lodfenics.cli import main

RELEASE = "0.1.0"
MESHES = Path(__file__).parent.parent / "meshes"
DATA = Path(__file__).parent / "data"
INTERFACE = DATA / f"release-{RELEASE}-interface.json"
RESULTS = DATA / f"release-{RELEASE}-results.npz"
CHECKPOINT = DATA / f"release-{RELEASE}-checkpoint.npz"


# The problems. Their numbers are arbitrary, and their sizes keep the files small.

DIVISIONS = {
    "interval": (5,),
    "triangle": (3, 2),
    "quadrilateral": (3, 3),
    "tetrahedron": (2, 2, 1),
    "hexahedron": (2, 2, 1),
}
UNIFORM = fields.Uniform(0.5, 10, cell_size=0.23)
TENSOR = np.array([[2.0, 0.5], [0.5, 1.0]])
HOLE_AND_INFLOW = {"dirichlet": {"hole": lambda x: x[1]}, "flux": {"outer": 0.5}}


def warped(cell, refinements=2, **options):
    """A box of unequal cells, so that no symmetry hides a change of order or leaves a tie."""
    divisions = DIVISIONS[cell]
    if cell == "interval":
        domain = mesh.create_unit_interval(MPI.COMM_SELF, *divisions)
    else:
        create = mesh.create_unit_square if len(divisions) == 2 else mesh.create_unit_cube
        domain = create(MPI.COMM_SELF, *divisions, mesh.CellType[cell])
    x = domain.geometry.x[:, : len(divisions)]
    stretch = np.array([1.0, 0.93, 0.81])[: len(divisions)]
    x[:] = stretch * (np.abs(x) ** 1.2 + 0.07 * np.sin(3 * x[:, ::-1]))
    return lod.Hierarchy(domain, refinements=refinements, **options)


def from_file(name, refinements=0):
    data = lod.read_mesh(MESHES / f"{name}.msh", MPI.COMM_SELF)
    return lod.Hierarchy(data, refinements=refinements)


def source(x):
    return 1 + np.sin(5 * x[0]) + x[1] - x[2] ** 2


def waves(x, index=0):
    """Realisations with a contrast of e^4, which differ by their index."""
    return np.exp(2 * np.sin(11 * x[0] + index) * np.cos(7 * x[1] - index))


def random_waves(rng, x):
    return waves(x, rng.uniform(0, 6))


def sequence(count):
    return [partial(waves, index=index) for index in range(count)]


# What is kept of a result.


def by_position(function):
    """A function's values in an order that does not depend on DOLFINx's numbering."""
    points = function.function_space.tabulate_dof_coordinates()
    # Along a direction with irrational slopes, no two points of these meshes are level.
    order = np.argsort(points @ [1, np.pi, np.e**2])
    return function.x.array.reshape(len(points), -1)[order]


def operator_results(operator):
    results = {
        "level, cut, samples": [operator.level, operator.cut, operator.info["samples"]],
        "matrix": operator.matrix.toarray(),
        "cell_means": operator.cell_means([source, 0.0]),
        "apply": by_position(operator.apply(source)),
    }
    # With a low cut it warns that its gradient does not converge, which is not the point here.
    with warnings.catch_warnings(action="ignore", category=lod.LodWarning):
        results["reconstruct"] = by_position(operator.reconstruct(source))
    if operator.errors is not None:
        for name in ("compression", "sampling", "quantile", "total", "pilots"):
            value = getattr(operator.errors, name)
            results[f"errors.{name}"] = np.nan if value is None else value
        if operator.errors.sampling is not None:
            results["standard_error"] = by_position(operator.standard_error(source))
    return results


# The cases. Each returns arrays by name.


def compressed(build, coefficient, **options):
    return operator_results(lod.compress(build(), coefficient, **options))


def realisations(build, field):
    """Sample 2 of seed 7 shows that both numbers still select the same sample."""
    return {"sample": by_position(lod.realisation(build(), field, 2, seed=7))}


def scrambled_realisation():
    """Sample 9 is the second point of the second of the 8 scramblings that estimates use."""
    return {"sample": by_position(lod.realisation(warped("interval"), UNIFORM, 9, scramblings=8))}


def over_the_datum(hierarchy, head):
    """The norm of the head less its lowest value on the hole, over that of the head."""
    hole = hierarchy.facet_tags.find(hierarchy.physical_groups["hole"].tag)
    datum = head.x.array[fem.locate_dofs_topological(head.function_space, 1, hole)].min()
    squares = [fem.assemble_scalar(fem.form(u**2 * ufl.dx)) for u in (head - datum, head)]
    return np.sqrt(squares[0] / squares[1])


def plain_loops():
    hierarchy = from_file("plate")
    options = {"samples": 3, "seed": 2, **HOLE_AND_INFLOW}
    wells = lod.Wells([[0.11, 0.13]], [-2.0], background=source)
    operator = lod.compress(hierarchy, UNIFORM, level=2, method="exact", **options)
    check = operator.verify(UNIFORM, wells)
    # The release's errors were relative to the head, and so fell with a higher datum.
    above_datum = over_the_datum(hierarchy, check.reference) if hasattr(check, "solve_error") else 1
    return {
        "monte_carlo": by_position(lod.monte_carlo(hierarchy, UNIFORM, source, **options)),
        "cell_means": operator.cell_means([wells]),
        "verify.reference": by_position(check.reference),
        "verify.error, verify.cell_error": above_datum * np.array([check.error, check.cell_error]),
    }


def adapted_basis():
    basis = lod.AdaptedBasis(warped("quadrilateral"), waves, 2, patches="cell", steps=2)
    matrices = ("stiffness", "inverse", "transform")
    return {
        **{name: getattr(basis, name).toarray() for name in matrices},
        "levels": basis.levels,
        "energies": basis.energies,
        "function": by_position(basis.function(2, 1)),
    }


def levels():
    hierarchy = from_file("plate")
    return {
        "depth": hierarchy.depth,
        "parents": hierarchy.parents(2),
        "measures": hierarchy.measures(2),
        "haar_function": by_position(hierarchy.haar_function(2, 1)),
    }


LINE = partial(warped, "interval", 4)
SQUARE = partial(warped, "quadrilateral")
FINE_SQUARE = partial(warped, "quadrilateral", 3)
CUBE = partial(warped, "hexahedron")
PLATE = partial(from_file, "plate")
SHORT = {"correlation_length": 0.3}
FIELDS = {
    "Uniform": (SQUARE, UNIFORM),
    "Uniform, random": (CUBE, fields.Uniform(1, 2, cell_size=(0.2, 0.3, 0.4), sampling="random")),
    "LogNormal": (SQUARE, fields.LogNormal(1e-4, 1.5, correlation_length=(0.4, 0.2))),
    "LogNormal, exponential": (LINE, fields.LogNormal(1, 1, covariance="exponential", **SHORT)),
    "LogNormal, gaussian": (CUBE, fields.LogNormal(1, 1, covariance="gaussian", **SHORT)),
    "KarhunenLoeve": (SQUARE, fields.KarhunenLoeve(2, 1, terms=6, **SHORT)),
    "TwoPhase": (SQUARE, fields.TwoPhase(1, 100, fraction=0.3, smoothness=2.5, **SHORT)),
    "Zones": (
        partial(from_file, "aquifer"),
        fields.Zones({"clay": 1e-8}, fields.Uniform(1, 2, cell_size=700)),
    ),
    "Anisotropic": (SQUARE, fields.Anisotropic(TENSOR, UNIFORM)),
    "Custom": (SQUARE, fields.Custom(random_waves)),
    "Ensemble": (SQUARE, fields.Ensemble([2.0, waves, 1.0 + np.arange(9)])),
    "Raster": (SQUARE, fields.Raster(1.0 + np.arange(60).reshape(3, 4, 5), ((-0.1, 1.2),) * 2)),
}
EXACT = {"method": "exact", "level": 2}
# The greatest cut of level 2 keeps that level's own block, and so has it localized.
LOCALIZED = {"method": "localized", "level": 2, "truncation": 4, "steps": 2}
CASES = {
    **{f"realisation of {name}": partial(realisations, *pair) for name, pair in FIELDS.items()},
    "realisation with scramblings": scrambled_realisation,
    **{
        f"exact on {cell}": partial(compressed, partial(warped, cell), UNIFORM, samples=2, **EXACT)
        for cell in DIVISIONS
    },
    **{
        f"localized on {cell}": partial(compressed, partial(warped, cell), [waves], **LOCALIZED)
        for cell in DIVISIONS
    },
    "patches of cells": partial(compressed, SQUARE, [waves], patches="cell", **LOCALIZED),
    "standard truncation": partial(compressed, SQUARE, [waves], truncation="standard", **EXACT),
    "input mesh as level 0": partial(
        compressed, partial(SQUARE, coarsen=False), [waves], level=1, method="exact"
    ),
    "tensors": partial(compressed, SQUARE, fields.Anisotropic(TENSOR, UNIFORM), **EXACT),
    "boundary data, exact": partial(compressed, PLATE, UNIFORM, **HOLE_AND_INFLOW, **EXACT),
    "boundary data, localized": partial(compressed, PLATE, UNIFORM, **HOLE_AND_INFLOW, **LOCALIZED),
    "weights": partial(
        compressed, SQUARE, fields.Ensemble(sequence(3), [1, 4, 2]), estimate_errors=True, **EXACT
    ),
    "estimates, exact": partial(
        compressed, PLATE, UNIFORM, samples=9, estimate_errors=True, **HOLE_AND_INFLOW, **EXACT
    ),
    "estimates, localized": partial(
        compressed, SQUARE, UNIFORM, samples=9, seed=3, estimate_errors=True, **LOCALIZED
    ),
    # These leave out `method`, `truncation` or more, and so pin what the defaults mean.
    "default method and truncation": partial(compressed, FINE_SQUARE, [waves], level=3, steps=2),
    "default level and samples": partial(
        compressed, partial(warped, "interval"), UNIFORM, method="exact"
    ),
    "tolerance chooses level, cut and samples": partial(
        compressed, LINE, fields.LogNormal(1, 1, **SHORT), method="exact", tolerance=0.2
    ),
    "exact on level 3": partial(compressed, FINE_SQUARE, [waves], level=3, method="exact"),
    "plain loops": plain_loops,
    "adapted basis": adapted_basis,
    "levels": levels,
}


# The checkpoint.

PLANNED = 20  # Samples of the interrupted run: more than its 16 pilots, which come first.
FINISHED = 14  # The sample of this index is no pilot, so its error comes during the sampling.
RESUMED = 24  # More than planned, so that new pilots are chosen and measured too.


def long_run(samples, **options):
    """The default method and stopping rule, on the first level where the default cut localizes."""
    return lod.compress(FINE_SQUARE(), samples, level=3, estimate_errors=True, **options)


def write_checkpoint():
    def interrupt(_):
        raise InterruptedError

    samples = sequence(PLANNED)
    samples[FINISHED] = interrupt
    CHECKPOINT.unlink(missing_ok=True)
    with suppress(InterruptedError):
        long_run(samples, checkpoint=CHECKPOINT)


def resume(folder):
    """On a copy, since a run writes to its checkpoint."""
    return long_run(sequence(RESUMED), checkpoint=shutil.copy(CHECKPOINT, folder))


# The names and signatures.

MODULES = [f"lodfenics{end}" for end in ("", ".fields", ".plot", ".meshfile", ".cli")]
# Users get objects of this class, and do not call it.
NO_CONSTRUCTOR = "lodfenics.ExpectedOperator"
# The manual has no word of this attribute, which passes the mesh to the fields.
INTERNAL = "sites"


def default_text(value):
    """A communicator's repr has its address."""
    return "MPI.COMM_WORLD" if value is MPI.COMM_WORLD else repr(value)


def parameters(function):
    """Each parameter's name, kind and default, which is None if it has none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else default_text(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def examples():
    """An object of each class, since attributes that a constructor sets are not on the class."""
    hierarchy = warped("interval")
    operator = lod.compress(hierarchy, [1.0, 2.0], level=1, estimate_errors=True)
    objects = [
        hierarchy,
        operator,
        operator.errors,
        lod.AdaptedBasis(hierarchy, 1.0, 1),
        lod.Wells([[0.5]], [1.0]),
        *(field for _, field in FIELDS.values()),
    ]
    by_class = {type(thing).__name__: thing for thing in objects}
    return by_class | {"verify()": operator.verify([1.0, 2.0], 1.0)}


def python_interface():
    """The public names, the signatures of what can be called, and the exceptions' bases."""
    names, signatures, bases = {}, {}, {}
    for module in map(import_module, MODULES):
        names[module.__name__] = sorted(module.__all__)
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(thing) and issubclass(thing, Exception):
                bases[path] = [base.__name__ for base in thing.__mro__[1:]]
            elif callable(thing) and path != NO_CONSTRUCTOR:
                signatures[path] = parameters(thing)
    for owner, thing in examples().items():
        names[owner] = [n for n in dir(thing) if not n.startswith("_") and n != INTERNAL]
        for name in names[owner]:
            if inspect.ismethod(member := getattr(thing, name)):
                signatures[f"{owner}.{name}"] = parameters(member)
    return {"names": names, "signatures": signatures, "bases": bases}


# The command line. These lines use every flag, and later ones read the files of earlier ones.

COMMANDS = {
    "build with defaults": "build plate.msh -o op.npz --refinements 0 --level 2",
    "build with options": (
        "build block.msh --output block.npz --field 'uniform(1, 2)' --refinements 1 --level 1 "
        "--samples 2 --method localized --truncation standard --patches cell --steps 1 --seed 3 "
        "--no-estimates --checkpoint run.npz --checkpoint-interval 9 --ranks-per-sample 1 "
        "--memory-limit 1GB --petsc stiffness_pc_type=jacobi --slice z "
        "--plot-coefficient a.png --plot-levels levels.png --plot-matrix matrix.png"
    ),
    "build with groups": (
        "build aquifer.msh -o groups.npz --field 1 --zone clay=0.1 --dirichlet lake=12 "
        "--flux hills=1e-6 --refinements 0 --samples 2 --method exact --tolerance 0.9"
    ),
    "build without coarsening": (
        "build plate.msh -o flat.npz --no-coarsen --refinements 2 --level 0 --samples 1 "
        "--method exact --truncation 0 --no-estimates"
    ),
    "apply": (
        "apply op.npz --source 'x > 0.5' --well 0.11,0.13,-2 --smooth --standard-error -o u.vtu "
        "--output u.xdmf --probe 0.1,0.1 --probes points.csv --csv u.csv"
    ),
    "apply with a picture": "apply block.npz --plot u.png --slice z",
    "info of an operator": "info op.npz",
    "info of a mesh": "info plate.msh",
}


def output_of(line):
    with redirect_stdout(io.StringIO()) as output:
        status = main(shlex.split(line))
    assert status == 0, line
    return output.getvalue()


def flags_in(text):
    """Words such as `--no-coarsen` and `-o`, but not the `-div` of the equation."""
    return sorted(set(re.findall(r"(?<![\w-])(?:--[a-z-]+|-[a-z]\b)", text)))


def flags(command):
    """Those in the usage and in the list of options, and not in the examples after them."""
    return flags_in(output_of(f"{command} --help").partition("examples:")[0])


def reports(folder):
    """The JSON output of each of the commands."""
    for name in ("plate", "block", "aquifer"):
        shutil.copy(MESHES / f"{name}.msh", folder)
    with chdir(folder):
        Path("points.csv").write_text("0.2,0.1\n")
        return {name: json.loads(output_of(f"{line} --json")) for name, line in COMMANDS.items()}


def keys(value, prefix=""):
    """The paths of all keys in nested JSON values, such as `mesh.groups.tag`."""
    if isinstance(value, list):
        return {path for item in value for path in keys(item, prefix)}
    if not isinstance(value, dict):
        return set()
    nested = {path for key, item in value.items() for path in keys(item, f"{prefix}{key}.")}
    return {prefix + key for key in value} | nested


def write_interface(folder):
    interface = python_interface() | {
        "flags": {command: flags(command) for command in ("", "build", "apply", "info")},
        "json keys": {name: sorted(keys(report)) for name, report in reports(folder).items()},
        "info keys": sorted(examples()["ExpectedOperator"].info),
    }
    text = json.dumps(interface, indent=1)
    # An innermost list on one line, so that a parameter reads as one.
    text = re.sub(r"\[[^\[\]{}]*\]", lambda match: json.dumps(json.loads(match[0])), text)
    INTERFACE.write_text(f"{text}\n")


def write_results(folder):
    results = {name: case() for name, case in CASES.items()}
    results["resumed"] = operator_results(resume(folder))
    arrays = {
        f"{case}/{name}": array for case, found in results.items() for name, array in found.items()
    }
    np.savez_compressed(RESULTS, **arrays)


if __name__ == "__main__":
    if lod.__version__ != RELEASE:
        raise SystemExit(f"Only release {RELEASE} may write these files, not {lod.__version__}.")
    with tempfile.TemporaryDirectory() as scratch:
        write_checkpoint()
        write_results(scratch)
        write_interface(scratch)
