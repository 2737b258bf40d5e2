"""The calls whose results and files release 0.2.0 left in tests/data."""

import warnings
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from release.problems import (
    CUBE,
    EXACT,
    LOCALIZED,
    SHORT,
    SQUARE,
    TENSOR,
    UNIFORM,
    by_position,
    operator_results,
    sequence,
    source,
    warped,
    waves,
)

import lodfenics as lod
from lodfenics import fields

# The problems.


def grid(rows=4, columns=6, refinements=2):
    """Unequal cells, with a lens of three in the third row."""
    row, column = np.indices((rows, columns))
    x = np.linspace(0, 1, columns + 1) ** 1.1
    y = 0.9 * np.linspace(0, 1, rows + 1) ** 1.2
    zones = {"lens": (row == 2) & (column > 1) & (column < 5)}
    data = lod.grid_mesh(x, y, zones=zones, comm=MPI.COMM_SELF)
    return lod.Hierarchy(data, refinements=refinements)


def layers():
    """Sloping layers with falling edges, and an inactive corner."""
    row, column = np.indices((2, 3))
    top = 0.8 - 0.07 * column + 0.03 * row
    edges = [0, 0.3, 0.7, 1.1], [0.9, 0.4, 0], [top, top - 0.3, 0]
    data = lod.grid_mesh(*edges, active=row + column < 3, comm=MPI.COMM_SELF)
    return lod.Hierarchy(data, refinements=2)


def nested():
    """Refined everywhere, and then once more near a corner."""
    meshes, parents = [warped("triangle", 0).mesh], []
    for radius in (9, 9, 0.6):
        meshes[-1].topology.create_entities(1)
        edges = mesh.locate_entities(meshes[-1], 1, lambda x, r=radius: np.hypot(*x[:2]) < r)
        finer, parent, _ = mesh.refine(meshes[-1], edges, option=mesh.RefinementOption.parent_cell)
        meshes.append(finer)
        parents.append(parent)
    return lod.Hierarchy(meshes, parents=parents)


def grid_by_place():
    data = lod.grid_mesh([0, 0.2, 0.5, 0.7, 1], [0, 0.3, 0.5, 0.9], comm=MPI.COMM_SELF)
    groups = {"river": lambda x: np.isclose(x[0], 0.5), "shore": lambda x: x[1] < 1e-9}
    return lod.Hierarchy(data, refinements=2, groups=groups)


POINTS = [[0.31, 0.22], [0.74, 0.58]]
WELLS = lod.Wells(POINTS[:1], [-2.0], background=source)
DIPOLE = lod.Wells(POINTS, [-2.0, 2.0])  # A closed domain takes only sources that balance.
SIDES = {"dirichlet": {"xmin": 1, "xmax": 0}}
RIVERS = lod.Diffusion(
    dirichlet={"xmin": lambda x: 1 + x[1]},
    flux={"ymax": 0.5},
    robin={"xmax": (3.0, 0.4)},
    reaction={"lens": (2.0, 1.5)},
)
STAGES = {"xmin": 2.0, "ymax": -0.3, "xmax": 1.0, "lens": 0.0}
CLOSED = lod.Diffusion(closed=True)
LOG_NORMAL = fields.LogNormal(1, 0.5, correlation_length=0.6)
SAND = fields.Zones({"lens": 200}, LOG_NORMAL)
MEASURED = fields.LogNormal(
    lambda x: 1 + x[0],
    0.8,
    correlation_length=(0.5, 0.2),
    angle=30,
    measurements=(POINTS, [3.0, 0.4]),
    measurement_error=0.1,
)


# What is kept of a result.

_MOST_VALUES = 400  # Of a function. Each value rests on the whole operator, so some are enough.


