"""What a release offered and computed, every later version offers and computes.

recipe.py leads to the calls, and made the files. If a test here fails, mend the package.
"""

import json
import shutil
from functools import partial
from importlib import import_module

from mpi4py import MPI

import numpy as np
import pytest
from release import handed_on, release_0_1, release_0_2
from release import interface as offered
from release.problems import FINE_SQUARE, operator_results, sequence, source, waves
from release.recipe import FIRST, RELEASES, SECOND

import lodfenics as lod

RELEASED = {release.version: release.interface() for release in RELEASES}
# Of an array's largest entry. It leaves room for another order of sums, and for nothing else.
ROUNDING = 1e-10
# None may stand for these defaults. The stored results pin what it means.
MAY_BECOME_NONE = {("lodfenics.compress", "method"), ("lodfenics.compress", "truncation")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
OF_KEPT_SAMPLES = ("std", "quantile", "exceedance", "probe", "at_points", "distribution.inflow")
# Of a multilevel term, in its checkpoint and in `info`.
TERM = ("refinements", "level", "cut", "stream", "batch")


def each(section):
    """Runs a test for each entry of a section of the interface, in each release."""
    entries = [
        pytest.param(name, released, id=f"{version}-{name or 'lodfenics'}")
        for version, interface in RELEASED.items()
        for name, released in interface[section].items()
    ]
    return pytest.mark.parametrize(("name", "released"), entries)


@pytest.fixture(scope="module")
def interface():
    return offered.python_interface()


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    return offered.reports(tmp_path_factory.mktemp("commands"))


def assert_as_released(expected, results):
    assert set(results) == set(expected)
    for name, array in expected.items():
        assert np.shape(results[name]) == array.shape, name
        # NaN stands for None, and must stay.
        allowed = ROUNDING * np.abs(np.nan_to_num(array)).max()
        np.testing.assert_allclose(results[name], array, rtol=0, atol=allowed, err_msg=name)


def assert_as_released_but_for_kept_samples(expected, results):
    """0.2.0 compressed their answers, which were wrong. answers/test_kept.py has the right ones."""
    assert set(results) == set(expected)
    words = {name: name.removeprefix("with values, ").split()[0] for name in expected}
    same = [name for name in expected if words[name] not in OF_KEPT_SAMPLES]
    assert_as_released(*({name: each[name] for name in same} for each in (expected, results)))
    for name in expected.keys() - same:
        assert np.shape(results[name]) == expected[name].shape, name
        if words[name] in ("quantile", "at_points"):  # These were off by some percent.
            assert np.linalg.norm(results[name] - expected[name]) < 0.1 * np.linalg.norm(
                expected[name]
            )


def distance(matrix, exact):
    return np.linalg.norm(matrix - exact, 2) / np.linalg.norm(exact, 2)


def breaks(path, released, current):
    """The changes to a signature that could break a call."""
    places = {name: place for place, (name, _, _) in enumerate(current)}
    for place, (name, kind, default) in enumerate(released):
        if name not in places:
            yield f"{name} is gone"
            continue
        _, new_kind, new_default = current[places[name]]
        if new_kind != kind:
            yield f"{name} changed its kind"
        elif kind in POSITIONAL and places[name] != place:
            yield f"{name} moved"
        excused = (path, name) in MAY_BECOME_NONE and new_default == "None"
        if default is not None and new_default != default and not excused:
            yield f"{name} changed its default"
    known = {name for name, _, _ in released}
    takes_any_number = any(kind == "VAR_POSITIONAL" for _, kind, _ in released)
    for name, kind, default in current:
        if name in known or kind in VARIADIC:
            continue
        if default is None:
            yield f"{name} is new and required"
        elif kind in POSITIONAL and takes_any_number:
            yield f"{name} takes the place of another argument"


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a, b=1, d=0, *, e=0, c=2, **more: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda z, b=1, *, c=2: 0, ["a is gone", "z is new and required"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b moved"]),
        (lambda a, *, b=1, c=2: 0, ["b changed its kind"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
        (lambda a, b=None, *, c: 0, ["b changed its default", "c changed its default"]),
    ],
)
def test_the_comparison_of_signatures_allows_growth_and_nothing_else(changed, expected):
    released = offered.parameters(lambda a, b=1, *, c=2: 0)
    assert list(breaks("example", released, offered.parameters(changed))) == expected


@each("names")
def test_public_names_remain(interface, name, released):
    assert set(released) <= set(interface["names"][name])


@each("signatures")
def test_released_calls_fit_the_signature(interface, name, released):
    assert list(breaks(name, released, interface["signatures"][name])) == []


@each("bases")
def test_errors_and_warnings_are_caught_by_the_same_classes(interface, name, released):
    assert set(released) <= set(interface["bases"][name])


def test_the_warm_up_remains_a_module():
    assert import_module("lodfenics.warm_up").__name__ == "lodfenics.warm_up"


def test_the_keys_of_info_and_of_its_terms_remain():
    for section, keys in offered.info_keys().items():
        for version, released in RELEASED.items():
            assert set(released.get(section, ())) <= set(keys), (version, section)


@each("flags")
def test_the_help_lists_the_released_flags(name, released):
    assert set(released) <= set(offered.flags(name))


@each("flags")
def test_the_command_lines_use_every_released_flag(name, released):
    if name:
        lines = [line for line in offered.COMMANDS.values() if line.startswith(name)]
        unused = set(released) - set(offered.flags_in(" ".join(lines)))
        assert unused == {"-h", "--help", "--json"}  # The recipe appends the long ones itself.
    else:
        assert all(offered.output_of(flag) for flag in released)


@each("json keys")
def test_command_lines_run_and_report_the_released_keys(reports, name, released):
    assert set(released) <= offered.keys(reports[name])


def test_build_is_localized_and_relaxed_by_default(reports):
    report = reports["build with defaults"]
    assert (report["info"]["method"], report["level"], report["cut"]) == ("localized", 2, 3)


@pytest.mark.parametrize(
    ("release", "case"),
    [pytest.param(r, case, id=f"{r.version}-{case}") for r in RELEASES for case in r.cases],
)
def test_results_are_those_of_the_release(release, case):
    assert_as_released_but_for_kept_samples(release.results(case), release.cases[case]())


def test_the_default_stopping_rule_keeps_its_documented_distance():
    """The rule may become stricter, so its own numbers are not pinned."""
    operator = lod.compress(FINE_SQUARE(), [waves], level=3)
    assert (operator.info["method"], operator.info["steps"]) == ("localized", None)
    exact = FIRST.results("exact on level 3")["matrix"]
    assert distance(operator.matrix.toarray(), exact) < 2**-3 / 4


# The checkpoint of release 0.1.0.


def test_an_interrupted_run_of_the_release_ends_as_it_would_have(tmp_path):
    """The remaining samples must follow the stopping rule of the finished ones."""
    assert_as_released(FIRST.results("resumed"), operator_results(release_0_1.resume(tmp_path)))


def test_the_stored_run_is_unfinished_and_shows_its_stopping_rule():
    with np.load(release_0_1.CHECKPOINT) as file:
        assert (file["version"], len(file["samples"])) == (1, release_0_1.FINISHED)
    exact = release_0_1.long_run(sequence(release_0_1.RESUMED), method="exact").matrix.toarray()
    # So far above rounding that one more step in one sample would be seen.
    assert distance(FIRST.results("resumed")["matrix"], exact) > 1e6 * ROUNDING


# The files of release 0.2.0.


def contents(path):
    """The arrays and the metadata of a file of version 2."""
    with np.load(path) as file:
        assert file["version"] == 2
        return dict(file), json.loads(str(file["metadata"]))


def stored_terms(name):
    """Each term of a multilevel checkpoint, with the batches that it has `finished`."""
    arrays, metadata = contents(SECOND.checkpoint(name))
    return [
        step | {"finished": len(arrays[f"samples_{index}" if index else "samples"])}
        for index, step in enumerate(metadata["steps"])
    ]


@pytest.mark.parametrize("name", release_0_2.OPERATORS)
def test_a_released_operator_opens_whole_and_can_be_saved_again(name, tmp_path):
    operator = lod.load(SECOND.operator(name), MPI.COMM_SELF)
    operator.save(tmp_path / "again.npz")
    info = contents(SECOND.operator(name))[1]["info"]
    for loaded in (operator, lod.load(tmp_path / "again.npz", MPI.COMM_SELF)):
        assert_contains(loaded.info, info)
        results = release_0_2.stored_answers(name, loaded)
        assert_as_released(SECOND.results(f"operator {name}"), results)


def assert_contains(info, released):
    """`info` may gain keys, and so may the rows of its terms."""
    pairs = [(info, released), *zip(info["terms"], released["terms"], strict=True)]
    for found, expected in pairs:
        keys = expected.keys() - {"terms"}
        assert {key: found[key] for key in keys} == {key: expected[key] for key in keys}


def test_a_released_multilevel_operator_is_verified_with_its_own_samples():
    operator = lod.load(SECOND.operator("multilevel"), MPI.COMM_SELF)
    assert len({term["refinements"] for term in operator.info["terms"]}) > 1
    results = release_0_2.verified(operator, release_0_2.OPERATORS["multilevel"].field, source)
    assert_as_released(SECOND.results("verified multilevel"), results)


@pytest.mark.parametrize("name", release_0_2.SINGLE_LEVEL)
def test_a_released_run_of_one_term_ends_as_it_would_have(name, tmp_path):
    run, finished = release_0_2.SINGLE_LEVEL[name]
    operator = run.compress(checkpoint=SECOND.checkpoint(name, tmp_path))
    stored = len(contents(SECOND.checkpoint(name))[0]["samples"])
    assert stored == finished < operator.info["samples"]
    assert_as_released_but_for_kept_samples(
        SECOND.results(f"resumed {name}"), run.answers(operator)
    )


@pytest.mark.parametrize("name", release_0_2.MULTILEVEL)
def test_a_released_multilevel_run_goes_on_with_its_terms(name, tmp_path):
    """How many more samples each term takes is free."""
    run, _ = release_0_2.MULTILEVEL[name]
    stored = stored_terms(name)
    assert len({term["refinements"] for term in stored}) > 1
    assert any(0 < term["finished"] < term["goal"] for term in stored)

    operator = run.compress(checkpoint=SECOND.checkpoint(name, tmp_path))
    samples = {tuple(map(row.get, TERM)): row["samples"] for row in operator.info["terms"]}
    for term in stored:
        assert samples[tuple(map(term.get, TERM))] >= 2 * term["batch"] * term["finished"]
    tolerance = run.options["solve_tolerance"]
    assert operator.solve_errors.total <= tolerance

    expected, results = SECOND.results(f"resumed {name}"), run.answers(operator)
    assert set(results) == set(expected)
    assert results["weighted_means"] == expected["weighted_means"]
    for key in expected.keys() & {"solve", "apply", "probe"}:
        assert distance(results[key], expected[key]) < tolerance, key


def without_more_samples(name, path):
    """A looser tolerance, which the finished terms meet by any estimate of the compression."""
    run, _ = release_0_2.FINISHED_TERMS[name]
    return run.compress(checkpoint=path, solve_tolerance=2 * run.options["solve_tolerance"])


@pytest.mark.parametrize("name", release_0_2.FINISHED_TERMS)
def test_finished_multilevel_terms_give_the_answers_of_the_release(name, tmp_path):
    assert all(term["finished"] == term["goal"] for term in stored_terms(name))
    operator = without_more_samples(name, SECOND.checkpoint(name, tmp_path))
    run, _ = release_0_2.FINISHED_TERMS[name]
    assert_as_released_but_for_kept_samples(
        SECOND.results(f"resumed {name}"), run.answers(operator)
    )


@pytest.mark.parametrize("name", ["questions", "multilevel-finished"])
def test_finished_samples_are_not_computed_again(name, tmp_path):
    """That would give the same numbers, unless the file's sums are changed."""
    change = 1e-4
    arrays, _ = contents(SECOND.checkpoint(name))
    sums = {key: (1 + change) * arrays[key] for key in arrays if key.startswith("sums")}
    np.savez(path := tmp_path / "changed.npz", **arrays | sums)
    released = SECOND.results(f"resumed {name}")["matrix"]
    if name in release_0_2.FINISHED_TERMS:
        matrix = without_more_samples(name, path).matrix.toarray()
        assert distance(matrix, (1 + change) * released) < ROUNDING
    else:
        matrix = release_0_2.CHECKPOINTS[name][0].compress(checkpoint=path).matrix.toarray()
        assert change / 10 < distance(matrix, released) < change


# A run that release 0.1.0 began, in the files of release 0.2.0.


def assert_answers_only_for_the_stated_data(operator, case, folder):
    operator.save(folder / "again.npz")
    for each in (operator, lod.load(folder / "again.npz", MPI.COMM_SELF)):
        assert_as_released(handed_on.results(case), handed_on.answers(each))
        for refused in (
            partial(each.solve, source, values={"left": 1.0}),
            partial(each.standard_error, source, of="solve", values={"top": 0.0}),
            partial(each.inflow, source),
            partial(each.capture, "left"),
        ):
            with pytest.raises(ValueError, match=r"checkpoint of lodfenics 0\.1.*groups apart"):
                refused()


def test_an_operator_that_goes_back_to_version_1_answers_for_the_stated_data(tmp_path):
    assert contents(handed_on.OPERATOR)[1]["info"]["samples"] == handed_on.STORED
    operator = lod.load(handed_on.OPERATOR, MPI.COMM_SELF)
    assert_answers_only_for_the_stated_data(operator, "stored", tmp_path)


def test_a_checkpoint_that_goes_back_to_version_1_is_resumed_for_the_stated_data(tmp_path):
    arrays, metadata = contents(handed_on.CHECKPOINT)
    assert (len(arrays["samples"]), metadata["drives"]) == (handed_on.STORED, 0)
    path = shutil.copy(handed_on.CHECKPOINT, tmp_path)
    finished = handed_on.run(handed_on.STORED, checkpoint=path)
    assert_answers_only_for_the_stated_data(finished, "stored", tmp_path)
    handed_on.run(handed_on.STORED + 1, checkpoint=path)  # This writes the newest version.
    resumed = handed_on.run(handed_on.RESUMED, checkpoint=path)
    assert_answers_only_for_the_stated_data(resumed, "resumed", tmp_path)
