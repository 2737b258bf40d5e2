"""What a run settles before it samples."""

from dataclasses import dataclass

from lodfenics.stored.cross import Cross


@dataclass(frozen=True)
class Plan:
    """The same on all ranks. A checkpoint keeps it.

    Attributes:
        cross: Level and cut.
        compression: The estimate of the compression error, if one was asked for.
        pilots: The samples that it rests on.
    """

    cross: Cross
    compression: float | None = None
    pilots: tuple[int, ...] = ()
