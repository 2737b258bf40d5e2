"""`compress`: check the arguments, start or resume a run, and report on it."""

import json
import warnings
from functools import partial
from typing import Any

import dolfinx
import numpy as np
from threadpoolctl import threadpool_limits

from lodfenics import __version__
from lodfenics.calls.operator import ExpectedOperator
from lodfenics.calls.run import Run
from lodfenics.equation.boundary import Conditions, boundary_data
from lodfenics.hierarchy.public import Hierarchy, checked_level, grid_of
from lodfenics.methods.settings import Budget, Settings
from lodfenics.sampling.checkpoint import Checkpoint, boundary_signature, differences
from lodfenics.sampling.draws import SCRAMBLINGS, Draws, as_field, sample_count
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.team import Team, form_team
from lodfenics.stored.average import Average
from lodfenics.stored.cross import Cross
from lodfenics.support.arguments import positive
from lodfenics.support.files import PathLike, as_path, require_writable
from lodfenics.support.messages import LodWarning
from lodfenics.support.parallel import Comm, broadcast, on_root, together

_DEFAULT_CAP = 4096  # Samples, where a tolerance decides when to stop.


def compress(
    hierarchy: Hierarchy,
    coefficient: Any,
    *,
    level: int | None = None,
    samples: int | None = None,
    method: str = "localized",
    truncation: str | int = "relaxed",
    dirichlet: Conditions | None = None,
    flux: Conditions | None = None,
    seed: int = 0,
    comm: Comm | None = None,
    petsc_options: dict[str, Any] | None = None,
    patches: str = "vertex",
    steps: int | None = None,
    estimate_errors: bool = False,
    tolerance: float | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_interval: float = 60,
    output: PathLike | None = None,
    memory_limit: float | None = None,
    progress: bool = True,
) -> ExpectedOperator:
    """The expected solution operator of -div(A grad u) = f, as a sparse matrix. Collective.

    Args:
        hierarchy: The fine mesh and its levels.
        coefficient: A field from `lodfenics.fields`, or a sequence of realisations.
        level: The paper's L. By default the finest with at most about 5 million entries.
        samples: By default all of a sequence, or 2^L of a random field. With a `tolerance` it is
            the cap, by default 4096.
        method: `"localized"` is the paper's algorithm, `"exact"` its limit without localization.
        truncation: Block (l, k) is kept where l + k <= cut. The cut is L for `"standard"`,
            L + max(1, ceil(log2 L)) for `"relaxed"`, or the integer given.
        dirichlet: Values, as numbers or callables of `x`, by physical name or tag. The rest of the
            boundary has no flow. None means 0 on the whole boundary.
        flux: The inflow (A grad u) . n by physical name or tag, likewise.
        seed: Sample i of a field depends on this and on i.
        comm: All ranks that work together. If it is larger than the mesh's communicator, each
            group of ranks holds a copy of the hierarchy, and the samples are dealt among them.
        petsc_options: For the KSPs. A key that starts with `patch_`, `stiffness_` or `skeleton_`
            reaches those systems alone.
        patches: The cells around a `"vertex"`, or around a `"cell"` as in the paper.
        steps: A fixed number of CG steps for correctors and inverses; the paper takes ceil(L/2).
            By default each sample iterates until it is within 2^-L / 4 of `"exact"`.
        estimate_errors: Fill `operator.errors`, and allow `operator.standard_error`. Sobol points
            then come from 8 independent scramblings in turn.
        tolerance: For the relative error in the L2 operator norm. It chooses the level and the cut,
            unless they are given, and samples until the estimate is met.
        checkpoint: A file from which the same call goes on after an interruption.
        checkpoint_interval: Seconds between checkpoints; 0 writes one after every sample.
        output: Where to save the operator. The path is checked before the sampling.
        memory_limit: Bytes that a rank may spend on dense blocks; beyond it, a sparse solver takes
            over. By default what the machine has left.
        progress: Show a bar if rank 0 writes to a terminal.
    """
    grid = grid_of(hierarchy)
    team = form_team(grid, comm)
    with together(team.comm):
        settings = Settings.checked(method, patches, steps, petsc_options, memory_limit)
        level = None if level is None else checked_level(hierarchy, level)
        cross = Cross.on(grid.levels, level, truncation)
        if tolerance is not None and not (tolerance := positive("tolerance", tolerance)) < 1:
            raise ValueError(f"tolerance is relative, and must be below 1, not {tolerance}.")
        interval = positive("checkpoint_interval", checkpoint_interval, or_zero=True)
        given = {"checkpoint": checkpoint, "output": output}
        paths = {name: as_path(path, name) for name, path in given.items() if path is not None}
        if len({path.resolve() for path in paths.values()}) < len(paths):
            raise ValueError("checkpoint and output must be two different files.")
        field = as_field(coefficient)
        count = sample_count(field, samples, _DEFAULT_CAP if tolerance else 2**cross.level)
        scramblings = SCRAMBLINGS if estimate_errors or tolerance else 1
    for path in paths.values():
        on_root(team.comm, partial(require_writable, path))
    budget = Budget.of(grid, team.comm, scramblings)
    with together(team.comm):
        if tolerance is None:
            budget.require(cross)
        boundary = boundary_data(grid, dirichlet, flux)
        coefficients = Draws(hierarchy, field, seed, scramblings)
    # With a tolerance, the default truncation stands for a free choice of the cut.
    rule = None if truncation == "relaxed" else truncation
    identity = {
        "refinements": grid.levels.refinements,
        "mesh": grid.fingerprint,
        "field": repr(field),
        "seed": int(seed),
        "method": method,
        "patches": patches,
        "steps": settings.steps,
        "petsc_options": {key: str(value) for key, value in settings.petsc_options.items()},
        "tolerance": tolerance,
        "level": level if tolerance else cross.level,
        "truncation": (rule and str(rule)) if tolerance else f"cut {cross.cut}",
        "estimate_errors": scramblings > 1,
        "scramblings": scramblings,
        "boundary": boundary_signature(grid, boundary),
    }
    _require_agreement(team, {**identity, "samples": count})

    run = Run(team, coefficients, boundary, settings, budget, count, tolerance)
    file = Checkpoint(team, paths["checkpoint"], identity) if checkpoint is not None else None
    with threadpool_limits(1):  # BLAS would start a thread per core in every rank.
        plan, tally = (file and file.restore(coefficients, count)) or (None, None)
        run.look_ahead(tally, runs_code=file is None)
        plan = run.settle(plan, cross, level, rule)
        tally = tally or Tally(np.zeros((scramblings, plan.cross.length)))
        save = file and partial(file.save, plan, tally)
        mean, scatter, errors = run.sample(plan, tally, save, interval, progress)

    distance = max(record[2] for record in tally.done.values())
    recorded = ("field", "seed", "method", "patches", "steps", "petsc_options", "tolerance")
    info = {key: identity[key] for key in (*recorded, "scramblings")} | {
        "samples": len(tally.done),
        "localization": distance if distance >= 0 else None,
        "dirichlet": _describe(dirichlet),
        "flux": _describe(flux),
        "lodfenics": __version__,
        "dolfinx": dolfinx.__version__,
    }
    cross = plan.cross
    response = cross.response(mean).copy()
    average = Average(
        cross, cross.matrix(mean), response, scatter, errors, json.loads(json.dumps(info))
    )
    operator = ExpectedOperator(hierarchy, boundary, average)
    with together(team.comm):
        if output is not None and team.index == 0:
            operator.save(paths["output"])
    if team.comm.rank == 0:
        _warn_of_shortfalls(average, tally)
    return operator


