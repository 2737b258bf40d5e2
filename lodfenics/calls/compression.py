"""`compress`: from a random coefficient to its expected solution operator."""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from lodfenics.accuracy.tolerance import Choices
from lodfenics.calls.operator import ExpectedOperator
from lodfenics.diffusion.equation import DiffusionEquation, equation_of
from lodfenics.diffusion.statement import Conditions, Diffusion
from lodfenics.equation.equation import Equation
from lodfenics.equation.named_points import NamedPoints
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy.public import Hierarchy, checked_level, fine_mesh_of
from lodfenics.run import keeping, rounds
from lodfenics.run.levels import Limits, cross_of, default_level, highest_cut
from lodfenics.run.request import (
    Request,
    checked_files,
    checked_tolerance,
)
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.samplers.settings import Settings
from lodfenics.sampling.contrast import Survey
from lodfenics.sampling.draws import SCRAMBLINGS, Draws, as_field, sample_count
from lodfenics.sampling.team import Team, form_team
from lodfenics.space.cross import cut_of
from lodfenics.support import signals
from lodfenics.support.files import PathLike
from lodfenics.support.messages import Argument, Message, warn
from lodfenics.support.parallel import Comm, together

# Samples, where a tolerance decides when to stop. `solve` can use a far smaller sampling error.
_CAP = 4096
_SOLVE_CAP = 2**20
_FEWEST_SAMPLES = 4  # Of a multilevel term: two pairs, for its variance.


