"""`lodfenics solve`: what `apply` does, with the fine mesh's resolution."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from dolfinx import fem

import lodfenics as lod
from lodfenics.cli.answers import Solver, answer
from lodfenics.support.parallel import WORLD, anywhere


def run(options: Namespace, say: Callable[[str], None]) -> dict[str, Any]:
    """Returns ranges and probed values. The solutions are smooth with or without `--smooth`."""
    return answer(options, say, _solver)


def _solver(options: Namespace) -> Solver:
    operator = lod.load(options.operator, petsc_options=dict(options.petsc))

    def solve(f: Any) -> list[fem.Function]:
        mean = operator.solve(f)
        return [mean, operator.standard_error(f, of="solve")] if options.standard_error else [mean]

    def is_driven() -> bool:
        return anywhere(WORLD, operator.solve(0.0).x.array.any())

    return Solver(operator.mesh, is_driven, solve)
