"""How many samples each term needs for its rare ones. All is collective on the run's team."""

import numpy as np

from lodfenics.accuracy import tails
from lodfenics.multilevel import costs
from lodfenics.multilevel.estimate import Estimator
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.telescope import Telescope
from lodfenics.multilevel.term import Term
from lodfenics.samplers.sample import compute_mean
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, gather_all, on_root, together

_SHARE = 0.5  # Of a tolerance, for what one of several terms leaves unseen.

_SUSPECT = 0.6  # A first look at a `LIGHT` tail seldom shows logarithms that scatter less.
# A second look takes so many samples, which give a width within 14% to 28%, as their cost allows.
_MOST_LOOKS = 512
_FEWEST_LOOKS = 128
_COST = 1e6  # In the unit of `costs`

# Beyond this width, the samples needed change tenfold with its error. A run then takes thousands
# anyway, so a third look takes so many times the second's.
_HEAVY = 1.4
_CLOSER = 8


def widths(ladder: Ladder, telescope: Telescope, first: Term) -> np.ndarray:
    """Of the tails of a random field's operator and quantities, on a run's cheapest stage.

    A term sums its samples in batches, so these are computed one by one, on the coarsest levels.
    """
    step = first.step
    level = min(step.stage.cross.half, 1)
    stage = step.stage._replace(cross=step.stage.cross.part(level, 2 * level))
    is_pinned = bool(ladder.fine.factory.problem.null_space.dimension)
    team = ladder.team_of(stage, step.stream)
    draws = ladder.draws(stage, step.stream)
    sampler = ladder.sampler(stage, step.stream)

    def look(pairs: range) -> np.ndarray:
        rows = []
        with together(team.comm):
            for pair in team.share_of(pairs):
                signals.check(team.mesh_comm)
                vector = compute_mean(
                    sampler, [draws.values(2 * pair)], f"Sample {2 * pair}"
                ).for_apply
                size = tails.size_of(stage.cross, vector, is_pinned)
                rows.append([size, *telescope.magnitudes(vector, stage.cross)])
        return np.array([row for some in gather_all(team.comm, rows * team.leads) for row in some])

    found = look(range(tails.FEWEST))
    # Above the median alone: a flow that changes its sign has a long lower tail.
    logs = np.log(np.maximum(found, np.finfo(float).tiny))
    upper = np.maximum(logs - np.median(logs, axis=0), 0.0)
    if broadcast(team.comm, np.sqrt(2 * np.mean(upper**2, axis=0)).max()) < _SUSPECT:
        return np.zeros(found.shape[1])
    count = costs.affordable(_COST, first.cost / first.per_batch, _MOST_LOOKS)
    count = max(count, _FEWEST_LOOKS)
    for size in (count, _CLOSER * count):
        found = np.vstack([found, look(range(len(found), size))])
        result = broadcast(team.comm, np.array([*map(tails.width, found.T)]))
        if result.max() < _HEAVY:
            break
    return result


def needed(
    terms: list[Term], estimator: Estimator, known: np.ndarray | None, tolerance: float
) -> list[int]:
    """The samples of each term, for `known` widths or else for those of the user's own samples."""
    if known is None:  # With one term, nothing else is unseen.
        return [tails.samples_for(tails.width(terms[0].tally.sizes()), tolerance)]
    goal = _SHARE * tolerance
    if known.max() < tails.LIGHT:
        return [0] * len(terms)

    def of_term(shares: np.ndarray) -> int:
        """A later term has the tail of the first, in so far as it adds to the mean."""
        pairs = zip(known, shares, strict=True)
        return max((tails.samples_for(w, goal / share) for w, share in pairs if share), default=0)

    return on_root(terms[0].team.comm, lambda: [*map(of_term, estimator.shares())])
