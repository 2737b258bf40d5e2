"""What groups, points, budgets and distributions cost at 512², as ratios within one run.

python benchmarks/questions.py
"""

import sys
import time
from pathlib import Path

import numpy as np
from measure import Watched, median_seconds, one_solve
from threadpoolctl import threadpool_limits

import lodfenics as lod

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from helpers.water import named_box

KEPT = 200
EQUATION = lod.Diffusion(
    dirichlet={"left": 1.0, "right": 0.0},
    flux={"top": 0.5},
    robin={"bottom": (2.0, 0.3), "creek": (5.0, 0.8)},
)
POINTS = np.random.default_rng(0).random((20, 2))
QUESTIONS = {"equation": EQUATION, "points": POINTS}
FIELDS = {
    "a value in every cell": lod.fields.Uniform(0.5, 10, cell_size=1 / 512),
    "the paper's coefficient": lod.fields.Uniform(0.5, 10, cell_size=1 / 32),
}


def per_sample(hierarchy: lod.Hierarchy, field: lod.fields.Field, **options: object) -> float:
    watched = Watched(field)
    lod.compress(hierarchy, watched, level=6, samples=8, progress=False, **options)
    return float(np.diff([moment for moment, _ in watched.log[1:]]).min())


def main() -> None:
    hierarchy = lod.Hierarchy(named_box("quadrilateral", 2), refinements=8)
    for title, field in FIELDS.items():
        for method in ("exact", "localized"):
            # In turns, and by the quickest sample, since the machine's speed drifts.
            turns = [
                [per_sample(hierarchy, field, method=method, **more) for more in ({}, QUESTIONS)]
                for _ in range(3)
            ]
            without, asked = np.min(turns, axis=0)
            print(f"{title}, {method}: five groups and twenty points add {asked / without - 1:.0%}")

    options = {"level": 6, "samples": KEPT, "keep": KEPT, "method": "exact", "progress": False}
    operator = lod.compress(hierarchy, field, **options, **QUESTIONS)
    wells = lod.Wells(POINTS[:5], -0.1, background=1.0)
    solve = one_solve(lod.realisation(hierarchy, field))
    operator.solve(wells)
    for title, work in (
        ("inflow", lambda: operator.inflow(wells)),
        (f"distribution of {KEPT} at the points", lambda: operator.distribution(wells)),
    ):
        began = time.perf_counter()
        work()
        first = time.perf_counter() - began
        print(
            f"{title}: {median_seconds(work) / solve:.3g} solves, and {first / solve:.3g} at first"
        )
    began = time.perf_counter()
    operator.distribution(wells).quantile(0.05)
    print(f"its first map: {(time.perf_counter() - began) / solve / KEPT:.2f} solves a sample")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
