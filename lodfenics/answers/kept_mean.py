"""The mean over a distribution's samples. For a random source, an operator has no other."""

import numpy as np
from dolfinx import fem
from scipy import special

from lodfenics.answers.distribution import Distribution
from lodfenics.equation.boundary import Name


def mean_solution(spread: Distribution) -> fem.Function:
    """In P1/Q1. Collective."""
    count = len(spread.at_points)
    weights = np.full(count, 1 / count) if spread.weights is None else spread.weights
    mean = fem.Function(spread.std.function_space, name="mean")
    for index, weight in enumerate(weights):
        mean.x.array[:] += weight * spread.sample(index).solution.x.array
    return mean


def mean_inflow(spread: Distribution) -> dict[Name, float]:
    """By group."""
    inflows = spread.inflow.items()
    return {name: float(np.average(each, weights=spread.weights)) for name, each in inflows}


def error_of_mean(spread: Distribution, of: str, name: str) -> fem.Function | dict[Name, float]:
    """The `"standard_error"` or the 95% `"margin"` of `"solve"` or `"inflow"`. Collective.

    The samples are solved exactly, so there is no compression error.
    """
    count = len(spread.at_points)
    if spread.weights is not None or count < 2:
        raise ValueError(
            "The error of a mean over a random source needs two or more kept samples without "
            "weights."
        )
    factor = count**-0.5
    if name == "margin":
        factor *= special.stdtrit(count - 1, 0.975)
    if of == "inflow":
        return {group: float(factor * each.std(ddof=1)) for group, each in spread.inflow.items()}
    error = fem.Function(spread.std.function_space, name=name)
    error.x.array[:] = factor * spread.std.x.array
    return error
