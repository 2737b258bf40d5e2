"""`lodfenics apply`: the paper's piecewise constant means, or their reconstruction."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import lodfenics as lod
from lodfenics.cli.answers import Answer, Solver, answer


def run(options: Namespace, say: Callable[[str], None]) -> dict[str, Any]:
    """Returns ranges and probed values."""
    return answer(options, say, _solver)


def _solver(options: Namespace) -> Solver:
    operator = lod.load(options.operator)

    def solve(f: Any) -> Answer:
        mean = operator.reconstruct(f) if options.smooth else operator.apply(f)
        return Answer([mean, operator.standard_error(f)] if options.standard_error else [mean])

    def is_driven() -> bool:
        return bool(operator.info.get("closed") or operator.cell_means([0.0]).any())

    return Solver(operator.mesh, is_driven, solve)
