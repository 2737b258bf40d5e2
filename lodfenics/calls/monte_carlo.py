"""`monte_carlo`: the plain loop, for comparison."""

from typing import Any

from dolfinx import fem

from lodfenics.accuracy.plain_mean import plain_mean
from lodfenics.diffusion.equation import equation_of
from lodfenics.diffusion.statement import Conditions, Diffusion
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy.public import Hierarchy, fine_mesh_of, origin_of
from lodfenics.sampling.draws import Draws, as_field, sample_count
from lodfenics.sampling.team import form_team
from lodfenics.space.sources import nodal_load
from lodfenics.support.parallel import Comm, together


def monte_carlo(
    hierarchy: Hierarchy,
    coefficient: Any,
    f: Any,
    *,
    samples: int | None = None,
    dirichlet: Conditions | None = None,
    flux: Conditions | None = None,
    equation: Diffusion | None = None,
    seed: int = 0,
    comm: Comm | None = None,
) -> fem.Function:
    """E[u] for one source by a plain DOLFINx loop, as a P1/Q1 function. Collective.

    The samples are those of `compress` without error estimates.

    Args:
        hierarchy: Its fine mesh is used.
        coefficient: A field from `lodfenics.fields`, or a sequence of realisations.
        f: A source, as for `ExpectedOperator`.
        samples: By default all of a sequence. A random field needs a number.
        dirichlet: Values by physical name or tag. None means 0 on the whole boundary.
        flux: The inflow (A grad u) . n by physical name or tag.
        equation: A `Diffusion`, of which `dirichlet` and `flux` are the short form.
        seed: Of a random field.
        comm: Ranks among which to deal the samples, as for `compress`.
    """
    mesh = fine_mesh_of(hierarchy)
    field = as_field(coefficient, hierarchy)
    team = form_team(mesh, comm)
    with together(team.comm):
        count = sample_count(field, samples, 0)
        if count == 0:
            raise ValueError("Say how many samples of the random field to take, with samples=.")
        fine = Problem.of(hierarchy, equation_of(equation, dirichlet, flux))
        draws = Draws.on(hierarchy, field, seed, 1, fine.boundary.anchors())
        draws.watch_for_walls()
        load = nodal_load(fine.space, origin_of(hierarchy), f)
        fine.null_space.require_balance(load, fine.data)
    return plain_mean(team, fine, draws, load, count)
