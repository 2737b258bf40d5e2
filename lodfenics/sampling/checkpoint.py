"""Checkpoint files, and the checks that one belongs to the run at hand."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.equation.boundary import Boundary
from lodfenics.hierarchy.grid import Grid
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.team import Team
from lodfenics.stored.cross import Cross
from lodfenics.support import archive
from lodfenics.support.parallel import on_root, together, total

VERSION = 1
_REMEDY = "Delete it, or choose another path, to start again."


@dataclass(frozen=True)
class Plan:
    """What a run settles before it samples.

    Attributes:
        cross: Level and cut.
        compression: The estimate of the compression error, if one was asked for.
        pilots: The samples that it rests on.
    """

    cross: Cross
    compression: float | None = None
    pilots: tuple[int, ...] = ()


def boundary_signature(grid: Grid, boundary: Boundary) -> list[float]:
    """Numbers that tell boundary data apart, the same for any ranks up to rounding. Collective."""
    mask, values = 1 + grid.noise(grid.dofs.shape[1]), boundary.values[grid.dofs]
    inflow = 0.0 if boundary.inflow is None else boundary.inflow
    parts = [boundary.fixed[grid.dofs], values, -values, inflow, -inflow]
    return total(grid.comm, np.array([(np.maximum(p, 0) * mask).sum() for p in parts])).tolist()


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    """In words, where two runs' identities differ."""
    found = []
    for key, value in ours.items():
        other: Any = theirs.get(key)
        if key == "boundary":
            if np.shape(other) != np.shape(value) or not np.allclose(other, value, 1e-11, 0):
                found.append("the boundary conditions (dirichlet or flux) differ")
        elif other != value:
            found.append("the mesh differs" if key == "mesh" else f"{key} was {other}, not {value}")
            if key in ("refinements", "mesh"):
                break  # Much else follows from these.
    return found


@dataclass(frozen=True)
class Checkpoint:
    """A run's file. All methods are collective on the team.

    Attributes:
        path: Where it is.
        identity: What must be equal for a run to go on, as JSON values.
    """

    team: Team
    path: Path
    identity: dict[str, Any]

    def save(self, plan: Plan, tally: Tally) -> None:
        """Write the collected sums."""

        def write() -> None:
            metadata = {
                "identity": self.identity,
                "sizes": plan.cross.sizes,
                "cut": plan.cross.cut,
                "compression": plan.compression,
                "pilots": plan.pilots,
            }
            indices = sorted(tally.done)
            records = np.array([tally.done[index] for index in indices]).reshape(-1, 3)
            arrays = {"sums": tally.sums, "samples": np.array(indices, int), "records": records}
            archive.write(self.path, "checkpoint", VERSION, metadata, arrays)

        on_root(self.team.comm, write)

    def restore(self, coefficients: Draws, count: int) -> tuple[Plan, Tally] | None:
        """The state of an earlier run with at most `count` samples, or None if there is no file."""
        comm = self.team.comm
        if not on_root(comm, self.path.exists):
            return None
        with together(comm):
            plan, tally, identity = self._read() if comm.rank == 0 else (None, None, None)
        plan, done, identity = comm.bcast((plan, tally.done if tally else None, identity))
        if found := comm.bcast(differences(self.identity, identity)):
            raise self._foreign("; ".join(found))
        if done and max(done) >= count:
            raise self._foreign(f"it has reached {max(done) + 1} samples, more than {count}")
        # Given data is compared in full. A generator's samples come from the same code and seed.
        indices = sorted(done)
        compared = indices if coefficients.are_data(indices) else indices[:1] + indices[1:][-1:]
        with together(comm):
            for index in indices:
                if not np.isclose(coefficients.weight(index), done[index][0], 1e-12, 0):
                    raise self._foreign(f"the field's weight of sample {index} differs")
            for index in compared[self.team.index :: self.team.groups]:
                if abs(coefficients.signature(coefficients.values(index)) - done[index][1]) > 1e-10:
                    raise self._foreign(f"the field's values in sample {index} differ")
        return plan, tally or Tally(
            np.zeros((self.identity["scramblings"], plan.cross.length)), done
        )

    def _read(self) -> tuple[Any, Any, Any]:
        with archive.reading(self.path, "checkpoint", VERSION, _REMEDY) as file:
            metadata = file.metadata
            identity, cross = metadata["identity"], Cross(tuple(metadata["sizes"]), metadata["cut"])
            samples = file.array("samples", "i", None).tolist()
            records = file.array("records", "f", len(samples), 3).tolist()
            sums = file.array("sums", "f", int(identity["scramblings"]), cross.length)
            plan = Plan(cross, metadata["compression"], tuple(metadata["pilots"]))
            return plan, Tally(sums, dict(zip(samples, map(tuple, records), strict=True))), identity

    def _foreign(self, cause: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} belongs to another run: {cause}. {_REMEDY}")