def compress(
    hierarchy: Hierarchy,
    coefficient: Any,
    *,
    level: int | None = None,
    samples: int | None = None,
    method: str | None = None,
    truncation: str | int | None = None,
    dirichlet: Conditions | None = None,
    flux: Conditions | None = None,
    equation: Diffusion | None = None,
    points: Any = None,
    keep: int = 0,
    seed: int = 0,
    comm: Comm | None = None,
    petsc_options: dict[str, Any] | None = None,
    patches: str = "vertex",
    steps: int | None = None,
    estimate_errors: bool = False,
    tolerance: float | None = None,
    solve_tolerance: float | None = None,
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
        samples: By default all of a sequence, or 2^L of a random field. With a tolerance it is
            the cap: by default 4096, or for each term of a `solve_tolerance` 1,048,576.
        method: `"localized"` is the paper's algorithm, `"exact"` its limit without localization.
            None is `"localized"`, or leaves the choice to a `solve_tolerance`.
        truncation: Block (l, k) is kept where l + k <= cut. The cut is L for `"standard"`,
            L + max(1, ceil(log2 L)) for `"relaxed"`, or the integer given. None is
            `"relaxed"`, or leaves the cut to a tolerance.
        dirichlet: Values, as numbers or callables of `x`, by physical name or tag. The rest of the
            boundary has no flow. None means 0 on the whole boundary.
        flux: The inflow (A grad u) . n by physical name or tag, likewise.
        equation: A `Diffusion`, of which `dirichlet` and `flux` are the short form.
        points: Wells and observation points, at which `solve` is exact: rows of coordinates,
            `Wells`, or the path of a table. At most 256.
        keep: How many of the first samples to keep for `distribution`. A random field takes at
            least so many. With a `solve_tolerance`, they are taken beside the others.
        seed: Of a random field. docs/fields.md says what else a sample depends on.
        comm: All ranks that work together. If it is larger than the mesh's communicator, each
            group of ranks holds a copy of the hierarchy, and the samples are dealt among them.
        petsc_options: For the KSPs. A key that starts with `patch_`, `stiffness_` or `skeleton_`
            reaches those systems alone. The solver of `solve` has only keys with `reference_`.
        patches: The cells around a `"vertex"`, or around a `"cell"` as in the paper.
        steps: A fixed number of CG steps for correctors and inverses; the paper takes ceil(L/2).
            By default each sample iterates until it is as close to `"exact"` as `solve` needs.
        estimate_errors: Fill `operator.errors` and `solve_errors`, and allow `standard_error`.
            Sobol points then come from 8 independent scramblings in turn.
        tolerance: For the relative error of `apply` in the L2 operator norm. It chooses the level
            and the cut, unless they are given, and samples until the estimate is met.
        solve_tolerance: The same for `solve`. It also chooses the method, unless that is given.
            A random field is then sampled in pairs, and mostly on coarser meshes or models.
        checkpoint: A file from which the same call goes on after an interruption.
        checkpoint_interval: Seconds between checkpoints; 0 writes one after every sample.
        trust_checkpoint: Compare only the first and the last finished sample with the checkpoint,
            where drawing all again costs too much. The field must then truly be the same.
        output: Where to save the operator. The path is checked before the sampling. If writing
            fails all the same, the error has the result as its attribute `operator`.
        memory_limit: Bytes that a rank may spend on dense blocks; beyond it, a sparse solver takes
            over. By default 70% of the free memory.
        progress: Show a bar if rank 0 writes to a terminal. Elsewhere, a run of over a minute
            prints its expected time to standard error.
    """
    mesh = fine_mesh_of(hierarchy)
    team = form_team(mesh, comm)
    file, path = checked_files(team.comm, checkpoint, checkpoint_interval, trust_checkpoint, output)
    with together(team.comm):
        stated = equation_of(equation, dirichlet, flux)
        if method is None:
            method = _default_method(stated, solve_tolerance, patches, steps)
        settings = Settings.checked(method, patches, steps, petsc_options, memory_limit)
        if level is not None:
            level = checked_level(hierarchy, level, method)
        if truncation is not None:
            cut_of(truncation, 0)  # Refuses what is no truncation.
        tolerance = checked_tolerance("tolerance", tolerance)
        solve_tolerance = checked_tolerance("solve_tolerance", solve_tolerance)
        cap = None
        if solve_tolerance:
            cap = _SOLVE_CAP
        elif tolerance:
            cap = _CAP
        field = as_field(coefficient, hierarchy)
        scramblings = SCRAMBLINGS if estimate_errors or cap else 1
        _require_support(stated, settings, solve_tolerance or tolerance, points, keep, path)
        keep = keeping.checked_keep(keep, field, samples)
    begun = None
    if level is None and cap is None and file is not None:
        begun = file.shallow_level(team.comm, mesh)
    budget = MemoryBudget.of(mesh, team.comm, scramblings)
    with together(team.comm):
        named = NamedPoints.checked(mesh, points)
        fine = Problem.of(hierarchy, stated, named.groups(mesh))
        highest = highest_cut(fine, settings.method)
        deepest = mesh.levels.ungrouped if settings.method == "exact" else mesh.levels.depth
        choices = Choices(mesh, budget, level, truncation, highest, deepest, len(fine.cases))
        cross = None
        usual = cap
        if usual is None:
            if level is None:
                level = default_level(fine, settings.method, truncation, budget, Limits(), begun)
            cross = cross_of(fine, level, truncation)
            budget.require(cross)
            usual = 2**level  # The paper's M_L
        count = sample_count(field, samples, max(usual, keep))
        draws = Draws.on(hierarchy, field, seed, scramblings, fine.boundary.anchors())
        draws.watch_for_walls()
    factory = SamplerFactory(fine, settings, budget)
    # One sample is its own reference whatever the means, unless a later call adds more.
    survey = Survey(draws, count, wanted=count > 1 or file is not None)
    conditions = stated.describe() | named.describe(mesh.gdim)
    request = Request(
        team,
        factory,
        draws,
        choices,
        cross,
        count,
        samples is None,
        tolerance,
        solve_tolerance,
        survey,
        keep,
        conditions,
    )
    if request.is_multilevel and count < _FEWEST_SAMPLES:
        raise ValueError(
            Message(
                Argument("solve_tolerance"),
                f" needs at least {_FEWEST_SAMPLES} samples of a random field, not ",
                Argument("samples", count),
                ".",
            )
        )

    # BLAS would start a thread per core in every rank.
    with threadpool_limits(1), signals.deferred(team.comm, also_alone=file is not None):
        result = rounds.sample(request, file, progress)
        operator = ExpectedOperator(hierarchy, fine, result.average, result.fine_solver)
        _deliver(team, operator, path)
    settings.petsc_options.warn_of_unused(team.comm, reference=False)
    if team.comm.rank == 0:
        for shortfall in result.shortfalls:
            warn(shortfall)
    return operator


def _require_support(
    equation: Equation, settings: Settings, tolerance: Any, points: Any, keep: int, path: Any
) -> None:
    """Refuse before the sampling what only diffusion has."""
    if isinstance(equation, DiffusionEquation):
        return
    asked: dict[str | Argument, Any] = {
        Argument("method", "localized"): settings.method == "localized",
        "a tolerance": tolerance is not None,
        Argument("points"): points is not None,
        Argument("keep"): keep,
        Argument("output"): path is not None,
    }
    for argument, is_given in asked.items():
        if is_given:
            raise ValueError(Message("Only a Diffusion can have ", argument, "."))


def _default_method(equation: Equation, solve_tolerance: Any, patches: Any, steps: Any) -> str:
    """`"exact"` is always the faster, but for diffusion the paper's method is the default."""
    is_free = solve_tolerance is not None and patches == "vertex" and steps is None
    if is_free or not isinstance(equation, DiffusionEquation):
        return "exact"
    return "localized"


def _deliver(team: Team, operator: ExpectedOperator, path: Path | None) -> None:
    """Save from one subteam. Hours of sampling must not be lost to a full disk."""
    try:
        with together(team.comm):
            if path is not None and team.index == 0:
                operator.save(path)
    except Exception as error:
        error.operator = operator  # type: ignore[attr-defined]
        error.add_note("The result is not lost: it is this error's attribute `operator`.")
        raise
