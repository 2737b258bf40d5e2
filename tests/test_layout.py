"""The tests' folders mirror the package, and no test file imports a test file."""

import re

import pytest
from helpers.jobs import ROOT

TESTS = ROOT / "tests"
OF_NO_PACKAGE = {"data", "helpers", "release"}
# A search of the text also finds an import in the code that a test gives to a job.
IMPORT = re.compile(r"\b(?:from |import |import_module\(.)(?:\(\s*)?((?:[\w.]+, *)*[\w.]+)")


def folders_with_code(parent):
    return {path.relative_to(parent).parts[0] for path in parent.glob("*/**/*.py")}


def imported_tests(text, modules):
    """Those of the test modules that a text imports."""
    names = {name for found in IMPORT.findall(text) for name in re.split(r"[., ]+", found)}
    return names & modules


def test_each_folder_has_the_name_of_one_in_the_package():
    assert folders_with_code(TESTS) - OF_NO_PACKAGE <= folders_with_code(ROOT / "lodfenics")


def test_the_helpers_hold_no_tests():
    assert not list((TESTS / "helpers").glob("test_*.py"))


def test_no_file_imports_a_test_file():
    modules = {path.stem for path in TESTS.rglob("test_*.py")}
    found = {
        str(path.relative_to(ROOT)): names
        for path in [*TESTS.rglob("*.py"), *(ROOT / "benchmarks").glob("*.py")]
        if (names := imported_tests(path.read_text(), modules))
    }
    assert found == {}


@pytest.mark.parametrize(
    "text",
    [
        "from run.test_example import FIELD",
        "from run import parallel_cases, test_example",
        "from run import (\n    test_example,\n)",
        'run_code(2, "import mpi4py, test_example as t")',
        'import_module("run.test_example")',
    ],
)
def test_such_an_import_would_be_found(text):
    assert imported_tests(text, {"test_example"}) == {"test_example"}
