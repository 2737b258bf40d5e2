"""Writes transmissivity.tif: an invented valley of sand, with a buried channel of gravel."""

from pathlib import Path

import numpy as np
import rasterio

PIXEL = 50.0  # Metres.
WEST, NORTH = 450_000.0, 5_332_000.0
NO_DATA = -9999.0

row, column = np.indices((40, 80))
x = PIXEL * (column + 0.5)
y = PIXEL * (39.5 - row)
middle = 1000 + 220 * np.sin(x / 650 + 2.4)
half_width = 620 + 130 * np.cos(x / 420)
channel = middle + 230 * np.sin(x / 330)
transmissivity = 2e-3 * 10 ** np.exp(-(((y - channel) / 220) ** 2))  # Square metres a second.
transmissivity[np.abs(y - middle) > half_width] = NO_DATA  # The bedrock.
transmissivity[np.hypot(x - 900, y - 1150) < 130] = NO_DATA  # A knoll of it.

with rasterio.open(
    Path(__file__).with_name("transmissivity.tif"),
    "w",
    driver="GTiff",
    width=80,
    height=40,
    count=1,
    dtype="float32",
    crs="EPSG:25832",
    transform=rasterio.Affine(PIXEL, 0, WEST, 0, -PIXEL, NORTH),
    nodata=NO_DATA,
    compress="deflate",
) as file:
    file.write(transmissivity.astype("float32"), 1)
