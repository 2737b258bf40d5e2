"""The end of a sample's vector, which has the responses to the drives."""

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
