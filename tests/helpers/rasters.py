"""GeoTIFFs, written and read by rasterio alone."""

from typing import Any, NamedTuple

import numpy as np
import rasterio


class Map(NamedTuple):
    """A file's bands by name, their pixels' centres, shape (2, rows, columns), and its place."""

    bands: dict
    centres: np.ndarray
    transform: Any
    crs: Any


def write_map(path, values, transform, crs="EPSG:32633"):
    """NaN becomes the no-data value."""
    rows, columns = np.shape(values)
    place = rasterio.Affine(*transform)
    with rasterio.open(path, "w", "GTiff", columns, rows, 1, crs, place, "float64", -1) as file:
        file.write(np.nan_to_num(np.asarray(values, float), nan=-1), 1)
    return path


def read_map(path):
    with rasterio.open(path) as file:
        row, column = np.indices(file.shape) + 0.5
        a, b, c, d, e, f = file.transform[:6]
        centres = np.array([a * column + b * row + c, d * column + e * row + f])
        bands = dict(zip(file.descriptions, file.read(masked=True).filled(np.nan), strict=True))
        return Map(bands, centres, file.transform[:6], file.crs)
