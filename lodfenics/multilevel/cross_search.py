"""Choose the means, the level and the cut for a tolerance on `solve`."""

from collections.abc import Iterator, Sequence

from lodfenics.accuracy.tolerance import ADVISED_SHARE, SHARES, Choices, halvings
from lodfenics.multilevel.trials import Trials
from lodfenics.space.cross import Cross
from lodfenics.support.messages import Argument

# With fewer blocks, their scatter no longer stands for the sampling error of the whole operator.
_LOWEST_CUT = 3

# An estimate from some of the samples can be this much above the error of all. Where no larger
# cross is left, the sampling gets its chance.
_PILOTS_NOISE = 2.0
_MOSTLY_NOISE = 4.0  # Times the tolerance. Below it, a refusal waits for more pilots.

# The error of a log-normal field, over the norm that the dense levels miss and the variance that
# they see. It is 0.1 to 0.4 on squares, aquifers and layers. It only picks the first try.
_PER_MISSED = 0.2
_HOPE = 0.7  # A failed try overstates the next one's error by so much, with the noise in it.
_SURELY_ABOVE = 1.5  # Times the tolerance. A cross that promises no better is not worth a long try.

# Beyond so many columns, a cross has blocks that the largest coarse model hardly resolves, and
# costs several times the one before. The share below takes under three times the first's samples.
_CHEAP_COLUMNS = 128
_DEAR_SHARE = 0.9

_QUICK = 0.05  # Seconds, about, of a sample in a try.
_LONG = 2.0
_TIGHT = 1e-3  # Only a tolerance below it may need more samples than any run can take.


def share_for(cross: Cross) -> float:
    """Of a tolerance, what the compression may take before the next cross is the better choice."""
    is_cheap = cross.half == cross.level or cross.sizes[cross.half + 1] <= _CHEAP_COLUMNS
    return SHARES[0] if is_cheap else _DEAR_SHARE


def haar_crosses(choices: Choices, least: Cross | None) -> list[Cross]:
    """Those that contain the `least`, by rising cost."""
    return list(dict.fromkeys(_candidates(choices, least)))


def choose_for_solve(
    choices: Choices,
    tolerance: float,
    trials: Trials,
    candidates: Sequence[Cross],
    *,
    is_noisy: bool,
) -> Cross:
    """The cheapest cross that leaves room for the sampling error. Raises if there is none.

    The error goes with the norm that a cross misses, so each try tells which to try next.

    Args:
        choices: What may be chosen.
        tolerance: For the total error.
        trials: The errors of a cross.
        candidates: The crosses.
        is_noisy: Whether the measured error holds noise that further samples will lower.
    """
    choices.budget.require(candidates[0])
    left = sorted(filter(choices.budget.fits, candidates), key=trials.forecast.cost)
    tried: Cross | None = None

    def expected(cross: Cross) -> float:
        if tried is None:
            return _PER_MISSED * trials.forecast.variance(cross) * trials.forecast.missed(cross)
        return (
            _HOPE
            * trials.solve_error(tried)
            * trials.forecast.missed(cross)
            / trials.forecast.missed(tried)
        )

    while left:
        hopeful = (cross for cross in left if expected(cross) <= share_for(cross) * tolerance)
        chosen = next(hopeful, None)
        cross = chosen or min(reversed(left), key=trials.forecast.missed)
        if trials.seconds(cross) > _QUICK and tolerance < _TIGHT:
            trials.require_samples(left[0])
        patience = _LONG if chosen else _QUICK
        if trials.seconds(cross) > patience:
            if tried is None:  # A quick try may show that the long one is in vain.
                cross = [left[0], *(each for each in left if trials.seconds(each) < _QUICK)][-1]
            elif expected(cross) > _SURELY_ABOVE * tolerance:
                raise _refusal(choices, tolerance, candidates, expected(cross))
        if trials.solve_error(cross) <= share_for(cross) * tolerance:
            return cross
        tried = cross
        left = [
            each for each in left if trials.forecast.missed(each) < trials.forecast.missed(cross)
        ]
    assert tried is not None
    error = trials.solve_error(tried)
    if error < _MOSTLY_NOISE * tolerance and trials.seconds(tried) < _LONG:
        error = trials.sharpest_error(tried)
    allowed = _PILOTS_NOISE * tolerance if is_noisy else tolerance
    if error > allowed:
        raise _refusal(choices, tolerance, candidates, error)
    return tried


def _refusal(
    choices: Choices, tolerance: float, candidates: Sequence[Cross], error: float
) -> ValueError:
    asked = Argument("solve_tolerance", tolerance)
    for cross in candidates:
        if not choices.budget.fits(cross):
            return choices.beyond_the_memory(asked, cross, error / ADVISED_SHARE)
    # A refinement allows a cut that is two higher, which at least halves the error.
    return choices.beyond_the_mesh(asked, error, halvings(error, SHARES[0] * tolerance) + 1)


def _candidates(choices: Choices, least: Cross | None) -> Iterator[Cross]:
    """The cut matters most, so the level only keeps just ahead of its half."""
    lowest_level, lowest_cut = choices.level or 0, _LOWEST_CUT
    if least:
        lowest_level, lowest_cut = least.level, least.cut
    lowest_cut = max(lowest_cut, lowest_level)
    for cut in range(lowest_cut, max(2 * choices.finest, lowest_cut) + 1):
        if cut == lowest_cut or cut % choices.cut_step == 0:
            yield choices.cross(min(max(cut // 2 + 1, lowest_level), choices.finest), cut)
