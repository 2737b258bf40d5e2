"""The flags and their help. Nothing here loads DOLFINx, except `--version`."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from lodfenics import __version__

_EXAMPLES = """\
examples:
  lodfenics info aquifer.msh
  lodfenics build aquifer.msh -o op.npz
  lodfenics solve op.npz --source 'x > 0' -o u.xdmf --plot u.png

Each command has its own --help, and runs under mpirun too."""

_BUILD = """\
a FIELD is a number, a tensor, a formula, a map (.tif, .asc), a file of values per cell, or one of
  uniform(LOW, HIGH, cell_size=L)
  lognormal(MEDIAN, SIGMA, correlation_length=L, angle=DEGREES, measurements="FILE")
  karhunen_loeve(MEDIAN, SIGMA, correlation_length=L, terms=N)
  two_phase(FIRST, SECOND, fraction=F, correlation_length=L)
  anisotropic(TENSOR, FIELD)
  ensemble("FILE", weights=(W, ...))
  raster("FILE", extent=((X0, X1), (Y0, Y1)), name=KEYWORD, shape=(NY, NX), log=10)
A length L that is left out follows the size of the domain. MEDIAN and SIGMA may be formulas,
a map's name in quotes, or a raster(...). The VALUE of a condition is a formula or a map.

examples:
  lodfenics build plate.msh -o op.npz
  lodfenics build plate.msh -o op.npz --field 'lognormal(1, 0.5)' --solve-tolerance 0.02
  mpirun -n 4 lodfenics build aquifer.msh -o op.npz --field 'lognormal(1e-4, 1)' \\
      --zone clay=1e-8 --dirichlet lake=12 --flux hills=1e-7 --checkpoint run.npz
  lodfenics build k.tif -o op.npz --field 'lognormal("k.tif", 1)' --cells lake=lake.tif \\
      --dirichlet lake=12 --keep 200"""

_APPLY = """\
a FORMULA has numbers, x, y, z, pi, + - * / % ^, comparisons, and, or, not, and functions
such as sin, exp, log, sqrt, abs, min, max and where(CONDITION, A, B). A source may also be a map
(.tif, .asc) or a raster(...) as for build, and for solve a random FIELD.

examples:
  lodfenics {command} op.npz --source 'x > 0' -o u.xdmf --plot u.png
  lodfenics {command} op.npz --source 1 --source 'sin(pi*x) * y^2' -o u.vtu
  lodfenics {command} op.npz --well 1500,900,-2e-3 --probe 1200,800 --probe 1400,800 --csv u.csv
  lodfenics {command} op.npz --wells wells.csv --probes piezometers.csv --csv heads.csv
  lodfenics {command} op.npz --source recharge.tif -o head.tif"""

_INFO = """\
examples:
  lodfenics info aquifer.msh
  lodfenics info op.npz --json"""

_SEVERAL: dict[str, Any] = {"action": "append", "default": []}  # For a flag that may be repeated


class UsageError(ValueError):
    """The command line does not follow the syntax."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, allow_abbrev=False, formatter_class=formatter)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        import dolfinx
        from petsc4py import PETSc

        petsc = ".".join(map(str, PETSc.Sys.getVersion()))
        print(f"lodfenics {__version__} (DOLFINx {dolfinx.__version__}, PETSc {petsc})")
        parser.exit()


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The options of a command line, or a `UsageError`."""
    return _parser().parse_args(_attach_negatives(arguments))


def all_flags() -> set[str]:
    """The long flags of `build`, which has the library's options."""
    parser = _Parser()
    _build_flags(parser)
    return set(re.findall(r"--[a-z-]+", parser.format_usage()))


def _parser() -> argparse.ArgumentParser:
    about = "Compress the expected solution operator of -div(A grad u) = f, and apply it."
    parser = _Parser(prog="lodfenics", description=about, epilog=_EXAMPLES)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the versions in use")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module, summary, epilog, add_flags in (
        ("build", "build", "compress an operator on a mesh", _BUILD, _build_flags),
        ("solve", "answers", "compute mean solutions on the fine mesh", _APPLY, _solve_flags),
        ("apply", "answers", "compute the paper's piecewise constant means", _APPLY, _apply_flags),
        ("info", "info", "describe an operator or a mesh", _INFO, _info_flags),
    ):
        about = f"{summary.capitalize()}."
        examples = epilog.replace("{command}", name)
        command = commands.add_parser(name, help=summary, description=about, epilog=examples)
        command.set_defaults(module=module)
        add_flags(command)
        command.add_argument("--json", action="store_true", help="print one JSON object only")
    return parser


