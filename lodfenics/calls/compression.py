"""`compress`: from a random coefficient to its expected solution operator."""

import json
from pathlib import Path
from typing import Any

import dolfinx
from threadpoolctl import threadpool_limits

from lodfenics import __version__
from lodfenics.accuracy.tolerance import Choices
from lodfenics.calls import run
from lodfenics.calls.operator import ExpectedOperator
from lodfenics.calls.request import (
    Request,
    checked_files,
    checked_tolerance,
    describe,
    fixed_cross,
    highest_cut,
)
from lodfenics.equation.boundary import Conditions, boundary_data
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.public import Hierarchy, checked_level, grid_of
from lodfenics.methods.budget import Budget
from lodfenics.methods.engines import Workshop, localization
from lodfenics.methods.settings import Settings
from lodfenics.sampling.checkpoint_file import State
from lodfenics.sampling.draws import SCRAMBLINGS, Draws, as_field, sample_count
from lodfenics.sampling.tally import UNMEASURED
from lodfenics.sampling.team import Team, form_team
from lodfenics.stored.average import Average
from lodfenics.stored.cross import cut_of
from lodfenics.support import signals
from lodfenics.support.files import PathLike
from lodfenics.support.messages import Argument, warn
from lodfenics.support.parallel import Comm, together

_DEFAULT_CAP = 4096  # Samples, where a tolerance decides when to stop.


def compress(
    hierarchy: Hierarchy,
    coefficient: Any,
    *,
    level: int | None = None,
    samples: int | None = None,
    method: str = "localized",
    truncation: str | int | None = None,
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
    trust_checkpoint: bool = False,
    output: PathLike | None = None,
    memory_limit: float | None = None,
    progress: bool = True,
) -> ExpectedOperator:
    """The expected solution operator of -div(A grad u) = f, as a sparse matrix. Collective.

    Args:
        hierarchy: The fine mesh and its levels.
        coefficient: A field from `lodfenics.fields`, or a sequence of realisations.
        level: The paper's L. By default the finest that the method can do with at most about
            5 million entries.
        samples: By default all of a sequence, or 2^L of a random field. With a `tolerance` it is
            the cap, by default 4096.
        method: `"localized"` is the paper's algorithm, `"exact"` its limit without localization.
        truncation: Block (l, k) is kept where l + k <= cut. The cut is L for `"standard"`,
            L + max(1, ceil(log2 L)) for `"relaxed"`, or the integer given. None is
            `"relaxed"`, or leaves the cut to a tolerance.
        dirichlet: Values, as numbers or callables of `x`, by physical name or tag. The rest of the
            boundary has no flow. None means 0 on the whole boundary.
        flux: The inflow (A grad u) . n by physical name or tag, likewise.
        seed: Of a random field. The same seed gives the same samples on any ranks.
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
        trust_checkpoint: Compare only the first and the last finished sample with the checkpoint,
            where drawing all again costs too much. The field must then truly be the same.
        output: Where to save the operator. The path is checked before the sampling. If writing
            fails all the same, the error has the result as its attribute `operator`.
        memory_limit: Bytes that a rank may spend on dense blocks; beyond it, a sparse solver takes
            over. By default what the machine has left.
        progress: Show a bar if rank 0 writes to a terminal.
    """
    grid = grid_of(hierarchy)
    team = form_team(grid, comm)
    file, path = checked_files(team.comm, checkpoint, checkpoint_interval, trust_checkpoint, output)
    with together(team.comm):
        settings = Settings.checked(method, patches, steps, petsc_options, memory_limit)
        level = None if level is None else checked_level(hierarchy, level)
        if truncation is not None:
            cut_of(truncation, 0)  # Refuses what is no truncation.
        tolerance = checked_tolerance("tolerance", tolerance)
        field = as_field(coefficient)
        scramblings = SCRAMBLINGS if estimate_errors or tolerance else 1
    budget = Budget.of(grid, team.comm, scramblings)
    with together(team.comm):
        equation = Equation(grid, boundary_data(grid, dirichlet, flux))
        choices = Choices(grid, budget, level, truncation, highest_cut(equation, settings.method))
        cross = None if tolerance else fixed_cross(choices)
        count = sample_count(field, samples, _DEFAULT_CAP if cross is None else 2**cross.level)
        draws = Draws(hierarchy, field, seed, scramblings)
    workshop = Workshop(equation, settings, budget)
    request = Request(team, workshop, draws, choices, cross, count, tolerance)

    # BLAS would start a thread per core in every rank.
    with threadpool_limits(1), signals.deferred(team.comm, also_alone=file is not None):
        state = run.resume_or_start(request, file)
        outcome = run.sample(request, state, file, progress)
        conditions = {"dirichlet": describe(dirichlet), "flux": describe(flux)}
        average = _average(request, state, outcome, conditions)
        operator = ExpectedOperator(hierarchy, equation, average)
        _deliver(team, operator, path)
    _warn_of_shortfalls(request, state, average)
    return operator


def _average(
    request: Request, state: State, outcome: run.Outcome, conditions: dict[str, Any]
) -> Average:
    records = [record for tally in state.tallies for record in tally.done.values()]
    distance = max(record.distance for record in records)
    info = {
        **request.recipe(),
        "samples": len(records),
        "localization": None if distance == UNMEASURED else distance,
        **conditions,
        "lodfenics": __version__,
        "dolfinx": dolfinx.__version__,
    }
    cross = state.plan.cross
    return Average(
        cross=cross,
        matrix=cross.matrix(outcome.mean),
        response=cross.response(outcome.mean).copy(),
        scatter=outcome.scatter,
        errors=outcome.errors,
        info=json.loads(json.dumps(info)),  # As it will be after saving and loading.
    )


def _deliver(team: Team, operator: ExpectedOperator, path: Path | None) -> None:
    """Save from one group. Hours of sampling must not be lost to a full disk."""
    try:
        with together(team.comm):
            if path is not None and team.index == 0:
                operator.save(path)
    except Exception as error:
        error.operator = operator  # type: ignore[attr-defined]
        error.add_note("The result is not lost: it is this error's attribute `operator`.")
        raise


def _warn_of_shortfalls(request: Request, state: State, average: Average) -> None:
    request.workshop.settings.petsc_options.warn_of_unused(request.team.comm, reference=False)
    if request.team.comm.rank > 0:
        return
    bound = localization(average.cross)
    done = state.tallies[0].done
    if missed := sorted(index for index, record in done.items() if record.distance > bound):
        warn(
            f"The localization did not converge for {len(missed)} samples, first for sample ",
            f'{missed[0]}: the distance from "exact" is up to {average.info["localization"]:.2g}, ',
            f"not {bound:.2g}. Use ",
            Argument("method", "exact"),
            ", or more accurate ",
            Argument("petsc_options"),
            ".",
        )
    if request.tolerance and average.errors and average.errors.total > request.tolerance:
        warn(
            Argument("tolerance", request.tolerance),
            f" is not met with {len(done)} samples: {average.errors}. ",
            "Allow more samples; a checkpoint lets the run go on from here.",
        )
