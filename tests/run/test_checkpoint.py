"""A run goes on from its checkpoint, whatever ended it, and refuses that of another run."""

import os
import signal
import time

import numpy as np
import pytest
from helpers.jobs import ROOT, kill, run, started, wait_for
from helpers.oracle import assert_close, box, example, gap

import lodfenics as lod
from lodfenics.multilevel import term
from lodfenics.sampling import draws

pytestmark = [pytest.mark.early, pytest.mark.usefixtures("interruptible")]

FIELD = lod.fields.Uniform(0.5, 10, cell_size=0.25)
JOB = ROOT / "tests" / "run" / "killed_job.py"


@pytest.fixture(scope="module")
def hierarchy():
    return example("plate", 0)


@pytest.fixture
def computed(monkeypatch):
    """The samples that the loop computes."""
    indices, compute = [], term.compute_mean

    def counting(engine, values, name):
        indices.append(int(name.removeprefix("Sample ")))
        return compute(engine, values, name)

    monkeypatch.setattr(term, "compute_mean", counting)
    return indices


@pytest.mark.parametrize("options", [{}, {"estimate_errors": True}])
def test_more_samples_extend_a_finished_run(hierarchy, tmp_path, computed, options):
    for samples in (3, 3, 10):
        resumed = lod.compress(
            hierarchy, FIELD, samples=samples, checkpoint=tmp_path / "c", **options
        )
    assert computed == list(range(10))
    whole = lod.compress(hierarchy, FIELD, samples=10, **options)
    assert gap(resumed, whole) < 1e-14
    assert (resumed.info, str(resumed.errors)) == (whole.info, str(whole.errors))


def test_a_run_to_a_tolerance_goes_on_past_its_cap(tmp_path, computed):
    hierarchy = lod.Hierarchy(box("interval", 1), refinements=6)
    field = lod.fields.Uniform(1, 3, cell_size=1.0, sampling="random")
    options = {"tolerance": 0.06, "method": "exact"}
    with pytest.warns(lod.LodWarning, match="not met"):
        lod.compress(hierarchy, field, samples=20, checkpoint=tmp_path / "c", **options)
    resumed = lod.compress(hierarchy, field, checkpoint=tmp_path / "c", **options)
    assert computed == list(range(resumed.info["samples"]))
    assert gap(resumed, lod.compress(hierarchy, field, **options)) < 1e-14


