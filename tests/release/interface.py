"""The names, signatures, flags and keys that the package offers now.

A release stores what this finds. So the examples and command lines may grow, but none may go.
"""

import inspect
import io
import json
import re
import shlex
import shutil
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from release.problems import MESHES, SHORT, warped
from release.release_0_1 import FIELDS

import lodfenics as lod
from lodfenics import fields
from lodfenics.cli import main

# The names and signatures.

MODULES = [f"lodfenics{end}" for end in ("", ".fields", ".plot", ".meshfile", ".cli")]
# Users get objects of these classes, and do not call them.
NO_CONSTRUCTOR = {"lodfenics.ExpectedOperator", "lodfenics.Distribution"}
# The manual has no word of these attributes, through which the package works with the fields.
INTERNAL = {"sites", "on", "is_fixed"}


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
    operator = lod.compress(hierarchy, [1.0, 2.0], level=1, estimate_errors=True, keep=2)
    objects = [
        hierarchy,
        operator,
        operator.errors,
        operator.distribution(1.0),
        lod.Diffusion(),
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
            elif callable(thing) and path not in NO_CONSTRUCTOR:
                signatures[path] = parameters(thing)
    for owner, thing in examples().items():
        names[owner] = [n for n in dir(thing) if not n.startswith("_") and n not in INTERNAL]
        for name in names[owner]:
            if inspect.ismethod(member := getattr(thing, name)):
                signatures[f"{owner}.{name}"] = parameters(member)
    return {"names": names, "signatures": signatures, "bases": bases}


def info_keys():
    """Of `info`, for given samples and for a multilevel run, and of the rows of its terms."""
    field = fields.LogNormal(1, 0.3, **SHORT)
    options = {"solve_tolerance": 0.2, "points": [[0.4]], "keep": 2}
    info = lod.compress(warped("interval", 3), field, **options).info
    return {
        "info keys": sorted(examples()["ExpectedOperator"].info),
        "multilevel info keys": sorted(info),
        "term keys": sorted(set.intersection(*map(set, info["terms"]))),
    }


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
    "build for questions": (
        "build plate.msh -o asked.npz --field 'uniform(1, 2)' --refinements 0 --level 2 "
        "--samples 4 --method exact --group 'left=x < 1e-9' --dirichlet left=1 --robin hole=2,0.5 "
        "--reaction 0.1,1 --point 0.1,0.1 --points named.csv --keep 4 --checkpoint asked-run.npz "
        "--trust-checkpoint"
    ),
    "build closed": (
        "build plate.msh -o closed.npz --closed --refinements 0 --level 1 --samples 2 "
        "--method exact --no-estimates"
    ),
    "build to a solve tolerance": (
        "build plate.msh -o terms.npz --field 'lognormal(1, 0.3)' --refinements 0 "
        "--solve-tolerance 0.2 --plot-terms terms.png"
    ),
    "apply with a table of wells": "apply op.npz --wells wells.csv --probes named.csv",
    "solve": (
        "solve asked.npz --source 'x > 0.5' --well 0.11,0.13,-2 --wells wells.csv --smooth "
        "--standard-error -o s.vtu --output s.xdmf --probe 0.1,0.1 --probes named.csv --csv s.csv "
        "--value hole=2 --budget --budget-csv budget.csv --capture left --std --quantile 0.1 "
        "--exceedance 1 --histogram histogram.png --petsc reference_ksp_type=cg"
    ),
    "solve with a picture": "solve block.npz --plot s.png --slice z",
    "solve with defaults": "solve terms.npz",
    "info of a multilevel operator": "info terms.npz",
    "info of an operator for questions": "info asked.npz",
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
    text = output_of(f"{command} --help").partition("examples:")[0]
    return flags_in(re.sub(r"\(after build .*\)", "", text))  # That flag is another command's.


def reports(folder):
    """The JSON output of each of the commands."""
    for name in ("plate", "block", "aquifer"):
        shutil.copy(MESHES / f"{name}.msh", folder)
    with chdir(folder):
        Path("points.csv").write_text("0.2,0.1\n")
        Path("named.csv").write_text("name,x,y\nP1,0.2,0.1\n")
        Path("wells.csv").write_text("x,y,rate\n0.15,0.12,-1\n")
        return {name: json.loads(output_of(f"{line} --json")) for name, line in COMMANDS.items()}


def keys(value, prefix=""):
    """The paths of all keys in nested JSON values, such as `mesh.groups.tag`."""
    if isinstance(value, list):
        return {path for item in value for path in keys(item, prefix)}
    if not isinstance(value, dict):
        return set()
    nested = {path for key, item in value.items() for path in keys(item, f"{prefix}{key}.")}
    return {prefix + key for key in value} | nested
