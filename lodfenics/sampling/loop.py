"""The loop over samples: deal them, sum them, and stop in good order."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from lodfenics.methods.settings import Engine
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.progress import progress_bar
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.team import Team
from lodfenics.support.parallel import together

_ROUND = 4.0  # Seconds between the groups' meetings, where errors and signals become known.


def compute(engine: Engine, values: np.ndarray, index: int) -> tuple[np.ndarray, float]:
    """One sample's vector and its distance from `"exact"`, if it is a result."""
    with np.errstate(all="ignore"):
        vector, distance = engine.sample(values)
    if not np.isfinite(vector).all():
        raise ValueError(
            f"Sample {index} cannot be solved in double precision: its stiffness matrix is "
            "singular up to rounding. Lower the coefficient's contrast, or change its unit."
        )
    return vector, distance


def take_samples(
    team: Team,
    engine: Engine,
    coefficients: Draws,
    tally: Tally,
    count: int,
    *,
    save: Callable[[], None] | None,
    interval: float,
    progress: bool,
) -> None:
    """Add the missing ones of the first `count` samples, and collect the sums. Collective.

    `save` is called with collected sums every `interval` seconds, at the end, and before an
    error or a signal ends the run.
    """
    comm = team.comm
    mine = iter([i for i in range(count) if i not in tally.done][team.index :: team.groups])
    period, batch = min(_ROUND, interval) if save else _ROUND, 1
    saved_at, saved = time.monotonic(), len(tally.done)

    def finish(index: int) -> None:
        values, weight = coefficients.values(index), coefficients.weight(index)
        vector, distance = compute(engine, values, index)
        signature = coefficients.signature(values) if save else 0.0
        if team.leads:
            tally.sums[index % len(tally.sums)] += weight * vector
        tally.fresh[index] = weight, signature, -1.0 if np.isnan(distance) else distance

    def store() -> None:
        nonlocal saved_at, saved
        tally.collect(team)
        if save and len(tally.done) > saved:
            save()
        saved_at, saved = time.monotonic(), len(tally.done)

    with (
        _deferred_signals(save is not None or comm.size > 1) as caught,
        progress_bar(progress and comm.rank == 0, len(tally.done), count) as show,
    ):
        while len(tally.done) < count:
            began = time.monotonic()
            try:
                with together(comm):
                    for _, index in zip(range(batch), mine, strict=False):
                        finish(index)
                        show(len(tally.done) + len(tally.fresh) * team.groups)
                        late = save is not None and time.monotonic() - saved_at >= interval
                        if team.group.allreduce(bool(caught) or late, MPI.LOR):
                            break
            except BaseException:
                tally.share(team)
                store()
                raise
            taken = max(len(tally.fresh), 1)
            tally.share(team)
            now = time.monotonic()
            state = np.array([(now - began) / taken, now - saved_at, max(caught, default=0)])
            comm.Allreduce(MPI.IN_PLACE, state, MPI.MAX)
            # Equal batches, not equal times: else a group would wait a whole sample in each round.
            batch = max(1, min(2 * batch + 2, int(period / max(state[0], 1e-6))))
            if state[2] or (save and state[1] >= interval):
                store()
            if state[2]:
                _end(int(state[2]))
        store()
    if late_signal := comm.allreduce(max(caught, default=0), MPI.MAX):
        _end(late_signal)


def _end(signal_number: int) -> None:
    raise KeyboardInterrupt if signal_number == signal.SIGINT else SystemExit(128 + signal_number)


@contextmanager
def _deferred_signals(wanted: bool) -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM in a list, so that all ranks can stop after the same sample."""
    caught: list[int] = []
    wanted = wanted and threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, lambda received, _: caught.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
        if wanted and signal.getsignal(number) is not None
    }
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
