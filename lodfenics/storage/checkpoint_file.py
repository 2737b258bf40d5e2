"""The checkpoint file. docs/formats.md specifies it. All is local."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.identity import Identity
from lodfenics.sampling.plan import Averaging, Plan, Splits, Stage, Step
from lodfenics.sampling.tally import Record, Tally
from lodfenics.space.cross import Cross
from lodfenics.storage import cluster_file
from lodfenics.support import archive
from lodfenics.support.archive import Archive, Damaged

VERSION = 3
_RECORD_LENGTH = len(Record.__annotations__)
_SPLITS = ("part", "piece")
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
        "sizes": plan.paper.sizes,
        "cut": plan.paper.cut,
        "adapted": (plan.cross.level, plan.cross.cut) if plan.cross.is_adapted else None,
        "drives": plan.cross.cases,
        "keep": plan.keep,
        "compression": plan.compression,
        "solve_compression": plan.solve_compression,
        "pilots": plan.pilots,
        **plan.averaging._asdict(),
        "by_mesh": plan.by_mesh,
        "loose": plan.loose,
        "merged": plan.merged,
        "components": plan.cross.components,
        "consulted": list(contents.consulted.items()),
        "steps": [
            step.describe() | {"goal": tally.goal, "seconds": tally.seconds}
            for step, tally in zip(plan.steps, contents.tallies, strict=False)
        ],
        "trial": plan.trial,
        "trial_pilots": plan.trial_pilots,
        "splits": plan.splits and plan.splits.refinements,
    }
    arrays: dict[str, np.ndarray] = {}
    if plan.splits:
        for name, clusters in zip(_SPLITS, (plan.splits.parts, plan.splits.pieces), strict=True):
            if clusters is not None:
                arrays |= cluster_file.arrays(name, clusters.leaves, clusters.opens)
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
        metadata = _upgraded(file.metadata, file.version)
        identity = dict(metadata["identity"])
        cross = paper = Cross(
            tuple(metadata["sizes"]),
            metadata["cut"],
            int(metadata["drives"]),
            components=int(metadata["components"]),
        )
        if metadata["adapted"] is not None:
            cross = cluster_file.adapted_cross(metadata["adapted"], paper.cases)
        weighting = metadata["weighting"] and Weighting(*map(float, metadata["weighting"]))
        averaging = Averaging(int(metadata["survey"]), weighting)
        plan = Plan(
            steps=tuple(_step(cross, averaging, entry) for entry in metadata["steps"]),
            paper=paper,
            compression=metadata["compression"],
            solve_compression=metadata["solve_compression"],
            pilots=tuple(metadata["pilots"]),
            loose=bool(metadata["loose"]),
            merged=bool(metadata["merged"]),
            by_mesh=bool(metadata["by_mesh"]),
            trial=int(metadata["trial"]),
            trial_pilots=int(metadata["trial_pilots"]),
            keep=int(metadata["keep"]),
            splits=_splits(file, metadata["splits"]),
        )
        tallies = [
            _tally(file, term, int(identity["scramblings"]), length)
            for term, length in enumerate(plan.term_lengths)
        ]
        for tally, entry in zip(tallies, metadata["steps"], strict=False):
            tally.goal = int(entry["goal"]) if plan.is_paired else 0  # Else the call sets it.
            tally.seconds = float(entry["seconds"])
        kept = [index for index in tallies[-1].done if index < plan.keep]
        tallies[-1].kept = {index: _kept(file, index, cross) for index in kept}
        logs = file.coefficient("logs", None) if "logs" in file else None
        consulted = {int(index): float(each) for index, each in metadata.get("consulted", [])}
        return Contents(identity, plan, tallies, logs, consulted)


def _upgraded(metadata: dict[str, Any], version: int) -> dict[str, Any]:
    """As the newest version has it."""
    if version < 2:
        metadata |= {"calibration": None, "survey": 0, "loose": True}
        metadata |= {"steps": [], "weighting": None, "trial": 0, "drives": 0, "keep": 0}
    if version < 3:
        is_paired = bool(metadata["steps"])
        only = {"refinements": metadata["identity"]["refinements"], "stream": None, "batch": 1}
        only |= {"level": len(metadata["sizes"]) - 1, "cut": metadata["cut"]}
        steps = metadata["steps"] or [only | {"goal": 0, "seconds": 0.0}]
        metadata["steps"] = [step | {"model": 0, "trained": False} for step in steps]
        metadata["solve_compression"] = float(metadata["calibration"][0]) if is_paired else None
        metadata |= {"adapted": None, "by_mesh": is_paired, "splits": None}
        metadata |= {"merged": False, "components": 1}
        metadata["trial_pilots"] = 4 if is_paired else 0
    return metadata


def _kept(file: Archive, index: int, cross: Cross) -> np.ndarray:
    """Version 2 has the whole vector, perhaps in weighted means. Only its outputs still serve."""
    name = f"kept_{index}"
    if file.version < 3:
        return cross.outputs(file.array(name, "f", cross.length)).ravel()
    row = file.array(name, "f", None)
    if len(row) - cross.cases**2 not in (0, cross.cases * cross.sizes[-1]):
        raise Damaged(f"{name} does not fit its levels")
    return row


def _name(array: str, term: int) -> str:
    return f"{array}_{term}" if term else array


def _step(whole: Cross, averaging: Averaging, entry: dict[str, Any]) -> Step:
    if not (0 <= entry["level"] <= whole.level and entry["batch"] > 0 and entry["model"] >= 0):
        raise Damaged("its terms do not fit its levels")
    cross = whole.part(entry["level"], int(entry["cut"]))
    stage = Stage(
        int(entry["refinements"]), cross, averaging, int(entry["model"]), bool(entry["trained"])
    )
    stream = None if entry["stream"] is None else int(entry["stream"])
    return Step(stage, stream, int(entry["batch"]))


def _splits(file: Archive, refinements: int | None) -> Splits | None:
    if refinements is None:
        return None
    return Splits(int(refinements), *(cluster_file.read(file, name, None) for name in _SPLITS))


def _tally(file: Archive, term: int, scramblings: int, length: int) -> Tally:
    samples = file.array(_name("samples", term), "i", None).tolist()
    columns = _RECORD_LENGTH - (file.version < 3)  # Earlier versions have no sizes.
    records = file.array(_name("records", term), "f", len(samples), columns).tolist()
    done = {index: Record(*record) for index, record in zip(samples, records, strict=True)}
    return Tally(file.array(_name("sums", term), "f", scramblings, length), np.zeros(0), done)
