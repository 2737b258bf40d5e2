"""The calls whose results release 0.1.0 left in tests/data."""

import shutil
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from release.problems import (
    CUBE,
    DATA,
    DIVISIONS,
    EXACT,
    FINE_SQUARE,
    HOLE_AND_INFLOW,
    LINE,
    LOCALIZED,
    PLATE,
    SHORT,
    SQUARE,
    TENSOR,
    UNIFORM,
    by_position,
    from_file,
    operator_results,
    random_waves,
    sequence,
    source,
    warped,
    waves,
)

import lodfenics as lod
from lodfenics import fields

# The cases. Each returns arrays by name.


def compressed(build, coefficient, **options):
    return operator_results(lod.compress(build(), coefficient, **options))


def realisations(build, field):
    """Sample 2 of seed 7 shows that both numbers still select the same sample."""
    return {"sample": by_position(lod.realisation(build(), field, 2, seed=7))}


def scrambled_realisation():
    """Sample 9 is the second point of the second of the 8 scramblings that estimates use."""
    return {"sample": by_position(lod.realisation(warped("interval"), UNIFORM, 9, scramblings=8))}


def over_the_datum(hierarchy, head):
    """The norm of the head less its lowest value on the hole, over that of the head."""
    hole = hierarchy.facet_tags.find(hierarchy.physical_groups["hole"].tag)
    datum = head.x.array[fem.locate_dofs_topological(head.function_space, 1, hole)].min()
    squares = [fem.assemble_scalar(fem.form(u**2 * ufl.dx)) for u in (head - datum, head)]
    return np.sqrt(squares[0] / squares[1])


def plain_loops():
    hierarchy = from_file("plate")
    options = {"samples": 3, "seed": 2, **HOLE_AND_INFLOW}
    wells = lod.Wells([[0.11, 0.13]], [-2.0], background=source)
    operator = lod.compress(hierarchy, UNIFORM, level=2, method="exact", **options)
    check = operator.verify(UNIFORM, wells)
    # The release's errors were relative to the head, and so fell with a higher datum.
    above_datum = over_the_datum(hierarchy, check.reference) if hasattr(check, "solve_error") else 1
    return {
        "monte_carlo": by_position(lod.monte_carlo(hierarchy, UNIFORM, source, **options)),
        "cell_means": operator.cell_means([wells]),
        "verify.reference": by_position(check.reference),
        "verify.error, verify.cell_error": above_datum * np.array([check.error, check.cell_error]),
    }


def adapted_basis():
    basis = lod.AdaptedBasis(warped("quadrilateral"), waves, 2, patches="cell", steps=2)
    matrices = ("stiffness", "inverse", "transform")
    return {
        **{name: getattr(basis, name).toarray() for name in matrices},
        "levels": basis.levels,
        "energies": basis.energies,
        "function": by_position(basis.function(2, 1)),
    }


def levels():
    hierarchy = from_file("plate")
    return {
        "depth": hierarchy.depth,
        "parents": hierarchy.parents(2),
        "measures": hierarchy.measures(2),
        "haar_function": by_position(hierarchy.haar_function(2, 1)),
    }


FIELDS = {
    "Uniform": (SQUARE, UNIFORM),
    "Uniform, random": (CUBE, fields.Uniform(1, 2, cell_size=(0.2, 0.3, 0.4), sampling="random")),
    "LogNormal": (SQUARE, fields.LogNormal(1e-4, 1.5, correlation_length=(0.4, 0.2))),
    "LogNormal, exponential": (LINE, fields.LogNormal(1, 1, covariance="exponential", **SHORT)),
    "LogNormal, gaussian": (CUBE, fields.LogNormal(1, 1, covariance="gaussian", **SHORT)),
    "KarhunenLoeve": (SQUARE, fields.KarhunenLoeve(2, 1, terms=6, **SHORT)),
    "TwoPhase": (SQUARE, fields.TwoPhase(1, 100, fraction=0.3, smoothness=2.5, **SHORT)),
    "Zones": (
        partial(from_file, "aquifer"),
        fields.Zones({"clay": 1e-8}, fields.Uniform(1, 2, cell_size=700)),
    ),
    "Anisotropic": (SQUARE, fields.Anisotropic(TENSOR, UNIFORM)),
    "Custom": (SQUARE, fields.Custom(random_waves)),
    "Ensemble": (SQUARE, fields.Ensemble([2.0, waves, 1.0 + np.arange(9)])),
    "Raster": (SQUARE, fields.Raster(1.0 + np.arange(60).reshape(3, 4, 5), ((-0.1, 1.2),) * 2)),
}
CASES = {
    **{f"realisation of {name}": partial(realisations, *pair) for name, pair in FIELDS.items()},
    "realisation with scramblings": scrambled_realisation,
    **{
        f"exact on {cell}": partial(compressed, partial(warped, cell), UNIFORM, samples=2, **EXACT)
        for cell in DIVISIONS
    },
    **{
        f"localized on {cell}": partial(compressed, partial(warped, cell), [waves], **LOCALIZED)
        for cell in DIVISIONS
    },
    "patches of cells": partial(compressed, SQUARE, [waves], patches="cell", **LOCALIZED),
    "standard truncation": partial(compressed, SQUARE, [waves], truncation="standard", **EXACT),
    "input mesh as level 0": partial(
        compressed, partial(SQUARE, coarsen=False), [waves], level=1, method="exact"
    ),
    "tensors": partial(compressed, SQUARE, fields.Anisotropic(TENSOR, UNIFORM), **EXACT),
    "boundary data, exact": partial(compressed, PLATE, UNIFORM, **HOLE_AND_INFLOW, **EXACT),
    "boundary data, localized": partial(compressed, PLATE, UNIFORM, **HOLE_AND_INFLOW, **LOCALIZED),
    "weights": partial(
        compressed, SQUARE, fields.Ensemble(sequence(3), [1, 4, 2]), estimate_errors=True, **EXACT
    ),
    "estimates, exact": partial(
        compressed, PLATE, UNIFORM, samples=9, estimate_errors=True, **HOLE_AND_INFLOW, **EXACT
    ),
    "estimates, localized": partial(
        compressed, SQUARE, UNIFORM, samples=9, seed=3, estimate_errors=True, **LOCALIZED
    ),
    # These leave out `method`, `truncation` or more, and so pin what the defaults mean.
    "default method and truncation": partial(compressed, FINE_SQUARE, [waves], level=3, steps=2),
    "default level and samples": partial(
        compressed, partial(warped, "interval"), UNIFORM, method="exact"
    ),
    "tolerance chooses level, cut and samples": partial(
        compressed, LINE, fields.LogNormal(1, 1, **SHORT), method="exact", tolerance=0.2
    ),
    "exact on level 3": partial(compressed, FINE_SQUARE, [waves], level=3, method="exact"),
    "plain loops": plain_loops,
    "adapted basis": adapted_basis,
    "levels": levels,
}


# The checkpoint.

CHECKPOINT = DATA / "release-0.1.0-checkpoint.npz"
FINISHED = 14  # Of the 20 samples that the interrupted run had planned, beside 16 pilots.
RESUMED = 24  # More than planned, so that new pilots are chosen and measured too.


def long_run(samples, **options):
    """The default method and stopping rule, on the first level where the default cut localizes."""
    return lod.compress(FINE_SQUARE(), samples, level=3, estimate_errors=True, **options)


def resume(folder):
    """On a copy, since a run writes to its checkpoint."""
    return long_run(sequence(RESUMED), checkpoint=shutil.copy(CHECKPOINT, folder))
