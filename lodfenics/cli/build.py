"""`lodfenics build`: from a mesh file or a raster to an operator file."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from dolfinx.io.gmsh import MeshData

import lodfenics as lod
from lodfenics.arrayfile.georeference import Georeference, read_georeference, set_georeference
from lodfenics.cli import defaults
from lodfenics.cli.cells import place_of, with_cells
from lodfenics.cli.equation import equation_of
from lodfenics.cli.field_text import FieldReader
from lodfenics.cli.files import check_outputs
from lodfenics.cli.formula import Formula
from lodfenics.cli.groups import by_group, places_of
from lodfenics.cli.info import mesh_report, operator_report
from lodfenics.cli.points import points_of
from lodfenics.cli.rasters import georeference_with, is_map, read_domain
from lodfenics.equation.named_points import NamedPoints
from lodfenics.hierarchy.public import checked_level, fine_mesh_of
from lodfenics.sampling.draws import SCRAMBLINGS
from lodfenics.storage import operator_file
from lodfenics.support.arguments import integer
from lodfenics.support.messages import warn
from lodfenics.support.parallel import WORLD, on_root, together

_PASSED_ON = (
    *("method", "truncation", "patches", "steps", "seed", "tolerance", "solve_tolerance"),
    *("checkpoint", "checkpoint_interval", "trust_checkpoint", "output", "memory_limit"),
    "keep",
)


def run(options: Namespace, say: Callable[[str], None]) -> dict[str, Any]:
    """Compress and save. Returns what `info` reports of the file, and the defaults chosen."""
    began = time.monotonic()
    _check_files(options, [])
    data = read_domain(options.mesh, WORLD)
    mesh = mesh_report(data)
    dim = mesh["dimension"]
    longest = max(high - low for low, high in mesh["extent"])
    reader = FieldReader(defaults.lengths(dim, longest))
    with together(WORLD):
        zones = places_of("cells", options.cells, partial(place_of, reader=reader))
        places = places_of("group", options.group, Formula)
    data = with_cells(data, zones)
    masks = len(reader.maps)
    with together(WORLD):
        field = _field(options, data, reader)
        of_field = reader.maps[masks:]
        equation = equation_of(options, [*data.physical_groups, *places], reader.scalar)
    _check_files(options, reader.files)
    georeference = _georeference(options, of_field, reader.maps)

    refinements = options.refinements
    if refinements is None:
        refinements = defaults.refinements(dim, mesh["cells"])
    size = options.ranks_per_sample
    if size is None:
        fine = mesh["cells"] * 2 ** (dim * min(refinements, 64))
        expected = _samples(options, field) or field.count or WORLD.size
        size = defaults.ranks_per_sample(WORLD.size, fine, expected)

    if WORLD.size % integer("--ranks-per-sample", size, 1):
        raise ValueError(
            f"--ranks-per-sample {size} must divide the number of ranks, {WORLD.size}."
        )
    sharing = WORLD.Split(WORLD.rank // size)  # The ranks that share this rank's samples
    with together(WORLD):
        if size < WORLD.size:
            data = with_cells(read_domain(options.mesh, sharing), zones)
        hierarchy = _hierarchy(options, data, refinements, places)
        set_georeference(hierarchy.mesh, georeference)
        field = field.on(hierarchy.sites)
        points = points_of(hierarchy.mesh, options.point, [options.points])
        if options.plot_terms and (options.solve_tolerance is None or field.count):
            raise ValueError("--plot-terms needs --solve-tolerance and a random field.")
    samples = _samples(options, field)
    level = options.level
    levels = fine_mesh_of(hierarchy).levels
    if level is not None:
        checked_level(hierarchy, level)
    elif not _has_tolerance(options):
        level = defaults.level(hierarchy, equation, options)
    chosen = {"refinements": levels.refinements, "level": level, "samples": samples}
    if WORLD.size > 1:
        chosen["ranks_per_sample"] = size
    chosen = {k: v for k, v in chosen.items() if v is not None and getattr(options, k) is None}

    say(f"Mesh: {mesh['cells']:,} {mesh['cell']} cells, {levels.cells:,} after refinement")
    say(f"Field{'' if options.field or options.zone else ' (default)'}: {field}")
    if not (options.dirichlet or options.robin or options.closed):
        say("Boundary (default): u = 0 on all of it")
    if chosen:
        say("Defaults: " + " ".join(f"--{k.replace('_', '-')} {v}" for k, v in chosen.items()))
    with together(WORLD):
        if WORLD.rank < size:
            _draw_inputs(options, hierarchy, field, level)
    operator = lod.compress(
        hierarchy,
        field,
        level=level,
        samples=samples,
        comm=WORLD,
        petsc_options=dict(options.petsc),
        estimate_errors=not options.no_estimates,
        equation=equation,
        points=NamedPoints(points.places, points.labels),
        **{name: getattr(options, name) for name in _PASSED_ON},
    )
    with together(WORLD):
        if options.plot_matrix and WORLD.rank < size:
            lod.plot.matrix(operator, options.plot_matrix)
        if options.plot_terms and WORLD.rank < size:
            lod.plot.terms(operator, options.plot_terms)
    sharing.Free()

    seconds = time.monotonic() - began
    say(f"\n{operator}\n\nWrote {options.output} after {seconds:.1f} s.")
    if not options.json:
        return {}
    report = on_root(WORLD, lambda: operator_report(operator_file.read(options.output)))
    return {**report, "defaults": chosen, "output": str(options.output), "seconds": seconds}


def _check_files(options: Namespace, samples: list[Any]) -> None:
    pictures = (
        options.plot_coefficient,
        options.plot_levels,
        options.plot_matrix,
        options.plot_terms,
    )
    check_outputs(
        [options.mesh, options.points, *samples], [options.output, options.checkpoint], pictures
    )
    if options.output.suffix.lower() != ".npz":
        raise ValueError(f"Cannot write {options.output}: an operator's name ends in .npz.")


def _georeference(options: Namespace, of_field: list[Path], maps: list[Path]) -> Georeference:
    """The pixels are those of the grid, or else of the coefficient's first raster."""
    leading = [options.mesh] if is_map(options.mesh) else of_field[:1]
    pixels = on_root(WORLD, lambda: read_georeference(leading[0]).pixels) if leading else None
    return georeference_with(Georeference(None, pixels), [*leading, *maps])


