"""Set up a method, and compute a sample with it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means
from lodfenics.methods.budget import Budget
from lodfenics.methods.exact import Exact
from lodfenics.methods.localized import Localized
from lodfenics.methods.problem import Problem
from lodfenics.methods.settings import Settings
from lodfenics.stored.cross import Cross


class Engine(Protocol):
    """Turns realisations into sample vectors. All is collective on the mesh's ranks."""

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """The vector, and its relative distance from `"exact"` or NaN if that is not measured."""

    def close(self) -> None:
        """Release the solvers."""


@dataclass(frozen=True)
class Workshop:
    """What all engines of a run share. Its methods are collective on the mesh's ranks."""

    equation: Equation
    settings: Settings
    budget: Budget

    def problem(self, cross: Cross, means: Means | None = None) -> Problem:
        """Analyse the skeleton, by default for the plain means."""
        self.budget.require(cross)
        means = means or Means(self.equation.grid, cross.level)
        room = self.settings.memory_limit or self.budget.dense_blocks(cross)
        return Problem(self.equation, cross, means, self.settings.petsc_options, room)

    def engine(self, cross: Cross) -> Engine:
        """The method of the settings."""
        settings = self.settings
        if settings.method == "exact":
            return Exact(self.problem(cross))
        return Localized(self.problem(cross), settings.patches, settings.steps, localization(cross))


def localization(cross: Cross) -> float:
    """How far from `"exact"` a sample may be: well below the error of piecewise constants."""
    return 2.0**-cross.level / 4


def compute(engine: Engine, values: np.ndarray, index: int) -> tuple[np.ndarray, float]:
    """One sample's vector and its distance from `"exact"`, if it is a result."""
    with np.errstate(all="ignore"):
        vector, distance = engine.sample(values)
    if not np.isfinite(vector).all():
        raise ValueError(
            f"Sample {index} cannot be solved in double precision: its stiffness matrix is "
            "singular up to rounding. Lower the coefficient's contrast, or change its unit."
        )
    return vector, distance
