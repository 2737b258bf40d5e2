"""A sample's vector from its solutions, and its tail, which has the responses to the drives."""

import numpy as np

from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means
from lodfenics.stored.cross import Cross


def amounts_for(equation: Equation, cross: Cross) -> np.ndarray:
    """The columns to solve for: each drive if the cross keeps them, and else their stated sum."""
    if cross.drives:
        return np.eye(cross.drives)
    return equation.data.amounts[:, None][:, : int(equation.driven)]


def tail_of(
    equation: Equation, cross: Cross, means: Means, responses: np.ndarray, readings: np.ndarray
) -> np.ndarray:
    """`Cross.tail`, from those columns' Haar coefficients and, if it keeps them, their readings."""
    datum = equation.datum * means.of_one
    if cross.drives == 0:
        return datum + responses[:, 0] if equation.driven else datum
    stated = datum + responses @ equation.data.amounts
    return np.concatenate([responses.T.ravel(), readings.ravel(), stated])


def vector_of(
    equation: Equation,
    cross: Cross,
    means: Means,
    columns: np.ndarray,
    responses: np.ndarray,
    readings: np.ndarray,
) -> np.ndarray:
    """A whole vector, from the matrix's columns up to level `half` and what `tail_of` takes."""
    vector = np.empty(cross.length)
    for level, slab in enumerate(cross.slabs(vector)):
        start = cross.start(level)
        slab[:] = columns[start : cross.row_length(level), start : cross.sizes[level]]
    cross.tail(vector)[:] = tail_of(equation, cross, means, responses, readings)
    return vector


def readings_of(products: np.ndarray, lifts: int) -> np.ndarray:
    """From the product of each drive's right side with each response, shape (drives, drives)."""
    readings = products.copy()
    # A lift's right side is minus the matrix times it, so its product is minus its inflow.
    readings[:lifts, :lifts] *= -1.0
    # That would miss what a load puts on the Dirichlet dofs, which symmetry gives.
    readings[:lifts, lifts:] = -products[lifts:, :lifts].T
    return readings