def _attach_negatives(arguments: Sequence[str]) -> list[str]:
    """Join `--source -x` to `--source=-x`, or argparse would take the value for a flag."""
    joined: list[str] = []
    for word in arguments:
        negative = re.match(r"-[^-]", word) and not re.match(r"-h$|-o", word)
        if negative and joined and re.fullmatch(r"--[a-z-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _build_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("mesh", type=_path, metavar="MESH", help="a mesh file, or a map whose pixels are cells")
    add("-o", "--output", type=_path, required=True, metavar="FILE", help="the operator, a .npz")

    add = parser.add_argument_group("problem").add_argument
    add("--field", help="the coefficient A; with --zone, in the remaining cells")
    pairs: dict[str, Any] = {**_SEVERAL, "type": _pair}
    add("--zone", **pairs, metavar="NAME=FIELD", help="A in a cell group; repeatable")
    add(
        "--group",
        **pairs,
        metavar="NAME=FORMULA",
        help="name the facets where it holds; repeatable",
    )
    add(
        "--cells",
        **pairs,
        metavar="NAME=WHERE",
        help="name the cells where a FORMULA, a MAP or 'MAP == NUMBER' holds; repeatable",
    )
    add(
        "--dirichlet",
        **pairs,
        metavar="NAME=VALUE",
        help="u on facets, points or cells; repeatable (default: 0 on the whole boundary)",
    )
    add("--flux", **pairs, metavar="NAME=VALUE", help="inflow on a facet group; repeatable")
    add("--robin", **pairs, metavar="NAME=C,HEAD", help="the inflow C (HEAD - u); repeatable")
    add("--reaction", **_SEVERAL, metavar="[ZONE=]C[,HEAD]", help="the source C (HEAD - u)")
    add("--closed", action="store_true", help="no flow through the boundary but for --flux")

    add = parser.add_argument_group("for later questions").add_argument
    add("--point", **_SEVERAL, type=_numbers, metavar="X,Y", help="solve is exact here; repeatable")
    add("--points", type=_path, metavar="FILE", help="a CSV file of such wells and piezometers")
    add("--keep", type=int, default=0, metavar="N", help="samples to keep for spread and risk")

    add = parser.add_argument_group("accuracy (chosen from the mesh if left out)").add_argument
    add("--refinements", type=int, metavar="N", help="uniform refinements to the fine mesh")
    add("--level", type=int, metavar="L", help="the finest level of the operator")
    add("--samples", type=int, metavar="N", help="samples of A; with a tolerance, the cap")
    add(
        "--solve-tolerance",
        type=float,
        metavar="T",
        help="relative error of solve; chooses the rest",
    )
    add("--tolerance", type=float, metavar="T", help="the same for apply")

    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=["localized", "exact"],
        help="default: localized, or with --solve-tolerance the faster",
    )
    add(
        "--truncation",
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar="CUT",
        help="relaxed (default), standard, or the greatest sum of a kept block's levels",
    )
    add("--patches", choices=["vertex", "cell"], default="vertex", help="default: vertex")
    add("--steps", type=int, metavar="N", help="a fixed number of CG steps in the localization")
    add("--seed", type=int, default=0, metavar="N", help="of the random field (default: 0)")
    add("--no-coarsen", action="store_true", help="take the input mesh as level 0")
    add("--no-estimates", action="store_true", help="do not estimate the errors")

    add = parser.add_argument_group("running").add_argument
    add("--checkpoint", type=_path, metavar="FILE", help="the same command goes on from this file")
    add("--checkpoint-interval", type=float, default=60, metavar="SECONDS", help="default: 60")
    add("--trust-checkpoint", action="store_true", help="do not draw its samples again to compare")
    add("--ranks-per-sample", type=int, metavar="N", help="default: 1, unless the mesh is large")
    add("--memory-limit", type=_size, metavar="SIZE", help="for a rank's dense blocks, as in 2GB")
    add("--petsc", **pairs, metavar="KEY=VALUE", help="an option of the solvers; repeatable")

    add = parser.add_argument_group("pictures").add_argument
    add("--plot-coefficient", type=_path, metavar="FILE", help="the first sample of A")
    add("--plot-levels", type=_path, metavar="FILE", help="the cells of the levels")
    add("--plot-matrix", type=_path, metavar="FILE", help="the blocks of the matrix")
    add("--plot-terms", type=_path, metavar="FILE", help="the terms of --solve-tolerance")
    add("--slice", type=_slice, metavar="AXIS[=AT]", help="the plane shown of a 3D mesh")


