"""What a user must be told of a finished run. All is local."""

from lodfenics.accuracy import tails
from lodfenics.accuracy.statistics import student
from lodfenics.multilevel.estimate import Spreads
from lodfenics.multilevel.term import Term
from lodfenics.run import planning
from lodfenics.run.request import Request
from lodfenics.samplers.factory import localization
from lodfenics.sampling.plan import Plan
from lodfenics.sampling.tally import Tally
from lodfenics.storage.average import Average
from lodfenics.support.messages import Argument, Message

_MORE = "Allow more samples; a checkpoint lets the run go on from here."

# The default number of samples is the paper's, and knows nothing of the field's variance. It gets a
# warning from this noise at 95% on.
_NOISY_BY_DEFAULT = 0.25

# A number that the user has chosen gets one from this standard error on. Nobody takes fewer than
# the least for a mean.
_NOISY = 0.25
_LEAST_CHOSEN = 4


def of_run(
    request: Request,
    plan: Plan,
    terms: list[Term],
    average: Average,
    spreads: Spreads | None,
    needed: list[int],
) -> list[Message]:
    """For the terms that add up to the mean, and the samples that each `needed` for its tail."""
    found = _unconverged(request, plan, terms[-1].tally)
    if request.cross is not None:
        return found + _noisy(request, terms[0].tally)
    found += _unmet(request, average) or _unmet_quantities(request, average, spreads)
    return found + _heavy(request, terms, needed)


def _unconverged(request: Request, plan: Plan, tally: Tally) -> list[Message]:
    # With weighted means, a sample's distance is that of its plain vector, which serves `apply`.
    loose = plan.loose or any(plan.averaging)
    bound = localization(plan.cross, request.draws.mesh.kind.dim, loose)
    missed = sorted(index for index, record in tally.done.items() if record.distance > bound)
    if not missed:
        return []
    worst = max(record.distance for record in tally.done.values())
    message = Message(
        f"The localization did not converge for {len(missed)} samples, first for sample ",
        f'{missed[0]}: the distance from "exact" is up to {worst:.2g}, not {bound:.2g}. Use ',
        Argument("method", "exact"),
        ", or more accurate ",
        Argument("petsc_options"),
        ".",
    )
    return [message]


def _unmet(request: Request, average: Average) -> list[Message]:
    messages = []
    for tolerance, errors in (
        (Argument("tolerance", request.tolerance), average.errors),
        (Argument("solve_tolerance", request.solve_tolerance), average.solve_errors),
    ):
        if errors is None or tolerance.value is None or errors.total <= tolerance.value:
            continue
        remedy = _MORE
        is_quiet = errors.interval < planning.QUIET * tolerance.value
        if is_quiet and errors.compression > tolerance.value:
            remedy = (
                "More samples would not help: it takes a higher level and cut, or a finer mesh."
            )
        samples = average.info["samples"]
        messages.append(
            Message(tolerance, f" is not met with {samples} samples: {errors}. {remedy}")
        )
    return messages


def _unmet_quantities(request: Request, average: Average, spreads: Spreads | None) -> list[Message]:
    tolerance = request.solve_tolerance
    if tolerance is None or spreads is None or spreads.quantities.interval <= tolerance:
        return []
    message = Message(
        Argument("solve_tolerance", tolerance),
        f" is not met with {average.info['samples']} samples for the named points and the ",
        f"budgets: one may be off by {spreads.quantities.interval:.2g} (95%), as margin shows. ",
        _MORE,
    )
    return [message]


def _heavy(request: Request, terms: list[Term], needed: list[int]) -> list[Message]:
    lacking = [count for term, count in zip(terms, needed, strict=True) if count > term.samples]
    if not lacking:
        return []
    message = Message(
        "The tails are too heavy to judge the error: rare, large samples carry much of the mean, ",
        "so it is likely too low, by more than the tolerance and than any stated error. It takes ",
        f"about {max(lacking):.1g} samples to see them. Allow as many with ",
        Argument("samples"),
        ", or lower the field's variance, or ask for a quantile with ",
        Argument("keep"),
        " in place of the mean.",
    )
    return [message]


def _noisy(request: Request, tally: Tally) -> list[Message]:
    """An ensemble is the user's own, and so may be the whole law."""
    sizes = tally.sizes()
    count = len(sizes)
    # A checkpoint of an earlier release has no sizes.
    if request.draws.field.count is not None or count < len(tally.done):
        return []
    limit = _NOISY_BY_DEFAULT
    if not request.has_default_count:
        if count < _LEAST_CHOSEN:
            return []
        limit = _NOISY * student(count - 1)
    if count == 1:
        cause = "On so small a mesh, the default is a single one of the field's samples."
    elif (noise := tails.noise(sizes)) > limit:
        cause = f"With {count} samples, the mean may be off by {noise:.0%} or more."
    else:
        return []
    message = Message(
        f"The result is mostly noise. {cause} Give more ",
        Argument("samples"),
        ", or let ",
        Argument("solve_tolerance", 0.05),
        " choose them.",
    )
    return [message]
