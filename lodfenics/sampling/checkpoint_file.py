"""The checkpoint file. docs/formats.md specifies it. All is local."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lodfenics.sampling.identity import Identity
from lodfenics.sampling.plan import Plan
from lodfenics.sampling.tally import Record, Tally
from lodfenics.stored.cross import Cross
from lodfenics.support import archive

VERSION = 1
REMEDY = "Delete it, or choose another path, to start again."


@dataclass(frozen=True)
class State:
    """How far a run has come: its plan, and a tally for each of its terms."""

    identity: Identity
    plan: Plan
    tallies: list[Tally]


def write(path: Path, state: State) -> None:
    """Store the samples that rank 0 holds."""
    plan = state.plan
    (tally,) = state.tallies
    metadata = {
        "identity": state.identity,
        "sizes": plan.cross.sizes,
        "cut": plan.cross.cut,
        "compression": plan.compression,
        "pilots": plan.pilots,
    }
    held = tally.held()
    arrays = {
        "sums": tally.sums,
        "samples": np.array(list(held), int),
        "records": np.array(list(held.values())).reshape(-1, len(Record._fields)),
    }
    archive.write(path, "checkpoint", VERSION, metadata, arrays)


def read(path: Path) -> State:
    """Read and check a file of any version."""
    with archive.reading(path, "checkpoint", VERSION, REMEDY) as file:
        metadata = file.metadata
        identity = dict(metadata["identity"])
        cross = Cross(tuple(metadata["sizes"]), metadata["cut"])
        plan = Plan(cross, metadata["compression"], tuple(metadata["pilots"]))
        samples = file.array("samples", "i", None).tolist()
        records = file.array("records", "f", len(samples), len(Record._fields)).tolist()
        done = {index: Record(*record) for index, record in zip(samples, records, strict=True)}
        sums = file.array("sums", "f", int(identity["scramblings"]), cross.length)
        return State(identity, plan, [Tally(sums, done)])
