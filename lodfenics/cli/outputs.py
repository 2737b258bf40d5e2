"""The names of all that `solve` or `apply` will write, checked before the work starts."""

import re
from argparse import Namespace
from pathlib import Path

from lodfenics.cli.files import check_outputs
from lodfenics.output.writing import files_of, is_geotiff
from lodfenics.support.text import distinct

_MOST_SOURCES = 200  # Each Function takes communicators, of which MPICH has 2048.
SAMPLE_PARTS = ("coefficient", "solution", "flux")


class Outputs:
    """Its construction is collective.

    Attributes:
        suffixes: What each source adds to the names of its functions.
        maps: The names of the maps of a source's distribution.
        captures: Those of the maps that depend on no source.
        pictures: The file of each function that is drawn, by its name.
        histograms: A file for each source, or none.
        files: All of them, and the other files.
    """

    def __init__(self, options: Namespace) -> None:
        maps = ["std"] if options.std else []
        maps += [f"quantile_{q:g}" for q in options.quantile]
        maps += [f"exceedance_{_plain(text)}" for text in options.exceedance]
        maps += ["mean_flux"] if options.mean_flux else []
        maps += [f"sample_{index}_{part}" for index in options.sample for part in SAMPLE_PARTS]
        self.maps = distinct(maps)
        self.captures = distinct(f"capture_{_plain(name)}" for name in options.capture)
        count = max(len(options.source), 1)
        if count > _MOST_SOURCES:
            raise ValueError(f"Give at most {_MOST_SOURCES} sources at a time, not {count}.")
        further = ["margin", *self.maps] if options.margin else self.maps
        if (wanted := count * len(further) + len(self.captures)) > _MOST_SOURCES:
            raise ValueError(f"Ask for at most {_MOST_SOURCES} maps at a time, not {wanted}.")
        self.suffixes = [f"_{index + 1}" for index in range(count)] if count > 1 else [""]

        self.pictures = {}
        if options.plot:
            self.pictures = {f"mean{end}": _beside(options.plot, end) for end in self.suffixes}
            names = [name + end for end in self.suffixes for name in further] + self.captures
            self.pictures |= {name: _beside(options.plot, f"_{name}") for name in names}
        histogram = options.histogram
        self.histograms = [_beside(histogram, end) for end in self.suffixes if histogram]
        drawn = [*self.pictures.values(), *self.histograms]
        meshes = [file for path in options.output for file in files_of(path)]
        tables = [path for path in (options.csv, options.budget_csv) if path]
        inputs = [options.operator, options.probes, options.like, *options.wells]
        check_outputs(inputs, meshes + tables, drawn)
        _refuse_unfit_flags(options)
        self.files = [str(path) for path in meshes + drawn + tables]


def _refuse_unfit_flags(options: Namespace) -> None:
    if options.csv and not (options.probe or options.probes):
        raise ValueError("--csv has no points to write. Give --probe or --probes.")
    if options.like and not any(map(is_geotiff, options.output)):
        raise ValueError("--like gives the pixels of a GeoTIFF. Give -o FILE.tif.")
    if options.command == "apply" and options.smooth and options.margin:
        raise ValueError("The reconstruction of --smooth has no margin. Use solve.")
    if options.streamlines and not (options.plot and (options.mean_flux or options.sample)):
        raise ValueError("--streamlines has no flux to draw. Give --plot with --mean-flux.")


def _plain(text: str) -> str:
    """What of a user's text may stand in a file's name."""
    return re.sub(r"[^\w.+-]+", "_", text.strip())[:40]


def _beside(path: Path, ending: str) -> Path:
    return path.parent / f"{path.stem}{ending}{path.suffix}"
