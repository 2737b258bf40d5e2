"""The checkpoint file. docs/formats.md specifies it. All is local."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.identity import Identity
from lodfenics.sampling.plan import Calibration, Plan, Stage, Step
from lodfenics.sampling.tally import Record, Tally
from lodfenics.stored.cross import Cross
from lodfenics.support import archive
from lodfenics.support.archive import Archive, Damaged

VERSION = 2
_RECORD_LENGTH = len(Record.__annotations__)
REMEDY = "Delete it, or choose another path, to start again."


@dataclass(frozen=True)
class Contents:
    """A file's contents.

    Attributes:
        identity: What a later call must match.
        plan: What was settled.
        tallies: For each term, the finished samples and the sums of their vectors.
        logs: The weighted sum of their log A on all fine cells, or None if it was not at hand.
        consulted: The signature of each unfinished sample that the plan rests on.
    """

    identity: Identity
    plan: Plan
    tallies: list[Tally]
    logs: np.ndarray | None
    consulted: dict[int, float]


def write(path: Path, contents: Contents) -> None:
    """Replace the file in one step."""
    plan = contents.plan
    metadata = {
        "identity": contents.identity,
        "sizes": plan.cross.sizes,
        "cut": plan.cross.cut,
        "drives": plan.cross.drives,
        "keep": plan.keep,
        "compression": plan.compression,
        "calibration": plan.calibration,
        "pilots": plan.pilots,
        "survey": plan.survey,
        "loose": plan.loose,
        "consulted": list(contents.consulted.items()),
        "steps": [
            {
                "refinements": step.stage.refinements,
                "level": step.stage.cross.level,
                "cut": step.stage.cross.cut,
                "stream": step.stream,
                "batch": step.batch,
                "goal": tally.goal,
                "seconds": tally.seconds,
            }
            for step, tally in zip(plan.steps, contents.tallies, strict=False)
        ],
        "weighting": plan.weighting,
        "trial": plan.trial,
    }
    arrays = {}
    for term, tally in enumerate(contents.tallies):
        records = np.array(list(tally.done.values())).reshape(-1, _RECORD_LENGTH)
        arrays[_name("sums", term)] = tally.sums
        arrays[_name("samples", term)] = np.array(list(tally.done), int)
        arrays[_name("records", term)] = records
        for index in tally.kept.keys() & tally.done.keys():
            arrays[f"kept_{index}"] = tally.kept[index]
    if contents.logs is not None:
        arrays["logs"] = contents.logs
    archive.write(path, "checkpoint", VERSION, metadata, arrays)


def read(path: Path) -> Contents:
    """Read and check a file of any version."""
    with archive.reading(path, "checkpoint", VERSION, REMEDY) as file:
        metadata = file.metadata
        if file.version == 1:
            metadata |= {"calibration": None, "survey": 0, "loose": True}
            metadata |= {"steps": [], "weighting": None, "trial": 0, "drives": 0, "keep": 0}
        identity = dict(metadata["identity"])
        cross = Cross(tuple(metadata["sizes"]), metadata["cut"], int(metadata["drives"]))
        plan = Plan(
            cross=cross,
            compression=metadata["compression"],
            calibration=metadata["calibration"]
            and Calibration(*map(float, metadata["calibration"])),
            pilots=tuple(metadata["pilots"]),
            survey=int(metadata["survey"]),
            loose=bool(metadata["loose"]),
            steps=tuple(_step(cross, entry) for entry in metadata["steps"]),
            weighting=metadata["weighting"] and Weighting(*map(float, metadata["weighting"])),
            trial=int(metadata["trial"]),
            keep=int(metadata["keep"]),
        )
        tallies = [
            _tally(file, term, int(identity["scramblings"]), length)
            for term, length in enumerate(plan.term_lengths)
        ]
        for tally, entry in zip(tallies, metadata["steps"], strict=False):
            tally.goal = int(entry["goal"])
            tally.seconds = float(entry["seconds"])
        kept = [index for index in tallies[-1].done if index < plan.keep]
        tallies[-1].kept = {i: file.array(f"kept_{i}", "f", cross.length) for i in kept}
        logs = file.coefficient("logs", None) if "logs" in file else None
        consulted = {int(index): float(each) for index, each in metadata.get("consulted", [])}
        return Contents(identity, plan, tallies, logs, consulted)


def _name(array: str, term: int) -> str:
    return f"{array}_{term}" if term else array


def _step(whole: Cross, entry: dict[str, int]) -> Step:
    if not (0 <= entry["level"] <= whole.level and entry["batch"] > 0):
        raise Damaged("its terms do not fit its levels")
    cross = whole.part(entry["level"], int(entry["cut"]))
    return Step(Stage(int(entry["refinements"]), cross), int(entry["stream"]), int(entry["batch"]))


def _tally(file: Archive, term: int, scramblings: int, length: int) -> Tally:
    samples = file.array(_name("samples", term), "i", None).tolist()
    records = file.array(_name("records", term), "f", len(samples), _RECORD_LENGTH).tolist()
    done = {index: Record(*record) for index, record in zip(samples, records, strict=True)}
    return Tally(file.array(_name("sums", term), "f", scramblings, length), np.zeros(0), done)