def thinned(function):
    values = by_position(function)
    return values[:: 1 + len(values) // _MOST_VALUES]


def by_group(name, flows):
    """One array, since a flow of 0 has rounding errors of the others' size."""
    groups = sorted(flows, key=str)
    return {f"{name} of {', '.join(map(str, groups))}": [flows[group] for group in groups]}


def answers(operator, f=source, values=None, capture=None):
    """All that an operator tells about a source, but for the compression error of `solve`."""
    # Some problems are meant to be hard, and their caveats are not the point here.
    with warnings.catch_warnings(action="ignore", category=lod.LodWarning):
        results = operator_results(operator, f, thinned)
        results["weighted_means"] = float(operator.info["weighted_means"])
        if operator.solve_errors is not None:
            for name in ("sampling", "quantile"):
                value = getattr(operator.solve_errors, name)
                results[f"solve_errors.{name}"] = np.nan if value is None else value
        if capture:
            results["capture"] = thinned(operator.capture(capture))
        results |= _for_values(operator, f, None)
        if values:
            changed = _for_values(operator, f, values)
            results |= {f"with values, {name}": array for name, array in changed.items()}
    return results


def _for_values(operator, f, values):
    results = {"solve": thinned(operator.solve(f, values))}
    if flows := operator.inflow(f, values):
        results |= by_group("inflow", flows)
    if operator.errors is not None and operator.errors.sampling is not None:
        error = partial(operator.standard_error, f, values=values)
        results["standard_error of solve"] = thinned(error(of="solve"))
        if len(flows) > 1:  # A single one equals the sources, with no error but rounding.
            results |= by_group("standard_error of inflow", error(of="inflow"))
    if operator.info["keep"]:
        spread = operator.distribution(f, values)
        results["std"] = thinned(spread.std)
        results["quantile"] = thinned(spread.quantile(0.3))
        threshold = operator.solve(f, values)
        threshold.x.array[:] += 1e-4  # Or rounding would decide where all samples are equal.
        results["exceedance"] = thinned(spread.exceedance(threshold))
        results["probe"] = spread.probe([[0.45, 0.37]])
        results["weights"] = np.nan if spread.weights is None else spread.weights
        if spread.at_points.size:
            results["at_points"] = spread.at_points
        if flows:
            results |= by_group("distribution.inflow", spread.inflow)
    return results


class Run:
    """A call of `compress`, and the questions for its result."""

    def __init__(self, build, field, asked=None, **options):
        self.build = build
        self.field = field
        self.asked = asked or {}
        self.options = options

    def compress(self, **more):
        return lod.compress(self.build(), self.field, **self.options | more)

    def answers(self, operator):
        return answers(operator, **self.asked)

    def __call__(self):
        return self.answers(self.compress())


# The cases. Each returns arrays by name.

FEW = {"samples": 3, **EXACT}
ON_RIVERS = {"f": WELLS, "values": STAGES, "capture": "xmax"}
QUESTIONS = Run(
    grid,
    UNIFORM,
    ON_RIVERS,
    equation=RIVERS,
    points=POINTS,
    keep=4,
    samples=12,
    estimate_errors=True,
    **EXACT,
)
CLOSED_DOMAIN = Run(grid, UNIFORM, {"f": DIPOLE}, equation=CLOSED, points=POINTS, keep=3, **FEW)
HIGH_CONTRAST = Run(
    grid, SAND, {"capture": "xmin"}, keep=2, samples=9, estimate_errors=True, **SIDES, **EXACT
)
WEIGHTS = Run(
    SQUARE, fields.Ensemble(sequence(3), [1, 4, 2]), keep=3, estimate_errors=True, **EXACT
)
TENSORS = Run(SQUARE, fields.Anisotropic(TENSOR, UNIFORM), **FEW)


def plain_loops():
    operator = QUESTIONS.compress(samples=4, estimate_errors=False)
    mean = lod.monte_carlo(operator.hierarchy, UNIFORM, WELLS, samples=4, equation=RIVERS)
    return {"monte_carlo": thinned(mean), **verified(operator, UNIFORM, WELLS)}


def verified(operator, field, f):
    check = operator.verify(field, f)
    return {
        "verify.reference": thinned(check.reference),
        # Relative errors have the rounding errors of 1, however small they are.
        "1 + verify's errors": 1 + np.array([check.error, check.cell_error, check.solve_error]),
    }


def linear_maps():
    operator = TENSORS.compress()
    space = operator.solve(0.0).function_space
    x = space.tabulate_dof_coordinates().T
    image = operator.solve(0.0)
    image.x.array[:] = operator.linear_operator(of="solve") @ source(x)
    several = operator.solve([source, 1.0])
    return {"linear_operator": thinned(image), "list": [thinned(each) for each in several]}


CASES = {
    "questions, with estimates": QUESTIONS,
    "questions, localized": Run(grid, UNIFORM, ON_RIVERS, equation=RIVERS, samples=2, **LOCALIZED),
    "closed domain": CLOSED_DOMAIN,
    "closed domain with a reaction": Run(
        SQUARE, UNIFORM, equation=lod.Diffusion(closed=True, reaction=(waves, 0.7)), **FEW
    ),
    "weighted means": HIGH_CONTRAST,
    "weighted samples": WEIGHTS,
    "tensors": TENSORS,
    "one sample": Run(SQUARE, [waves], **EXACT),
    "intervals": Run(partial(warped, "interval", 4), UNIFORM, **FEW),
    "tetrahedra": Run(partial(warped, "tetrahedron"), UNIFORM, **FEW),
    "hexahedra": Run(CUBE, fields.LogNormal(1, 1, **SHORT), **FEW),
    "layers": Run(layers, UNIFORM, {"capture": "xmin"}, **SIDES, **FEW),
    "nested meshes": Run(nested, UNIFORM, **FEW),
    "groups by place": Run(
        grid_by_place,
        UNIFORM,
        {"values": {"river": 0.2}, "capture": "river"},
        equation=lod.Diffusion(dirichlet={"shore": 0}, robin={"river": (5.0, 1.0)}),
        **FEW,
    ),
    "measurements": Run(grid, MEASURED, **SIDES, **FEW),
    "realisation with measurements": lambda: {
        "sample": thinned(lod.realisation(grid(), MEASURED, 2, seed=7))
    },
    "plain loops": plain_loops,
    "linear maps": linear_maps,
}


# The files. A new multilevel run may choose otherwise, so only its files are pinned.

TWO_MESHES = Run(partial(grid, 6, 6, 4), LOG_NORMAL, solve_tolerance=0.012, **SIDES)
WITH_SAND = {"keep": 3, "level": 3, "truncation": 3, **SIDES}
THREE_MESHES = Run(partial(grid, 6, 6, 4), SAND, solve_tolerance=0.012, **WITH_SAND)

OPERATORS = {
    "questions": QUESTIONS,
    "closed": CLOSED_DOMAIN,
    "weighted-means": HIGH_CONTRAST,
    "weighted-samples": WEIGHTS,
    "tensors": TENSORS,
    "multilevel": Run(
        partial(grid, 8, 8, 3), SAND, {"values": {"xmax": 3.0}}, solve_tolerance=0.012, **WITH_SAND
    ),
}

# Each with the samples that were finished when it was interrupted.
SINGLE_LEVEL = {
    "questions": (QUESTIONS, 3),
    "weighted-means": (HIGH_CONTRAST, 5),
    # The default method and stopping rule, on the first level where the default cut localizes.
    "closed": (
        Run(partial(grid, 4, 6, 3), UNIFORM, {"f": DIPOLE}, equation=CLOSED, level=3, samples=3),
        2,
    ),
    "ensemble": (Run(grid, sequence(20), solve_tolerance=0.1, **SIDES), 11),
}
# Each with the batches of all terms that were finished.
MULTILEVEL = {
    "multilevel": (TWO_MESHES, 29),
    "multilevel-weighted": (THREE_MESHES, 21),
}
# The same, where all terms are finished. The second lacks two of the samples to keep.
FINISHED_TERMS = {
    "multilevel-finished": (TWO_MESHES, None),
    "multilevel-keeping": (THREE_MESHES, 29),
}
CHECKPOINTS = SINGLE_LEVEL | MULTILEVEL | FINISHED_TERMS


def stored_answers(name, operator):
    """Those of a loaded operator, whose estimates are stored and so stay as they are."""
    results = OPERATORS[name].answers(operator)
    if operator.solve_errors is not None:
        for key in ("compression", "total", "pilots"):
            results[f"solve_errors.{key}"] = getattr(operator.solve_errors, key)
    return results
