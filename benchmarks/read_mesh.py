"""How the time of `read_mesh` grows with the mesh, and what share the search for slits takes.

    python benchmarks/read_mesh.py [--against FOLDER] [--cells 50000 500000]

Growth is the time per cell over that of the first size, so 1 is linear. `--against` names the
folder of another version, which then reads the same files in turns with this one.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
# The cells in each cube of the grid, and the number of axes along which it grows. In a "layer"
# every cell is on the boundary, and a "slit" mesh has hanging nodes right across.
CASES = {
    "triangle": (2, 2),
    "quad": (1, 2),
    "tetra": (6, 3),
    "hexahedron": (1, 3),
    "tetra slit": (6, 3),
    "hexahedron layer": (1, 2),
}


def write_case(path: Path, case: str, cells: int) -> int:
    """Write a mesh of about so many cells, and return their number."""
    sys.path.insert(0, str(ROOT / "tests"))
    from helpers.msh_writer import box, write_msh

    shape, _, variant = case.partition(" ")
    per_cube, dim = CASES[case]
    n = 2 * round((cells / per_cube) ** (1 / dim) / 2)
    points, blocks, _ = box("quad" if variant == "layer" else shape, n)
    west, east = (rows for _, rows, _ in blocks[3:])
    if variant == "slit":
        east = east + len(points)
        points = np.r_[points, points * (1, 0.93, 0.93)]
    rows = np.r_[west, east]
    if variant == "layer":
        points[:, 2] = 0.1 * np.sin(5 * points[:, 0] + 3 * points[:, 1])
        rows = np.c_[rows, rows + len(points)]
        points = np.r_[points, points + np.array([0, 0, 0.1 / n])]
    # Binary, since the parser is then fastest and the checks weigh most.
    write_msh(path, points, [(shape, rows, (1,))], binary=True)
    return len(rows)


def measure(path: str) -> dict[str, float]:
    """The processor time of one reading, and of the search for slits in it."""
    from lodfenics.meshfile import prepare, read_mesh

    seconds = {"slits": 0.0}
    search = getattr(prepare, "slit_notices", None)

    def timed(*arguments: np.ndarray, **options: bool) -> list[str]:
        start = time.process_time()
        notices = search(*arguments, **options)
        seconds["slits"] += time.process_time() - start
        return notices

    prepare.slit_notices = timed
    start = time.process_time()
    read_mesh(path)
    return seconds | {"all": time.process_time() - start}


def measure_in(folder: Path, path: Path) -> dict[str, float]:
    """`measure` in a process that imports the package from a folder."""
    environment = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-W", "ignore", __file__, "--measure", str(path)]
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path, help="folder that holds another lodfenics")
    parser.add_argument("--cells", type=int, nargs="+", default=[50_000, 500_000])
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure)))
        return
    if options.against and not (options.against / "lodfenics").is_dir():
        parser.error(f"{options.against} holds no folder lodfenics")
    folders = [ROOT, options.against] if options.against else [ROOT]

    print(
        "mesh                 cells  seconds  growth  slits" + "  against" * bool(options.against)
    )
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "mesh.msh")
        for case in CASES:
            per_cell = []
            for wanted in options.cells:
                cells = write_case(path, case, wanted)
                turns = [[measure_in(f, path) for f in folders] for _ in range(options.repeats)]
                ours, *others = (min(r, key=lambda t: t["all"]) for r in zip(*turns, strict=True))
                per_cell.append(ours["all"] / cells)
                row = f"{case:17}{cells:9,}{ours['all']:9.2f}{per_cell[-1] / per_cell[0]:8.2f}"
                row += f"{ours['slits'] / ours['all']:7.0%}"
                print(row + "".join(f"{ours['all'] / t['all']:9.2f}" for t in others), flush=True)


if __name__ == "__main__":
    main()
