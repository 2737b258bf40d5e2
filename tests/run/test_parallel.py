"""Several ranks give what one gives. The cases are in parallel_cases.py, and share a job."""

from functools import cache

import pytest
from helpers.cases import run_cases
from helpers.jobs import ROOT

pytestmark = pytest.mark.early

SCRIPT = ROOT / "tests" / "run" / "parallel_cases.py"
QUICK = [
    "triangles_and_hexahedra",
    "ranks_that_share_a_cell_or_have_none",
    "boundaries_zones_wells_and_files",
    "functions_on_other_meshes",
    "dealt_samples",
    "resuming_in_changing_layouts",
    "coarse_models_in_each_layout",
    "questions",
    "lakes_ponds_and_arrays",
    "grids_and_measurements",
    "nested_meshes",
    "the_sparse_route",
    "the_adapted_basis",
    "errors_reach_every_rank",
]
REPETITIONS = [
    "the_other_cell_types",
    "multilevel_runs",
    "questions_with_a_spring_and_in_a_closed_domain",
    "measurements_under_a_tolerance",
]
# These are slow, and a third rank would show nothing new.
ON_TWO_ONLY = ["more_samples_than_communicators", "coarse_models_of_other_fields"]
RUNS = [
    *((2, case) for case in QUICK),
    *(pytest.param(2, case, marks=pytest.mark.long) for case in REPETITIONS + ON_TWO_ONLY),
    # On two cores, three ranks take turns.
    *(pytest.param(3, case, marks=pytest.mark.long) for case in QUICK + REPETITIONS),
]


@pytest.fixture(scope="module")
def failures_on(request, tmp_path_factory):
    """`run_cases` for the selected cases of so many ranks. The first one has the time of all."""
    selected = [
        item.callspec.params
        for item in request.session.items
        if getattr(item, "function", None) is test_several_ranks_agree_with_one
    ]

    @cache
    def failures(ranks):
        cases = [given["case"] for given in selected if given["ranks"] == ranks]
        return run_cases(ranks, SCRIPT, cases, tmp_path_factory.mktemp("cases"))

    return failures


@pytest.mark.parametrize(("ranks", "case"), RUNS)
def test_several_ranks_agree_with_one(ranks, case, failures_on):
    failure = failures_on(ranks)[case]
    assert failure is None, failure


def test_a_failing_case_hides_no_other(tmp_path):
    script = tmp_path / "job.py"
    script.write_text("from helpers.cases import take_turns\ntake_turns({'good': lambda: None})")
    failures = run_cases(2, script, ["no_such_case", "good"], tmp_path)
    assert "exit status 1" in failures["no_such_case"]
    assert failures["good"] is None
