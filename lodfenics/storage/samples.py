"""The samples that an operator holds, and their arrays in its file.

Coefficients have the shape (samples, cells) or (samples, cells, gdim, gdim). An operator has those
of its rank's cells, and a file those of all.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.space.cross import Cross
from lodfenics.support.archive import Archive, Damaged
from lodfenics.support.parallel import gather_on_root


@dataclass(frozen=True)
class Kept:
    """The first samples, for `distribution`.

    Attributes:
        coefficients: Of each.
        outputs: Each one's `Cross.outputs`.
        responses: Its `Cross.responses` in the means without a density. None if a checkpoint of
            version 2 began the run.
        weights: Their probabilities, or None for equal ones.
    """

    coefficients: np.ndarray
    outputs: np.ndarray
    responses: np.ndarray | None
    weights: np.ndarray | None

    def __len__(self) -> int:
        return len(self.outputs)


@dataclass(frozen=True)
class KeptVectors:
    """What version 2 kept in their place.

    Attributes:
        deviations: Their vectors for `solve` less the mean of all, shape (samples, length).
        weights: As above.
    """

    deviations: np.ndarray
    weights: np.ndarray | None

    def __len__(self) -> int:
        return len(self.deviations)


@dataclass(frozen=True)
class MarginPilots:
    """The samples on which `margin` measures the compression error.

    Attributes:
        coefficients: Of each.
        weights: Positive.
        sets: The set of each, counted from 0. Different sets are independent.
        share: Their part in the whole law, which is 0 where the samples are draws from it.
    """

    coefficients: np.ndarray
    weights: np.ndarray
    sets: np.ndarray
    share: float


def share_of[T: Kept | KeptVectors | MarginPilots | None](samples: T, mesh: FineMesh) -> T:
    """From those of a file, the ones on this rank's cells."""
    if not isinstance(samples, Kept | MarginPilots) or mesh.comm.size == 1:
        return samples
    own = samples.coefficients[:, mesh.start : mesh.end].copy()
    return replace(samples, coefficients=own)  # type: ignore[return-value]


def arrays(
    mesh: FineMesh, kept: Kept | KeptVectors | None, pilots: MarginPilots | None
) -> dict[str, Any]:
    """For a file, on rank 0. Collective."""

    def whole(coefficients: np.ndarray) -> np.ndarray | None:
        if mesh.comm.size == 1:
            return coefficients
        parts = gather_on_root(mesh.comm, coefficients)
        return parts and np.concatenate(parts, axis=1)

    result: dict[str, Any] = {}
    if isinstance(kept, KeptVectors):
        result["kept"] = kept.deviations
    elif kept:
        result["kept_coefficients"] = whole(kept.coefficients)
        result["kept_outputs"] = kept.outputs
        result["kept_responses"] = kept.responses
    if kept:
        result["kept_weights"] = kept.weights
    if pilots:
        result["pilot_coefficients"] = whole(pilots.coefficients)
        result["pilot_weights"] = pilots.weights
        result["pilot_sets"] = pilots.sets
        result["pilot_share"] = pilots.share
    return {name: array for name, array in result.items() if array is not None}


def read_kept(file: Archive, cross: Cross, cells: int, gdim: int) -> Kept | KeptVectors | None:
    """For the cross of `solve`."""

    def optional(name: str, *shape: int) -> np.ndarray | None:
        return file.array(name, "f", *shape) if name in file else None

    if "kept" in file:
        deviations = file.array("kept", "f", None, cross.length)
        return KeptVectors(deviations, optional("kept_weights", len(deviations))) or None
    if "kept_coefficients" not in file:
        return None
    coefficients = read_coefficients(file, "kept_coefficients", gdim, None, cells)
    count = len(coefficients)
    return Kept(
        coefficients,
        file.array("kept_outputs", "f", count, cross.cases, cross.cases),
        optional("kept_responses", count, cross.cases, cross.sizes[-1]),
        optional("kept_weights", count),
    )


def read_pilots(file: Archive, cells: int, gdim: int) -> MarginPilots | None:
    """Only a run with error estimates has them, and none of version 2."""
    if "pilot_coefficients" not in file:
        return None
    coefficients = read_coefficients(file, "pilot_coefficients", gdim, None, cells)
    weights = file.array("pilot_weights", "f", len(coefficients))
    sets = file.array("pilot_sets", "i", len(coefficients))
    share = float(file.array("pilot_share", "f"))
    if not (len(weights) and (weights > 0).all() and 0 <= share <= 1):
        raise Damaged("the weights of its pilots are no probabilities")
    return MarginPilots(coefficients, weights, sets, share)


def read_coefficients(file: Archive, name: str, gdim: int, *shape: int | None) -> np.ndarray:
    """An array of this shape with a positive number, or with a tensor, in each entry."""
    values = diagonal = file.coefficient(name, *shape)
    if values.ndim > len(shape):
        if values.shape[-1] != gdim:
            raise Damaged(f"its {name} does not fit its mesh")
        diagonal = np.diagonal(values, axis1=-2, axis2=-1)
    if not (diagonal > 0).all():
        raise Damaged(f"its {name} is not positive")
    return values
