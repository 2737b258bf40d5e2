"""Warnings where an answer is known to be far off. Rank 0 gives them."""

from collections.abc import Sequence
from typing import Any

from lodfenics.space.cross import Cross, cut_of
from lodfenics.space.sources import Wells
from lodfenics.support.messages import Argument, warn

_INSTEAD = "Use solve, which has the fine mesh's resolution."

# Below this, a contrast inside a cell costs no more than piecewise constants do anyway.
_HARMLESS_CONTRAST = 50

# Log-normal fields reach 1.5 at sigma = 1, 4 at 2 and 13 at 3, where a well is 50% off.
_HARMLESS_MISFIT = 6


def spoils_plain_means(contrast: float, cross: Cross, dim: int) -> bool:
    """Whether a source that is spread over its cell can raise the solution by its own size.

    In the cell's tight part it gives a bump of contrast * width^2, beside a solution of the order
    of the domain's width^2.
    """
    return contrast > max(_HARMLESS_CONTRAST, cross.sizes[-1] ** (2 / dim) / 2)


def warn_of_wells(cross: Cross, sources: Sequence[Any]) -> None:
    """For `apply` and `reconstruct`."""
    if cross.cut < 2 * cross.level and any(isinstance(source, Wells) for source in sources):
        warn(
            f"A well has parts on all levels, and the cut {cross.cut} drops many of them: cell ",
            f"means and their reconstruction can be off by a quarter or more near it. {_INSTEAD}",
        )


def warn_of_contrast(cross: Cross, contrast: float) -> None:
    """For `apply` and `reconstruct`."""
    warn(
        f"The coefficient varies by a factor of {contrast:.2g} inside a cell of level ",
        f"{cross.level}. Cell means move a source into the cell's tight part, so they and their ",
        f"reconstruction can be off by orders of magnitude. {_INSTEAD}",
    )


def warn_of_plain_means(contrast: float) -> None:
    """For `solve`, where the sampling did not know of the contrast."""
    warn(
        f"The samples' geometric mean varies by a factor of {contrast:.2g} inside a cell, but ",
        "they were not sampled with weighted means, so solve can be far off. Check it with ",
        "verify. This comes of very few samples, of a first sample without that contrast, or of ",
        "a checkpoint of version 1.",
    )


def warn_of_misfit(misfit: float) -> None:
    """For `solve`, where no one coefficient resembles the samples."""
    if misfit > _HARMLESS_MISFIT:
        warn(
            f"The samples differ too much for one reference (its misfit is {misfit:.2g}), as ",
            "where a high contrast moves from sample to sample. solve can then be off by tens of ",
            "percent or more, above all at wells. Check it with verify, and raise the level and ",
            "the cut, or build one operator for each scenario.",
        )


def warn_of_tails() -> None:
    """For `margin`, where the run could not take the samples that its tail asked for."""
    warn(
        "The tails were too heavy for this operator's samples, so the mean may be further off ",
        "than its margin. Build it with more ",
        Argument("samples"),
        ".",
    )


def warn_of_gradient(cross: Cross) -> None:
    """For `reconstruct`."""
    if cross.cut < cut_of("relaxed", cross.level):
        warn(
            f"With the cut {cross.cut} on level {cross.level}, the gradient of reconstruct does ",
            "not converge. Compress with ",
            Argument("truncation", "relaxed"),
            ' rather than "standard", or use solve.',
        )
