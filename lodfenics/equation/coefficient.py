"""What the equation accepts as its coefficient."""

import numpy as np

from lodfenics.equation.boundary import Anchors
from lodfenics.equation.contrast import check_contrast
from lodfenics.fields.arguments import LOGARITHMS
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.support.parallel import together

_LOWEST_LOGARITHM = -745  # exp of less is 0 in double precision, so -999 is no logarithm.
_ASYMMETRY = 1e-12  # Relative. Rotating a tensor leaves less.
_SINGULAR = 1e-15  # With a unit diagonal, a smaller determinant is rounding.


def sizes(values: np.ndarray) -> np.ndarray:
    """One number for each cell's coefficient or its logarithm: of a matrix, its mean diagonal."""
    return values if values.ndim == 1 else np.trace(values, axis1=1, axis2=2) / values.shape[1]


def check(mesh: FineMesh, values: np.ndarray, index: int, anchors: Anchors | None = None) -> None:
    """Refuse a sample that is not positive (definite), or has too high a contrast. Collective.

    Args:
        mesh: The fine mesh.
        values: A number or a matrix for each of this rank's cells.
        index: The sample's number, for messages.
        anchors: By default the vertices on the boundary and on tagged facets, which lets pass
            whatever some boundary conditions allow.
    """
    with together(mesh.comm):
        if values.ndim == 1:
            _check_numbers(mesh, values, index)
            least = most = values
        else:
            least, most = _check_matrices(mesh, values, index)
    check_contrast(mesh, least, most, index, anchors)


def _check_numbers(mesh: FineMesh, values: np.ndarray, index: int) -> None:
    # NaN fails both comparisons.
    if not (values.min(initial=1.0) > 0 and values.max(initial=1.0) < np.inf):
        _require(mesh, values, index, np.isfinite(values), "finite")
        _require(mesh, values, index, values > 0, "positive")


def _check_matrices(
    mesh: FineMesh, values: np.ndarray, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each matrix's least and greatest eigenvalue, to within a factor of its size."""
    size = values.shape[1]
    _require(mesh, values, index, np.isfinite(values).all(axis=(1, 2)), "finite")
    diagonal = np.diagonal(values, axis1=1, axis2=2)
    _require(mesh, values, index, (diagonal > 0).all(axis=1), "positive definite")
    scaled = values / np.sqrt(diagonal)[:, :, None] / np.sqrt(diagonal)[:, None, :]
    symmetric = np.abs(scaled - scaled.transpose(0, 2, 1)) <= _ASYMMETRY
    _require(mesh, values, index, symmetric.all(axis=(1, 2)), "symmetric")
    determinant = np.ones(len(values))
    for rows in range(2, size + 1):
        determinant = np.linalg.det(scaled[:, :rows, :rows])
        _require(mesh, values, index, determinant > _SINGULAR, "positive definite")
    # By Cramer's rule, these are the reciprocals of the inverse's diagonal.
    minors = 1 - scaled[:, [1, 0, 0], [2, 2, 1]] ** 2 if size == 3 else 1.0
    reciprocals = diagonal * determinant[:, None] / minors
    return reciprocals.min(axis=1), diagonal.max(axis=1)


def _require(
    mesh: FineMesh, values: np.ndarray, index: int, good: np.ndarray, quality: str
) -> None:
    if not good.all():
        cell = good.argmin()
        raise ValueError(
            f"The coefficient of sample {index} is not {quality} at x = {mesh.where(cell)}: it "
            f"is {values[cell].tolist()} there. {_remedy(values[cell])}"
        )


def _remedy(value: np.ndarray) -> str:
    """Advice that fits the likely cause of a bad number or matrix."""
    replace = "Give a value there, or leave the cell out of the mesh."
    if np.isnan(value).any():
        return f"A masked value counts as NaN. {replace}"
    if np.isinf(value).any():
        return "Give a finite, positive value everywhere."
    if value.ndim > 0:
        remedy = "Give a symmetric positive definite matrix everywhere."
        return f"{remedy} {LOGARITHMS}" if (np.diagonal(value) < 0).any() else remedy
    if value < _LOWEST_LOGARITHM:
        return f"That looks like a fill value for missing data. {replace}"
    if value < 0:
        return LOGARITHMS
    return "Leave impermeable cells out of the mesh, or give them 1e-6 of their neighbours' value."
