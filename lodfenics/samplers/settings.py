"""The checked options of a method."""

from dataclasses import dataclass
from typing import Any

from lodfenics.support import solvers
from lodfenics.support.arguments import choice, integer, positive
from lodfenics.support.messages import Argument, Message


@dataclass(frozen=True)
class Settings:
    """How a sample is computed. The attributes are the arguments of `compress`."""

    method: str
    patches: str
    steps: int | None
    petsc_options: solvers.Options
    memory_limit: float | None

    @classmethod
    def checked(
        cls, method: Any, patches: Any, steps: Any, petsc_options: Any, memory_limit: Any = None
    ) -> "Settings":
        """From a user's arguments."""
        choice("method", method, ("localized", "exact"))
        choice("patches", patches, ("vertex", "cell"))
        if method == "exact" and (steps is not None or patches != "vertex"):
            raise ValueError(
                Message(
                    Argument("steps"),
                    " and ",
                    Argument("patches"),
                    " belong to ",
                    Argument("method", "localized"),
                    ". Leave them out.",
                )
            )
        return cls(
            method,
            patches,
            None if steps is None else integer("steps", steps, 1),
            solvers.Options(petsc_options),
            None if memory_limit is None else positive("memory_limit", memory_limit),
        )
