"""The operator, the sources and the points that the flags of `solve` and `apply` name."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lodfenics as lod
from lodfenics.arrayfile.georeference import georeference_of, set_georeference
from lodfenics.cli import defaults
from lodfenics.cli.field_text import FieldReader
from lodfenics.cli.formula import number_or_formula, quoted
from lodfenics.cli.groups import by_group, group_key
from lodfenics.cli.points import Points, points_of
from lodfenics.cli.question import Question
from lodfenics.cli.rasters import georeference_with
from lodfenics.output.geotiff import require_plane
from lodfenics.output.writing import is_geotiff
from lodfenics.support.parallel import WORLD, anywhere, together


@dataclass(frozen=True)
class Inputs:
    """The same on all ranks.

    Attributes:
        operator: From its file.
        sources: Each one's text, its value with the wells, and whether it is random.
        source_files: Those that they read.
        values: By group, or None.
        probes: Where to evaluate.
        wells: As they were read.
        thresholds: Of `--exceedance`.
        captured: The groups of `--capture`.
    """

    operator: lod.ExpectedOperator
    sources: list[tuple[str, Any, bool]]
    source_files: list[Path]
    values: Any
    probes: Points
    wells: Points
    thresholds: list[Any]
    captured: list[str | int]

    def question(self, index: int) -> Question:
        """For one of the sources. It holds its samples' solutions, so let it go before the next."""
        return Question(self.operator, self.values, *self.sources[index])


def read_inputs(options: Namespace) -> Inputs:
    """Collective."""
    thresholds = [number_or_formula(text) for text in options.exceedance]
    operator = lod.load(options.operator, petsc_options=dict(options.petsc))
    mesh = operator.mesh
    if any(map(is_geotiff, options.output)):
        require_plane(mesh)
    groups = [*operator.hierarchy.physical_groups, "leakage", "boundary"]
    values = by_group("value", options.value, groups, _number) or None
    probes = points_of(mesh, options.probe, [options.probes])
    wells = points_of(mesh, options.well, options.wells, are_wells=True)
    texts = options.source
    if not texts:
        texts = ["0" if wells or _needs_no_source(options, operator, values) else "1"]

    sites = operator.hierarchy.sites
    reader = FieldReader(defaults.lengths(sites.dim, sites.sides.max()))
    sources = []
    for text in texts:
        with together(WORLD):
            f = reader.scalar(text)
            is_random = isinstance(f, lod.fields.Field) and not f.on(sites).is_fixed
        if is_random and options.command == "apply":
            raise ValueError(f"The source {quoted(text)} is random. Use solve, after build --keep.")
        if wells:
            f = lod.Wells(wells.places, wells.rates, f)
        sources.append((text, f, is_random))
    maps = [path for path in (*reader.maps, options.like) if path]
    set_georeference(mesh, georeference_with(georeference_of(mesh), maps))
    captured = [group_key(name, groups) for name in options.capture]
    return Inputs(operator, sources, reader.files, values, probes, wells, thresholds, captured)


def _needs_no_source(options: Namespace, operator: lod.ExpectedOperator, values: Any) -> bool:
    """Whether the data alone give a solution, or the domain is closed and would refuse f = 1."""
    if operator.info.get("closed"):
        return True
    if options.command == "apply":
        return bool(operator.cell_means([0.0]).any())
    return anywhere(WORLD, operator.solve(0.0, values).x.array.any())


def _number(text: str) -> float:
    value = number_or_formula(text)
    if callable(value):
        raise ValueError(f"--value needs a finite number, not {text!r}.")
    return value
