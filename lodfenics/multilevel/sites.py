"""A field at other points than the fine cells' midpoints."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lodfenics.fields.base import FieldSampler, Sites, Stream
from lodfenics.hierarchy import realisations
from lodfenics.multilevel.rung import LOOKS, SPLIT_STREAM, Rung
from lodfenics.space.transfer import Transfer
from lodfenics.support.parallel import together

_ROUNDING = 1e-9  # Of a sample's values at the same points.
_TRIED = 512  # Points, about, at which a field is tried.


def coarser(fine: Sites, transfer: Transfer) -> Sites:
    """The midpoints of a coarser refinement."""
    own = realisations.sites(transfer.coarse.mesh, None)

    def evaluate(given: Any) -> np.ndarray:
        if realisations.lives_on_a_mesh(given):
            return transfer.on_cells(fine.evaluate(given))
        return own.evaluate(given)

    steps = transfer.fine.mesh.levels.refinements - transfer.coarse.mesh.levels.refinements
    return replace(fine, x=own.x, zone=own.zone, evaluate=evaluate, coarsening=2**steps)


def resolving(rung: Rung, cells: int) -> Sites:
    """A rung's sites, at which a Gaussian field draws only what so many cells would resolve."""
    sites = rung.sites
    coarsening = (sites.fine_cells / cells) ** (1 / sites.dim)
    return replace(sites, coarsening=max(coarsening, sites.coarsening))


def sampler_at(rung: Rung, cells: np.ndarray, resolved: int, stream: Stream) -> FieldSampler:
    """The field in some of a rung's cells, on any rank alone. Binding is collective on all ranks.

    Args:
        rung: Has the field.
        cells: Their positions.
        resolved: As for `resolving`.
        stream: Of the samples.
    """
    mesh = rung.mesh
    sites = resolving(rung, resolved)
    is_bound = False

    def picked(local: Callable[[], np.ndarray]) -> np.ndarray:
        with together(mesh.comm):
            values = local()
        return mesh.gathered(values, cells)

    def zone(tag: int) -> np.ndarray:
        return picked(lambda: sites.zone(tag))

    def evaluate(given: Any) -> np.ndarray:
        if callable(given) and not realisations.lives_on_a_mesh(given):
            return realisations.call(given, x, sites.gdim, realisations.real_or_nan)
        if is_bound:
            raise ValueError("Ranks that take different samples cannot share their cells' data.")
        return picked(lambda: sites.evaluate(given))

    x = np.ascontiguousarray(picked(lambda: sites.x.T).T)
    with together(rung.team.comm):
        sampler = rung.own.field.bind(replace(sites, x=x, zone=zone, evaluate=evaluate), stream)
    is_bound = True
    return sampler


def is_pointwise(rung: Rung) -> bool:
    """Whether a sample's value at a point stays the same among fewer points in another order.

    A field that fails there, or that needs the fine mesh for each sample, is not. Collective.
    """
    count = rung.mesh.levels.cells
    cells = np.arange(0, count, max(count // _TRIED, 1))
    stream = replace(rung.own.stream, term=SPLIT_STREAM)
    try:
        few, many = (sampler_at(rung, each, _TRIED, stream) for each in (cells[::-2], cells))
        with together(rung.team.comm):
            # Later samples too, in case only some of them depend on the points.
            for index in range(LOOKS):
                np.testing.assert_allclose(few(index), many(index)[::-2], rtol=_ROUNDING)
    except Exception:  # If it is the field's own fault, the fine mesh will show it again.
        return False
    return True
