"""Time to 2% in ten named wells of the aquifer and for three groups, beside a plain loop.

    python benchmarks/wells.py [CASE ...]

Our time runs from the file to the first answer, as a mean of two seeds. The loop's is computed: one
measured solve, times the samples that put two standard errors within 2% in every well. That is for
each well's own pumping, as the tolerance has it, although the loop would then need ten right sides.
A second loop meets 2% only while all ten pump alike.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from measure import one_solve
from threadpoolctl import threadpool_limits

import lodfenics as lod

TOLERANCE = 0.02
SAMPLES = 1000  # For the loop's variances.
MESHES = Path(__file__).parent.parent / "meshes"
CASES = {"own": ("aquifer_fine.msh", 0), "refined": ("aquifer.msh", 2)}

SOILS = lod.fields.Zones({"gravel": 5e-4, "sand": 8e-5, "clay": 5e-6})
FIELD = lod.fields.LogNormal(SOILS, 1, correlation_length=300.0)
EQUATION = lod.Diffusion(
    dirichlet={"lake": 0.0}, robin={"river": (4e-6, 2.0)}, reaction={"clay": (1e-10, 5.0)}
)
NO_HEADS = dict.fromkeys(["lake", "river", "clay"], 0.0)


def hierarchy_of(name: str) -> lod.Hierarchy:
    file, refinements = CASES[name]
    return lod.Hierarchy(lod.read_mesh(MESHES / file), refinements=refinements)


def compare(name: str) -> str:
    hierarchy = hierarchy_of(name)
    places = np.random.default_rng(0).permutation(hierarchy.sites.x[:2].T)[:10]
    wells = lod.Wells(places, -1e-4)
    options = {"equation": EQUATION, "points": places, "progress": False}
    times, drawdowns = [], []
    for seed in (0, 1):
        began = time.perf_counter()
        operator = lod.compress(
            hierarchy_of(name), FIELD, solve_tolerance=TOLERANCE, seed=seed, **options
        )
        drawdowns.append(lod.probe(operator.solve(wells, NO_HEADS), places))
        times.append(time.perf_counter() - began)
    apart = np.abs(drawdowns[0] / drawdowns[1] - 1).max()
    del operator
    plain = lod.compress(hierarchy, FIELD, level=1, method="exact", keep=SAMPLES, **options)

    def heads(source: lod.Wells) -> np.ndarray:
        return plain.distribution(source, NO_HEADS).at_points

    own = [heads(lod.Wells([place], -1e-4))[:, index] for index, place in enumerate(places)]
    seconds = one_solve(lod.realisation(hierarchy, FIELD))
    ours = np.mean(times)
    cells = [f"`{CASES[name][0]}`, {CASES[name][1]} refinements", f"{apart:.3f}", f"{ours:.0f} s"]
    for each in (np.transpose(own), heads(wells)):
        variance = (each.var(axis=0, ddof=1) / each.mean(axis=0) ** 2).max()
        cells.append(f"{seconds * variance / (TOLERANCE / 2) ** 2 / ours:.1f}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[*CASES], metavar="CASE", help="by default all")
    names = parser.parse_args().cases or CASES
    # Loads the kernels and compiles the forms.
    small = lod.Hierarchy(lod.read_mesh(MESHES / "aquifer.msh"))
    lod.compress(small, FIELD, equation=EQUATION, solve_tolerance=0.1, progress=False).solve(0.0)
    print("| Mesh | Seeds differ by | Our time | Speed-up | Over the second loop |")
    print("|---" * 5 + "|")
    for name in names:
        print(compare(name), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