def _require_agreement(team: Team, identity: dict[str, Any]) -> None:
    first = broadcast(team.comm, identity)
    with together(team.comm):
        if found := differences(identity, first):
            raise ValueError(
                f"All ranks must pass the same arguments, but on rank 0 {'; '.join(found)}."
            )


def _describe(conditions: Conditions | None) -> dict[str, Any] | None:
    if conditions is None:
        return None
    plain = int | float | np.number
    return {str(k): float(v) if isinstance(v, plain) else "callable" for k, v in conditions.items()}


def _warn_of_shortfalls(average: Average, tally: Tally) -> None:
    info, errors, bound = average.info, average.errors, 2.0**-average.cross.level / 4
    if missed := sorted(index for index, record in tally.done.items() if record[2] > bound):
        warnings.warn(
            f"The localization did not converge for {len(missed)} samples, first for sample "
            f'{missed[0]}: the distance from "exact" is up to {info["localization"]:.2g}, not '
            f'{bound:.2g}. Use method="exact", or more accurate petsc_options.',
            LodWarning,
            stacklevel=3,
        )
    if errors is not None and info["tolerance"] is not None and errors.total > info["tolerance"]:
        warnings.warn(
            f"tolerance={info['tolerance']:g} is not met with {info['samples']} samples: {errors}. "
            "Allow more samples; a checkpoint lets the run go on from here.",
            LodWarning,
            stacklevel=3,
        )