@pytest.mark.parametrize(
    ("stop", "raised"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGINT), KeyboardInterrupt),
        (lambda: os.kill(os.getpid(), signal.SIGTERM), SystemExit),
        (lambda: 1 / 0, ZeroDivisionError),
    ],
)
def test_a_signal_or_an_error_keeps_the_finished_samples(
    hierarchy, tmp_path, computed, stop, raised
):
    stops, handler = [stop], signal.getsignal(signal.SIGTERM)

    def fourth(x):
        while stops:
            stops.pop()()
        return 1 + x[0]

    samples = [1.0, 2.0, 3.0, fourth, 5.0, 6.0]
    with pytest.raises(raised):
        lod.compress(hierarchy, samples, checkpoint=tmp_path / "c")
    assert len(computed) in (3, 4)
    assert signal.getsignal(signal.SIGTERM) == handler
    resumed = lod.compress(hierarchy, samples, checkpoint=tmp_path / "c")
    assert computed == list(range(6))
    assert gap(resumed, lod.compress(hierarchy, samples)) < 1e-14


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hierarchy": lambda: example("aquifer", 0)}, "the mesh differs"),
        ({"hierarchy": lambda: example("plate", 1)}, "refinements was 0, not 1"),
        ({"coefficient": FIELD}, "field was Ensemble.*not Uniform"),
        ({"coefficient": [1.0, 2.5, 3.0]}, "values in sample 1 differ"),
        ({"coefficient": [1.0, 2.0, lambda x: 3 + 1e-6 * x[0]]}, "values in sample 2 differ"),
        ({"seed": 1}, "seed was 0, not 1"),
        ({"level": 1}, "level was 2, not 1"),
        ({"truncation": 4}, "truncation was cut 3, not cut 4"),
        ({"method": "exact"}, "method was localized, not exact"),
        ({"steps": 2}, "steps was None, not 2"),
        ({"dirichlet": {"outer": 0}}, "boundary conditions"),
        ({"dirichlet": {"outer": 0, "hole": 1e-30}}, "boundary conditions"),
        ({"estimate_errors": True}, "estimate_errors was False"),
        ({"samples": 2}, "reached 3 samples, more than 2"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(hierarchy, tmp_path, changes, message):
    path = tmp_path / "c.npz"
    call = {"hierarchy": hierarchy, "coefficient": [1.0, 2.0, 3.0], "level": 2, "checkpoint": path}
    lod.compress(**call)
    before, changed = path.read_bytes(), call | changes
    if "hierarchy" in changes:
        changed["hierarchy"] = changes["hierarchy"]()
    with pytest.raises(ValueError, match=f"another run.*{message}"):
        lod.compress(**changed)
    assert path.read_bytes() == before


def test_other_weights_are_refused_and_further_ones_extend(hierarchy, tmp_path):
    def attempt(weights, **options):
        field = lod.fields.Ensemble([1.0, 2.0, 4.0][: len(weights)], weights)
        return lod.compress(hierarchy, field, **options)

    attempt([1, 2], checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="weight of sample 1"):
        attempt([1, 3], checkpoint=tmp_path / "c")
    assert gap(attempt([1, 2, 5], checkpoint=tmp_path / "c"), attempt([1, 2, 5])) < 1e-14


def slope(k):
    return lambda x: k + x[0]


def tensor(a, b):
    return lambda x: np.diag([a, b])[:, :, None] * (1 + x[0])


def lens(value):
    return lambda x: np.where(abs(x[0] - 0.3) < 0.1, value, 1.0)


def assert_same(resumed, whole):
    assert gap(resumed, whole) < 1e-11
    assert_close(resumed.solve(1.0).x.array, whole.solve(1.0).x.array, 1e-9)


@pytest.mark.parametrize(
    ("old", "new"),
    [(slope(3), slope(0.01)), (tensor(3.0, 1.0), tensor(1.0, 2.0)), (3.0, tensor(1.0, 1.0))],
)
def test_a_changed_sample_in_the_middle_is_refused(hierarchy, tmp_path, old, new):
    lod.compress(hierarchy, [slope(1), old, slope(2)], checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="values in sample 1 differ"):
        lod.compress(hierarchy, [slope(1), new, slope(2)], checkpoint=tmp_path / "c")


def interrupt(monkeypatch, *arguments, **options):
    """Run `compress` until its third sample."""
    take = term.Term.take

    def failing(self, team, index, signed):
        if index == 2:
            raise InterruptedError
        take(self, team, index, signed=signed)

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(term.Term, "take", failing)
        lod.compress(*arguments, **options)


def test_an_unfinished_sample_that_weights_the_means_may_not_change(
    hierarchy, tmp_path, monkeypatch
):
    lenses = [lens(1e-3), lens(2e-3), lens(3e-3), lens(4e-3)]
    options = {"method": "exact", "checkpoint": tmp_path / "c"}
    interrupt(monkeypatch, hierarchy, lenses, **options)
    with pytest.raises(ValueError, match="sample 3, which weight the means"):
        lod.compress(hierarchy, [*lenses[:3], lens(1e-5)], **options)
    with pytest.raises(ValueError, match="sample 3, which weight the means"):
        lod.compress(hierarchy, lenses[:3], **options)
    resumed = lod.compress(hierarchy, lenses, **options)
    assert_same(resumed, lod.compress(hierarchy, lenses, method="exact"))


def test_a_changed_unfinished_pilot_is_measured_again(hierarchy, tmp_path, monkeypatch):
    options = {"method": "exact", "estimate_errors": True}
    interrupt(monkeypatch, hierarchy, [1.0, 2.0, 3.0], checkpoint=tmp_path / "c", **options)
    changed = [1.0, 2.0, lens(0.1)]
    resumed = lod.compress(hierarchy, changed, checkpoint=tmp_path / "c", **options)
    whole = lod.compress(hierarchy, changed, **options)
    assert_same(resumed, whole)
    assert resumed.errors.compression == pytest.approx(whole.errors.compression)


def test_a_trusted_checkpoint_compares_the_first_and_the_last(hierarchy, tmp_path, monkeypatch):
    slopes = [slope(k) for k in range(1, 7)]
    options = {"checkpoint": tmp_path / "c", "trust_checkpoint": True}
    whole = lod.compress(hierarchy, slopes, **options)
    for changed in ([2.0, *slopes[1:]], [*slopes[:-1], 2.0]):
        with pytest.raises(ValueError, match="another run"):
            lod.compress(hierarchy, changed, **options)
    drawn = []
    values = draws.Draws.values
    monkeypatch.setattr(draws.Draws, "values", lambda self, i: drawn.append(i) or values(self, i))
    assert_same(lod.compress(hierarchy, slopes, **options), whole)
    assert drawn == [0, 5]


def test_another_file_is_not_overwritten(hierarchy, tmp_path):
    (tmp_path / "notes").write_text("Mine")
    with pytest.raises(ValueError, match="damaged, or not a lodfenics checkpoint"):
        lod.compress(hierarchy, FIELD, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "Mine"


def finished(folder):
    path = folder / "checkpoint.npz"
    return set(np.load(path)["samples"].tolist()) if path.exists() else set()


def begun(folder):
    """The samples that the last job has logged. This clears the log."""
    samples = set(map(int, (folder / "log").read_text().split()))
    (folder / "log").unlink()
    return samples


def assert_a_stop_loses_nothing(folder, ranks, layout, number, delay):
    """The job goes on from the one before, and gets a signal so long after its first sample."""
    before = finished(folder)
    with started(ranks, JOB, layout, 10**4, cwd=folder) as job:
        wait_for(job, folder / "log")
        time.sleep(delay)
        if number == signal.SIGKILL:
            kill(job)
        else:
            job.send_signal(number)
        job.communicate(timeout=120)
    samples = begun(folder)
    assert not samples & before
    assert before <= finished(folder)
    # A signal lets the samples at hand finish. A kill loses only those, one for each group.
    assert len(samples - finished(folder)) <= (2 if number == signal.SIGKILL else 0)


def test_killed_jobs_lose_nothing(hierarchy, tmp_path, computed):
    assert_a_stop_loses_nothing(tmp_path, 2, "deal", signal.SIGKILL, 0.2)
    assert_a_stop_loses_nothing(tmp_path, 1, "deal", signal.SIGINT, 0.05)
    before = finished(tmp_path)
    count = max(before) + 4
    resumed = lod.compress(hierarchy, FIELD, samples=count, checkpoint=tmp_path / "checkpoint.npz")
    assert set(computed) == set(range(count)) - before
    assert gap(resumed, lod.compress(hierarchy, FIELD, samples=count)) < 1e-12


@pytest.mark.long
def test_killed_jobs_lose_nothing_in_any_layout(hierarchy, tmp_path):
    assert_a_stop_loses_nothing(tmp_path, 2, "deal", signal.SIGKILL, 0)
    assert_a_stop_loses_nothing(tmp_path, 2, "share", signal.SIGKILL, 0.023)
    assert_a_stop_loses_nothing(tmp_path, 1, "deal", signal.SIGTERM, 0.046)
    assert_a_stop_loses_nothing(tmp_path, 2, "deal", signal.SIGINT, 0.069)
    before = finished(tmp_path)
    count = max(before) + 4
    run(3, JOB, "deal", count, cwd=tmp_path)
    assert begun(tmp_path) == set(range(count)) - before
    whole = lod.compress(hierarchy, FIELD, samples=count)
    assert gap(lod.load(tmp_path / "operator.npz"), whole) < 1e-12
