"""The tail of a sample's vector, which has the responses to the load cases."""

import numpy as np

from lodfenics.equation.problem import Problem
from lodfenics.space.means import Means


def tail_of(
    problem: Problem, means: Means, responses: np.ndarray, outputs: np.ndarray
) -> np.ndarray:
    """`Cross.tail`, from the Haar coefficients of the load cases' responses, and their outputs."""
    stated = problem.datum * means.of_one + responses @ problem.data.amounts
    return np.concatenate([responses.T.ravel(), problem.cases.conserved(outputs).ravel(), stated])


def outputs_of(products: np.ndarray, lifts: int) -> np.ndarray:
    """From the product of each case's load with each response, shape (cases, cases)."""
    outputs = products.copy()
    # A lift's right side is minus the matrix times it, so its product is minus its inflow.
    outputs[:lifts, :lifts] *= -1.0
    # That would miss what a load puts on the Dirichlet dofs, which symmetry gives.
    outputs[:lifts, lifts:] = -products[lifts:, :lifts].T
    return outputs
