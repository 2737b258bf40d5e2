"""Groundwater in an invented aquifer of 3 km x 2 km, with a river, a lake, three soils and wells.

The head h solves -div(K grad h) = (recharge - pumping) / thickness, in metres and seconds. It is
measured from the level of the lake. The conductivity K is log-normal in each zone. One operator
gives the mean head with and without pumping, and would give it for any other wells.

    mpirun -n 2 python demos/aquifer.py
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from _aquifer_picture import picture
from _common import FIRST, MESHES, WORLD, command_line, norm, parse, save, say, say_table
from dolfinx import fem

import lodfenics as lod

DAY, YEAR = 86_400, 365.25 * 86_400
THICKNESS = 20.0
CONDUCTIVITY = lod.fields.Zones(
    {
        "gravel": lod.fields.LogNormal(5e-4, 0.9, correlation_length=(160.0, 60.0)),
        "sand": lod.fields.LogNormal(8e-5, 0.7, correlation_length=(120.0, 80.0)),
        "clay": lod.fields.LogNormal(5e-6, 0.6, correlation_length=80.0),
    }
)
RECHARGE = {"gravel": 0.25, "sand": 0.2, "clay": 0.05}  # Metres a year.
# The river falls by 2 m per km. Water from the hills seeps in at 2 cm a day.
HEADS = {"lake": 0.0, "river": lambda x: 2e-3 * x[0]}
INFLOW = {"hills": 0.02 / DAY}
WELLS = {"A": (830.0, 1130.0), "B": (1620.0, 800.0), "C": (2150.0, 400.0)}
PUMPING = {"A": 3000.0, "B": 3500.0, "C": 700.0}  # Cubic metres a day.


def recharge(hierarchy: lod.Hierarchy) -> fem.Function:
    """The rain that reaches the water table, per thickness."""
    space = fem.functionspace(hierarchy.mesh, ("DG", 0))
    function = fem.Function(space)
    for zone, rate in RECHARGE.items():
        cells = hierarchy.cell_tags.find(hierarchy.physical_groups[zone].tag)
        function.x.array[space.dofmap.list[cells, 0]] = rate / YEAR / THICKNESS
    return function


def difference(first: fem.Function, second: fem.Function, name: str) -> fem.Function:
    result = fem.Function(first.function_space, name=name)
    result.x.array[:] = first.x.array - second.x.array
    return result


def segments(hierarchy: lod.Hierarchy, *names: str) -> np.ndarray:
    """The ends of the facets with these names, shape (n, 2, 2)."""
    tags = [hierarchy.physical_groups[name].tag for name in names]
    facets = np.concatenate([hierarchy.facet_tags.find(tag) for tag in tags])
    mesh = hierarchy.mesh
    return mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 1, facets), :2]


def main() -> None:
    options = parse(command_line(__doc__))
    file, tolerance = ("aquifer.msh", 0.05) if options.quick else ("aquifer_fine.msh", 0.03)
    # Each rank holds the whole mesh, and the samples are dealt among them.
    hierarchy = lod.Hierarchy(lod.read_mesh(MESHES / file, MPI.COMM_SELF))
    places = list(WELLS.values())
    operator = lod.compress(
        hierarchy,
        CONDUCTIVITY,
        solve_tolerance=tolerance,
        dirichlet=HEADS,
        flux=INFLOW,
        points=places,
        comm=WORLD,
    )
    say(operator)

    rain = recharge(hierarchy)
    rates = [-PUMPING[name] / DAY / THICKNESS for name in WELLS]
    pumping = lod.Wells(places, rates, background=rain)
    check = operator.verify(CONDUCTIVITY, pumping, comm=WORLD)
    plain_at_rest = operator.verify(CONDUCTIVITY, rain, comm=WORLD).reference
    if not FIRST:
        return

    head, at_rest = operator.solve([pumping, rain])
    margin = operator.margin(pumping)
    drawdown = difference(at_rest, head, "drawdown")
    plain_drawdown = difference(plain_at_rest, check.reference, "plain_drawdown")
    sample = lod.realisation(hierarchy, CONDUCTIVITY)
    head.name, sample.name = "head", "conductivity"
    lod.write(options.output / "aquifer.xdmf", head, drawdown, margin, sample)

    # A point source has no finite drawdown in the well itself, so look 100 m to the east.
    beside = np.add(places, (100.0, 0.0))
    columns = {
        "head": head,
        "plain_head": check.reference,
        "drawdown": drawdown,
        "plain_drawdown": plain_drawdown,
        "margin": margin,
    }
    probes = {name: lod.probe(function, beside).tolist() for name, function in columns.items()}
    numbers = {
        "tolerance": tolerance,
        "samples": operator.info["samples"],
        "head_range": [head.x.array.min(), head.x.array.max()],
        "largest_margin": margin.x.array.max(),
        "head_error": check.solve_error,
        "drawdown_error": norm(drawdown - plain_drawdown) / norm(plain_drawdown),
        "operator_error": operator.solve_errors.total,
        "beside_wells": probes,
    }
    say_table(
        "Metres, 100 m east of each well",
        ["well", *(name.replace("_", " ") for name in probes)],
        ([name, *(f"{row[k]:.3f}" for row in probes.values())] for k, name in enumerate(WELLS)),
    )
    say(
        f"\nThe mean head is between {head.x.array.min():z.1f} and {head.x.array.max():.1f} m.\n"
        "Relative L2 errors against plain solves of the same samples:\n"
        f"  head {check.solve_error:.2%}, drawdown {numbers['drawdown_error']:.2%}"
    )
    lines = {name: segments(hierarchy, name) for name in ("river", "lake", "hills", "bedrock")}
    figure = picture(sample, head, drawdown, margin, lines, WELLS)
    say("Wrote aquifer.xdmf for ParaView.")
    save(options.output, "aquifer", numbers, figure)


if __name__ == "__main__":
    main()
