"""What release 0.1.0 offered and computed, every later version offers and computes.

release_recipe.py has the calls, and made the files. If a test here fails, mend the package.
"""

import json
from importlib import import_module

import numpy as np
import pytest
import release_recipe as recipe

import lodfenics as lod

RELEASED = json.loads(recipe.INTERFACE.read_text())
# Of an array's largest entry. It leaves room for another order of sums, and for nothing else.
ROUNDING = 1e-10
# None may stand for these defaults. The stored results pin what it means.
MAY_BECOME_NONE = {("lodfenics.compress", "method"), ("lodfenics.compress", "truncation")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


@pytest.fixture(scope="module")
def interface():
    return recipe.python_interface()


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    return recipe.reports(tmp_path_factory.mktemp("commands"))


def stored(case):
    prefix = f"{case}/"
    with np.load(recipe.RESULTS) as file:
        return {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}


def assert_as_released(case, results):
    expected = stored(case)
    assert set(results) == set(expected)
    for name, array in expected.items():
        assert np.shape(results[name]) == array.shape, name
        # NaN stands for None, and must stay.
        allowed = ROUNDING * np.abs(np.nan_to_num(array)).max()
        np.testing.assert_allclose(results[name], array, rtol=0, atol=allowed, err_msg=name)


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
    released = recipe.parameters(lambda a, b=1, *, c=2: 0)
    assert list(breaks("example", released, recipe.parameters(changed))) == expected


@pytest.mark.parametrize("owner", RELEASED["names"])
def test_public_names_remain(interface, owner):
    assert set(RELEASED["names"][owner]) <= set(interface["names"][owner])


@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_released_calls_fit_the_signature(interface, path):
    assert list(breaks(path, RELEASED["signatures"][path], interface["signatures"][path])) == []


@pytest.mark.parametrize("path", RELEASED["bases"])
def test_errors_and_warnings_are_caught_by_the_same_classes(interface, path):
    assert set(RELEASED["bases"][path]) <= set(interface["bases"][path])


def test_the_warm_up_remains_a_module():
    assert import_module("lodfenics.warm_up").__name__ == "lodfenics.warm_up"


def test_the_keys_of_info_remain():
    assert set(RELEASED["info keys"]) <= set(recipe.examples()["ExpectedOperator"].info)


@pytest.mark.parametrize("command", RELEASED["flags"], ids=lambda command: command or "lodfenics")
def test_the_help_lists_the_released_flags(command):
    assert set(RELEASED["flags"][command]) <= set(recipe.flags(command))


@pytest.mark.parametrize("command", ["build", "apply", "info"])
def test_the_command_lines_use_every_released_flag(command):
    lines = [line for line in recipe.COMMANDS.values() if line.startswith(command)]
    unused = set(RELEASED["flags"][command]) - set(recipe.flags_in(" ".join(lines)))
    assert unused == {"-h", "--help", "--json"}  # The recipe appends the long ones itself.


@pytest.mark.parametrize("name", RELEASED["json keys"])
def test_command_lines_run_and_report_the_released_keys(reports, name):
    assert set(RELEASED["json keys"][name]) <= recipe.keys(reports[name])


def test_build_is_localized_and_relaxed_by_default(reports):
    report = reports["build with defaults"]
    assert (report["info"]["method"], report["level"], report["cut"]) == ("localized", 2, 3)


@pytest.mark.parametrize("case", recipe.CASES)
def test_results_are_those_of_the_release(case):
    assert_as_released(case, recipe.CASES[case]())


def test_the_default_stopping_rule_keeps_its_documented_distance():
    """The rule may become stricter, so its own numbers are not pinned."""
    operator = lod.compress(recipe.FINE_SQUARE(), [recipe.waves], level=3)
    assert (operator.info["method"], operator.info["steps"]) == ("localized", None)
    assert distance(operator.matrix.toarray(), stored("exact on level 3")["matrix"]) < 2**-3 / 4


def test_an_interrupted_run_of_the_release_ends_as_it_would_have(tmp_path):
    """The remaining samples must follow the stopping rule of the finished ones."""
    assert_as_released("resumed", recipe.operator_results(recipe.resume(tmp_path)))


def test_the_stored_run_is_unfinished_and_shows_its_stopping_rule():
    with np.load(recipe.CHECKPOINT) as file:
        assert (file["version"], len(file["samples"])) == (1, recipe.FINISHED)
    exact = recipe.long_run(recipe.sequence(recipe.RESUMED), method="exact").matrix.toarray()
    # So far above rounding that one more step in one sample would be seen.
    assert distance(stored("resumed")["matrix"], exact) > 1e6 * ROUNDING
