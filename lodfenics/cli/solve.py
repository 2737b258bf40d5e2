"""`lodfenics solve`: means with the fine mesh's resolution, budgets, and the spread."""

import math
import re
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

import lodfenics as lod
from lodfenics.cli import budget
from lodfenics.cli.answers import Answer, Solver, answer
from lodfenics.cli.formula import number_or_formula
from lodfenics.cli.groups import by_group, group_key
from lodfenics.cli.points import Points
from lodfenics.support.parallel import WORLD, anywhere
from lodfenics.support.text import distinct


def run(options: Namespace, say: Callable[[str], None]) -> dict[str, Any]:
    """Returns ranges, probed values and budgets. The solutions are smooth without `--smooth`."""
    maps = [
        *["std"] * options.std,
        *(f"quantile_{q:g}" for q in options.quantile),
        *(f"exceedance_{_plain(text)}" for text in options.exceedance),
    ]
    captures = [f"capture_{_plain(name)}" for name in options.capture]
    names = distinct([*maps, *captures])
    return answer(options, say, _solver, names[: len(maps)], names[len(maps) :])


def _plain(text: str) -> str:
    """What of a user's text may stand in a file's name."""
    return re.sub(r"[^\w.+-]+", "_", text.strip())[:40]


def _solver(options: Namespace) -> Solver:
    thresholds = [number_or_formula(text) for text in options.exceedance]
    operator = lod.load(options.operator, petsc_options=dict(options.petsc))
    groups = [*operator.hierarchy.physical_groups, "leakage", "boundary"]
    values = by_group("value", options.value, groups, _number) or None

    def captures() -> list[fem.Function]:
        return [operator.capture(group_key(name, groups)) for name in options.capture]

    def is_driven() -> bool:
        # A closed domain would refuse the source 1, and so does not get it by default.
        return operator.info.get("closed") or anywhere(
            WORLD, operator.solve(0.0, values).x.array.any()
        )

    return Solver(
        operator.mesh, is_driven, partial(_solve, options, operator, values, thresholds), captures
    )


def _number(text: str) -> float:
    value = number_or_formula(text)
    if callable(value) or not math.isfinite(value):
        raise ValueError(f"--value needs a finite number, not {text!r}.")
    return value


def _solve(
    options: Namespace, operator: lod.ExpectedOperator, values: Any, thresholds: list[Any], f: Any
) -> Answer:
    functions = [operator.solve(f, values)]
    if options.standard_error:
        functions.append(operator.standard_error(f, of="solve", values=values))
    wants_budget = options.budget or options.budget_csv
    needs_samples = options.std or options.quantile or thresholds or options.histogram
    spread = None
    if needs_samples or (wants_budget and operator.info.get("keep")):
        spread = operator.distribution(f, values)
    found = Answer(functions)
    if wants_budget:
        found.budget = budget.rows_of(operator, f, values, spread, options.standard_error)
    if spread is not None:
        found.maps += [spread.std] if options.std else []
        found.maps += [spread.quantile(q) for q in options.quantile]
        found.maps += [spread.exceedance(threshold) for threshold in thresholds]
        found.histogram = partial(_histogram, operator, spread)
        found.note = str(spread)
    return found


def _histogram(
    operator: lod.ExpectedOperator, spread: lod.Distribution, probes: Points, path: Path
) -> None:
    """At the probes, or else at the operator's own points."""
    info = operator.info
    places = probes.places[:, : operator.mesh.geometry.dim] if probes else info.get("points")
    if places is None:
        raise ValueError("--histogram has no point. Give --probe or --probes.")
    names = next(iter((probes.labels if probes else info.get("labels") or {}).values()), None)
    lod.plot.histogram(
        spread, np.array(places), path, titles=names if names and all(names) else None
    )
