"""Given realisations on a Cartesian grid of their own."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from lodfenics.arrayfile.values import checked_base, checked_nodata, meant
from lodfenics.fields.arguments import numbers, store
from lodfenics.fields.base import Field, FieldSampler, Sites, Stream
from lodfenics.fields.grid import cell_index
from lodfenics.fields.masks import nan_where_masked
from lodfenics.fields.samples import log_text, normalised, samples_of, with_leading_axis
from lodfenics.support.messages import warn

_SQUARE = 1e-3  # The sides of a square pixel may differ by this share, for a rounded extent.


@dataclass(frozen=True, eq=False)
class Raster(Field):
    """Given realisations on a Cartesian grid, of which one is read at a time.

    A fine cell takes the value of the pixel that holds its midpoint. A map in x and y holds for
    all heights of a 3D mesh.

    Attributes:
        values: Shape (samples, [nz,] [ny,] nx); a sequence or files, as for `Ensemble`.
            Column 0 is at x0, row 0 at y0 and layer 0 at z0. A single raster needs no first axis.
        extent: The raster's outer edges ((x0, x1), (y0, y1), ...). For an image whose first
            row is the top one, give y0 > y1. By default that of a raster file.
        weights: One per raster, scaled to sum 1. Single ones may be negative.
        log: 10 or "e" if the values are logarithms.
        nodata: A value that stands for no data, beside any that the file declares.
        name: As for `read_array`.
        shape: Likewise.
        angle: Degrees by which the extent is turned anticlockwise about its corner (x0, y0). By
            default that of a file whose extent is used, and else 0.
    """

    values: Any
    extent: Any = None
    weights: Any = None
    _: KW_ONLY
    log: Any = None
    nodata: float | None = None
    name: str | None = None
    shape: Any = None
    angle: float | None = None
    _shape: tuple[int, ...] = field(init=False)

    def __post_init__(self) -> None:
        store(self, log=checked_base(self.log), nodata=checked_nodata(self.nodata))
        sheet = samples_of("values", self.values, self.name, self.shape, self.nodata)
        samples, stored_extent = sheet.values, sheet.extent
        if self.extent is None and stored_extent is None:
            raise ValueError(
                "A Raster needs its extent, ((x0, x1), (y0, y1), ...). Only GeoTIFF and the ASCII "
                "grids of ESRI and Surfer can hold their own."
            )
        extent = np.atleast_2d(
            numbers("extent", stored_extent if self.extent is None else self.extent)
        )
        if extent.shape not in ((1, 2), (2, 2), (3, 2)) or (extent[:, 0] == extent[:, 1]).any():
            raise ValueError(
                "extent must be ((x0, x1), (y0, y1), ...), with two different ends for each of "
                f"one to three axes, not {extent.tolist()}."
            )
        angle = self.angle
        if angle is None:
            angle = sheet.angle if self.extent is None else 0.0
        if numbers("angle", angle).ndim or (angle and len(extent) < 2):
            raise ValueError("angle must be one number of degrees, for an extent in x and y.")
        given = (len(samples), *np.shape(samples[0]))
        if len(given) == len(extent):
            samples = with_leading_axis(samples)
        shape = np.shape(samples[0])
        if len(shape) != len(extent) or 0 in shape:
            axes = ", ".join(["nz", "ny", "nx"][-len(extent) :])
            raise ValueError(
                f"values has shape {given}, but this extent needs (samples, {axes}), or "
                f"({axes}) for a single raster."
            )
        if sheet.lists_points:
            warn(
                f"{self.values} seems to list points, but its columns are read as those of a map. "
                "Pick the column of values with name, and give the map's shape."
            )
        if stored_extent is None:
            _warn_if_transposed(shape, np.abs(extent[:, 1] - extent[:, 0]))
        store(
            self,
            values=samples,
            extent=tuple(map(tuple, extent.tolist())),
            weights=normalised(self.weights, len(samples)),
            angle=float(angle),
            _shape=shape,
        )

    def __repr__(self) -> str:
        last = f"weighted={self.weights is not None}{log_text(self.log)}"
        if self.angle:
            last += f", angle={self.angle}"
        return f"Raster(shape={self._shape}, extent={self.extent}, {last})"

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def probabilities(self) -> np.ndarray | None:
        return self.weights

    def bounds(self) -> np.ndarray:
        """The lower and the upper corner in x and y of the box around a map, shape (2, 2)."""
        (x0, x1), (y0, y1) = self.extent[:2]
        sides = [[0, x1 - x0, 0, x1 - x0], [0, 0, y1 - y0, y1 - y0]]
        corners = (_rotation(self.angle or 0.0) @ sides).T + np.array([x0, y0])
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        start, end = np.array(self.extent).T
        size = np.abs(end - start)
        slack = sites.rounding
        if len(start) == 2 and len(sites.axes) == 3:  # A map, which holds for all heights
            x = sites.x[:2]
        else:
            x = sites.x[sites.given_axes("extent", len(start))]
        offsets = x - start[:, None]
        if self.angle:
            offsets[:2] = _rotation(-self.angle) @ offsets[:2]
        offsets *= np.sign(end - start)[:, None]
        outside = ((offsets < -slack) | (offsets > size[:, None] + slack)).any(axis=0)
        if outside.any():
            turned = f", turned by {self.angle:g} degrees" if self.angle else ""
            raise ValueError(
                f"The cell at {x[:, outside.argmax()].tolist()} is outside the raster's extent "
                f"{self.extent}{turned}. Give an extent that covers the mesh, in the mesh's units."
            )
        shape = np.array(self._shape[::-1])
        pixels = cell_index(offsets + slack, size / shape, shape)

        def sample(index: int) -> np.ndarray:
            raster = nan_where_masked(self.values[index])
            if raster.dtype.kind == "c":
                raise TypeError(f"Raster {index} holds complex numbers. Give real ones.")
            if raster.shape != self._shape:
                raise ValueError(
                    f"Raster {index} has shape {raster.shape}, but all must have the shape of "
                    f"the first, {self._shape}."
                )
            values = meant(raster.ravel()[pixels], self.log, self.nodata)
            if np.isnan(values).any():
                cell = np.isnan(values).argmax()
                pixel = tuple(map(int, np.unravel_index(pixels[cell], self._shape)))
                raise ValueError(
                    f"The raster has no data at x = {sites.x[: sites.gdim, cell].tolist()}: its "
                    f"pixel {pixel} is masked, NaN or the no-data value. Give a value there, or "
                    "leave the cell out of the mesh."
                )
            return values

        return sample


def _rotation(degrees: float) -> np.ndarray:
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cosine, -sine], [sine, cosine]])


def _warn_if_transposed(shape: Sequence[int], sides: np.ndarray) -> None:
    """Warn of a raster whose pixels are square in x and y only if it is indexed by x first.

    Args:
        shape: Of one raster, ([nz,] [ny,] nx).
        sides: The lengths of its extent along x, y and z.
    """

    def is_square(nx: int, ny: int) -> bool:
        return bool(np.isclose(sides[0] / nx, sides[1] / ny, rtol=_SQUARE, atol=0))

    if len(shape) < 2 or is_square(shape[-1], shape[-2]):
        return
    # The user's axes may be ([nz,] nx, ny) or (nx, ny, [nz]). One row is a profile, of any width.
    if any(min(nx, ny) > 1 and is_square(nx, ny) for nx, ny in (shape[-2:], shape[:2])):
        axes = ", ".join(["nz", "ny", "nx"][-len(shape) :])
        warn(
            f"A raster of shape {tuple(shape)} is read as ({axes}), which gives pixels of "
            f"{sides[0] / shape[-1]:g} by {sides[1] / shape[-2]:g}. Transposed, it would have "
            "square pixels. If it is indexed by x first, transpose it."
        )
