"""The checkpoint file. docs/formats.md specifies it. All is local."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lodfenics.sampling.identity import Identity
from lodfenics.sampling.plan import Calibration, Plan
from lodfenics.sampling.tally import Record
from lodfenics.stored.cross import Cross
from lodfenics.support import archive

VERSION = 2
_RECORD_LENGTH = len(Record.__annotations__)
REMEDY = "Delete it, or choose another path, to start again."
_RECORD_LENGTH = 3


@dataclass(frozen=True)
class Contents:
    """A file's contents.

    Attributes:
        identity: What a later call must match.
        plan: What was settled.
        done: The finished samples.
        sums: Of their vectors.
        logs: The weighted sum of their log A on all fine cells, or None if it was not at hand.
        consulted: The signature of each unfinished sample that the plan rests on.
    """

    identity: Identity
    plan: Plan
    done: dict[int, Record]
    sums: np.ndarray
    logs: np.ndarray | None
    consulted: dict[int, float]


def write(path: Path, contents: Contents) -> None:
    """Replace the file in one step."""
    plan = contents.plan
    metadata = {
        "identity": contents.identity,
        "sizes": plan.cross.sizes,
        "cut": plan.cross.cut,
        "compression": plan.compression,
        "calibration": plan.calibration,
        "pilots": plan.pilots,
        "survey": plan.survey,
        "loose": plan.loose,
        "consulted": list(contents.consulted.items()),
    }
    arrays = {
        "sums": contents.sums,
        "samples": np.array(list(contents.done), int),
        "records": np.array(list(contents.done.values())).reshape(-1, _RECORD_LENGTH),
    }
    if contents.logs is not None:
        arrays["logs"] = contents.logs
    archive.write(path, "checkpoint", VERSION, metadata, arrays)


def read(path: Path) -> Contents:
    """Read and check a file of any version."""
    with archive.reading(path, "checkpoint", VERSION, REMEDY) as file:
        metadata = file.metadata
        if file.version == 1:
            metadata |= {"calibration": None, "survey": 0, "loose": True}
        identity = dict(metadata["identity"])
        plan = Plan(
            cross=Cross(tuple(metadata["sizes"]), metadata["cut"]),
            compression=metadata["compression"],
            calibration=metadata["calibration"]
            and Calibration(*map(float, metadata["calibration"])),
            pilots=tuple(metadata["pilots"]),
            survey=int(metadata["survey"]),
            loose=bool(metadata["loose"]),
        )
        samples = file.array("samples", "i", None).tolist()
        records = file.array("records", "f", len(samples), _RECORD_LENGTH).tolist()
        done = {index: Record(*record) for index, record in zip(samples, records, strict=True)}
        sums = file.array("sums", "f", int(identity["scramblings"]), plan.length)
        logs = file.coefficient("logs", None) if "logs" in file else None
        consulted = {int(index): float(each) for index, each in metadata.get("consulted", [])}
        return Contents(identity, plan, done, sums, logs, consulted)
