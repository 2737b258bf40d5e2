"""Cartesian grids over the domain's bounding box, with no absolute tolerance."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from lodfenics.fields.arguments import Lengths
from lodfenics.fields.base import Sites


def rounding(sites: Sites) -> float:
    """A length by which rounding may have moved a coordinate."""
    magnitude = max(np.abs(sites.lower).max(), np.abs(sites.upper).max())
    return float(16 * np.finfo(float).eps * magnitude + 1e-10 * (sites.upper - sites.lower).max())


def spanned_axes(sites: Sites) -> np.ndarray:
    """The coordinate axes in which the mesh is not flat."""
    return np.flatnonzero(sites.upper - sites.lower > rounding(sites))


def given_axes(sites: Sites, entries: int, name: str) -> np.ndarray:
    """The coordinate axes to which an argument with one entry per axis refers."""
    spanned = spanned_axes(sites)
    if entries == len(spanned):
        return spanned
    if entries in (sites.gdim, 3):
        return np.arange(entries)
    raise ValueError(
        f"{name} is given for {entries} of the axes, but the mesh extends along "
        f"{', '.join('xyz'[axis] for axis in spanned)}. Give one entry for each of these."
    )


@dataclass(frozen=True)
class Box:
    """The bounding box without its flat axes; d axes remain.

    Attributes:
        sites: The sites in it.
        axes: The coordinate axes that remain, shape (d,).
        extent: Its side lengths, shape (d,).
    """

    sites: Sites
    axes: np.ndarray
    extent: np.ndarray

    @classmethod
    def around(cls, sites: Sites) -> "Box":
        """The box of the whole domain, equal on all ranks."""
        axes = spanned_axes(sites)
        return cls(sites, axes, (sites.upper - sites.lower)[axes].astype(float))

    def offsets(self) -> np.ndarray:
        """The sites relative to the lower corner, shape (d, n)."""
        return self.sites.x[self.axes] - self.sites.lower[self.axes, None]

    def per_axis(self, name: str, value: Lengths) -> np.ndarray:
        """A length for each of the box's axes, shape (d,)."""
        given = np.asarray(value, dtype=float)
        full = np.empty(3)
        full[given_axes(self.sites, given.size, name) if given.ndim else slice(None)] = given
        return full[self.axes]

    def cover(self, width: np.ndarray) -> np.ndarray:
        """The number of cells of these widths that cover each axis. Floats, which cannot wrap."""
        return np.maximum(np.ceil((self.extent - rounding(self.sites)) / width), 1)


def cell_index(offsets: np.ndarray, width: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The number, first axis fastest, of the grid cell that holds each of the (d, n) points."""
    cells = np.floor(offsets / width[:, None]).astype(np.intp)
    return np.ravel_multi_index(tuple(cells), tuple(shape.astype(int)), mode="clip", order="F")


def interpolation(position: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """The multilinear interpolation from a C-ordered grid of nodes to points.

    Args:
        position: The points in units of the node spacing, shape (d, n).
        shape: Nodes per axis, at least two.

    Returns:
        A matrix whose rows all store 2^d weights, those of the cell's corners in C order.
    """
    dim, count = position.shape
    first = np.clip(np.floor(position), 0, np.array(shape)[:, None] - 2).astype(np.intp)
    weights = reduce(
        lambda left, right: (left[:, None] * right).reshape(2 * len(left), count),
        [np.stack([1 - part, part]) for part in position - first],
    )
    corners = np.ravel_multi_index(tuple(np.indices((2,) * dim).reshape(dim, -1)), shape)
    columns = np.ravel_multi_index(tuple(first), shape)[:, None] + corners
    return sparse.csr_array(
        (weights.T.ravel(), columns.ravel(), np.arange(count + 1) * 2**dim),
        shape=(count, int(np.prod(shape))),
    )