def _apply_flags(parser: argparse.ArgumentParser) -> None:
    # Only solve has these flags.
    parser.set_defaults(value=[], budget=False, budget_csv=None, capture=[], petsc=[])
    parser.set_defaults(std=False, quantile=[], exceedance=[], histogram=None)
    parser.set_defaults(mean_flux=False, sample=[], streamlines=False)
    parser.add_argument("operator", type=_path, metavar="OPERATOR", help="a file from build")

    add = parser.add_argument_group("right-hand side").add_argument
    add(
        "--source",
        **_SEVERAL,
        metavar="FORMULA",
        help="f; repeat for several solutions (default: 0 with wells or boundary data, else 1)",
    )
    add(
        "--well",
        **_SEVERAL,
        type=_numbers,
        metavar="X,Y,RATE",
        help="a point source, added to each f; pumping is negative; repeatable",
    )
    add(
        "--wells",
        **_SEVERAL,
        type=_path,
        metavar="FILE",
        help="a CSV file of wells, with the columns x, y and rate; repeatable",
    )

    add = parser.add_argument_group("results").add_argument
    add("--smooth", action="store_true", help="for apply: a reconstruction, not cell means")
    add("--standard-error", action="store_true", help="add the sampling error")
    add(
        "--margin",
        action=argparse.BooleanOptionalAction,
        help="add the half-width of a 95%% interval (default: for solve, on standard error)",
    )
    add(
        "-o",
        "--output",
        **_SEVERAL,
        type=_path,
        metavar="FILE",
        help=".xdmf, .vtu or .tif; repeatable",
    )
    add("--like", type=_path, metavar="MAP", help="for a .tif: its pixels and coordinate system")
    add("--plot", type=_path, metavar="FILE", help="a picture; numbered for several sources")
    add("--slice", type=_slice, metavar="AXIS[=AT]", help="the plane shown of a 3D mesh")
    add("--probe", **_SEVERAL, type=_numbers, metavar="X,Y", help="a point to evaluate; repeatable")
    add("--probes", type=_path, metavar="FILE", help="a CSV file of such points, with any names")
    add("--csv", type=_path, metavar="FILE", help="for the probes' values (default: print them)")


def _solve_flags(parser: argparse.ArgumentParser) -> None:
    _apply_flags(parser)

    add = parser.add_argument_group("water budget").add_argument
    add("--value", **_SEVERAL, type=_pair, metavar="NAME=NUMBER", help="another head or flux")
    add("--budget", action="store_true", help="print the mean inflow through each group")
    add("--budget-csv", type=_path, metavar="FILE", help="write that table")
    add("--capture", **_SEVERAL, metavar="NAME", help="add a map of the group's share in a well")

    add = parser.add_argument_group("spread and risk (after build --keep)").add_argument
    add("--std", action="store_true", help="add a map of the standard deviation")
    add("--quantile", **_SEVERAL, type=_probability, metavar="Q", help="add a map of this quantile")
    add("--exceedance", **_SEVERAL, metavar="FORMULA", help="add a map of P(u > FORMULA)")
    add("--mean-flux", action="store_true", help="add a map of the mean of -A grad u")
    add("--sample", **_SEVERAL, type=int, metavar="I", help="add A, u and the flux of this sample")
    add("--streamlines", action="store_true", help="draw a flux with them, and not with arrows")
    add("--histogram", type=_path, metavar="FILE", help="at the probes, or at build's points")

    parser.add_argument_group("running").add_argument(
        "--petsc",
        **_SEVERAL,
        type=_pair,
        metavar="KEY=VALUE",
        help="an option of the solver, as in reference_pc_type=gamg; repeatable",
    )


def _info_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=_path, metavar="FILE", help="an operator, a mesh or a map")


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the file name is empty")
    return Path(text).expanduser() if text.startswith("~/") else Path(text)


def _pair(text: str) -> tuple[str, str | None]:
    name, sign, value = text.partition("=")
    if not name and "=" in value:  # A group's name may start with the sign.
        name, sign, value = value.partition("=")
        name = f"={name}"
    if not name.strip() or (sign and not value.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip() or None


def _numbers(text: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise argparse.ArgumentTypeError(f"{text!r} is not finite numbers with commas between")
    return numbers


def _probability(text: str) -> float:
    numbers = _numbers(text)
    if len(numbers) > 1 or not 0 <= numbers[0] <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability from 0 to 1, such as 0.05")
    return numbers[0]


def _size(text: str) -> float:
    if not (match := re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) *([kmgt]?)(i?)b?", text.lower())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 2GB")
    return float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")


def _slice(text: str) -> str | tuple[str, float]:
    axis, position = _pair(text)
    if axis not in ("x", "y", "z") or "," in text:
        raise argparse.ArgumentTypeError(f"{text!r} is not a plane such as z or z=0.5")
    return axis if position is None else (axis, _numbers(position)[0])