def _field(options: Namespace, data: MeshData, reader: FieldReader) -> Any:
    if options.zone:
        zones = by_group("zone", options.zone, data.physical_groups, reader.read)
        return lod.fields.Zones(
            zones, None if options.field is None else reader.read(options.field)
        )
    if options.field is None and is_map(options.mesh):
        warn(
            f"{options.mesh} gives only the grid. If its values are the coefficient, name it in "
            f"--field too, as in --field 'lognormal(\"{options.mesh}\", 1)'."
        )
    given = reader.read(defaults.FIELD if options.field is None else options.field)
    return given if isinstance(given, lod.fields.Field) else lod.fields.Ensemble([given])


def _has_tolerance(options: Namespace) -> bool:
    return options.tolerance is not None or options.solve_tolerance is not None


def _samples(options: Namespace, field: Any) -> int | None:
    if options.samples is None and not _has_tolerance(options):
        return field.count or max(defaults.SAMPLES, options.keep)
    return options.samples


def _hierarchy(
    options: Namespace, data: MeshData, refinements: int, places: dict[str, Any]
) -> lod.Hierarchy:
    make = partial(lod.Hierarchy, data, coarsen=not options.no_coarsen, groups=places)
    if options.refinements is None:
        return defaults.hierarchy(make, data.mesh.topology.cell_name(), refinements, options.level)
    return make(refinements=refinements)


def _draw_inputs(options: Namespace, hierarchy: Any, field: Any, level: int | None) -> None:
    if path := options.plot_coefficient:
        estimated = _has_tolerance(options) or not options.no_estimates
        sample = {"seed": options.seed, "scramblings": SCRAMBLINGS if estimated else 1}
        lod.plot.coefficient(hierarchy, field, path, **sample, slice=options.slice)
    if path := options.plot_levels:
        shown = None if level is None else range(min(level, 1), level + 1)[-6:]
        lod.plot.levels(hierarchy, path, levels=shown, slice=options.slice)
