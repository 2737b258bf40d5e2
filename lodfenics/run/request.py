"""The checked arguments of `compress`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lodfenics.accuracy.tolerance import Choices
from lodfenics.run.checkpoint import Checkpoint
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.sampling.contrast import Survey
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.identity import Identity, boundary_signature, group_names
from lodfenics.sampling.team import Team
from lodfenics.space.cross import Cross
from lodfenics.support.arguments import positive
from lodfenics.support.files import as_path, require_writable
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import Comm, on_root, together


@dataclass(frozen=True)
class Request:
    """The same on all ranks.

    Attributes:
        team: Who works.
        factory: The equation, the method and its memory.
        draws: The realisations.
        choices: The levels and cuts that are allowed.
        cross: The one to take, or None if a tolerance chooses.
        count: The number of samples, or their cap if a tolerance ends the run.
        has_default_count: Whether the user has given none.
        tolerance: The user's, for `apply`.
        solve_tolerance: Likewise for `solve`.
        survey: Of the coefficient's contrast.
        keep: The number of samples to keep.
        conditions: The equation and the named points, as JSON values.
    """

    team: Team
    factory: SamplerFactory
    draws: Draws
    choices: Choices
    cross: Cross | None
    count: int
    has_default_count: bool
    tolerance: float | None
    solve_tolerance: float | None
    survey: Survey
    keep: int
    conditions: dict[str, Any]

    @property
    def estimates(self) -> bool:
        """Whether the errors are estimated."""
        return self.draws.stream.scramblings > 1

    @property
    def is_multilevel(self) -> bool:
        """Whether the samples are the run's to choose. An ensemble is used whole."""
        return self.solve_tolerance is not None and self.draws.field.count is None

    def recipe(self) -> dict[str, Any]:
        """How the samples are made, as JSON values."""
        settings = self.factory.settings
        given = settings.petsc_options.given
        options = {key: value for key, value in given.items() if not key.startswith("reference_")}
        return {
            "field": repr(self.draws.field),
            "seed": self.draws.stream.seed,
            "method": settings.method,
            "patches": settings.patches,
            "steps": settings.steps,
            "petsc_options": {key: str(value) for key, value in options.items()},
            "tolerance": self.tolerance,
            "solve_tolerance": self.solve_tolerance,
            "scramblings": self.draws.stream.scramblings,
            "keep": self.keep or None,
        }

    def identity(self) -> Identity:
        """All that the sums depend on, but for the number of samples. Collective."""
        mesh = self.draws.mesh
        if self.cross is None:
            level = self.choices.level
            truncation = self.choices.truncation and str(self.choices.truncation)
        else:
            level = self.cross.level
            truncation = f"cut {self.cross.cut}"
        recipe = self.recipe()
        if self.is_multilevel:  # It can go on to another.
            recipe["solve_tolerance"] = "given"
        return {
            "refinements": mesh.levels.refinements,
            "mesh": mesh.fingerprint,
            "estimate_errors": self.estimates,
            **recipe,
            "level": level,
            "truncation": truncation,
            "boundary": boundary_signature(self.factory.problem),
            "groups": group_names(self.factory.problem),
        }


def checked_tolerance(name: str, value: Any) -> float | None:
    """A user's relative tolerance, if there is one."""
    if value is None:
        return None
    if positive(name, value) >= 1:
        raise ValueError(
            Message(Argument(name), f" is relative, and must be below 1, not {value}.")
        )
    return float(value)


def checked_files(
    comm: Comm, checkpoint: Any, interval: Any, trusted: Any, output: Any
) -> tuple[Checkpoint | None, Path | None]:
    """A user's checkpoint and output, if they can be written. Collective."""
    with together(comm):
        interval = positive("checkpoint_interval", interval, or_zero=True)
        checkpoint = None if checkpoint is None else as_path(checkpoint, "checkpoint")
        output = None if output is None else as_path(output, "output")
        if trusted and checkpoint is None:
            raise ValueError(
                Message(Argument("trust_checkpoint"), " needs a ", Argument("checkpoint"), ".")
            )
        if checkpoint and output and checkpoint.resolve() == output.resolve():
            raise ValueError("checkpoint and output must be two different files.")
    for path in filter(None, (checkpoint, output)):
        on_root(comm, partial(require_writable, path))
    return checkpoint and Checkpoint(checkpoint, interval, bool(trusted)), output
