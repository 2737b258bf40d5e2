"""Speed and memory, as ratios within one run. Needs two idle cores and 12 GB.

python benchmarks/speed.py [square unstructured cube deal share large long]
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

METHODS = ("localized", "exact")


def measure(name: str, size: int, runs: list[dict[str, Any]], ranks: int = 1, **more: Any) -> Any:
    """Run measure.py in fresh processes, so that peak memory is that of this case alone."""
    task = json.dumps({"name": name, "size": size, "runs": runs, **more})
    worker = [sys.executable, str(Path(__file__).with_name("measure.py")), task]
    output = subprocess.run(
        ["mpirun", "-n", str(ranks), *worker], stdout=subprocess.PIPE, check=True
    )
    return json.loads(output.stdout)


def run(method: str, samples: int, truncation: str = "standard", level: int = 6) -> dict[str, Any]:
    return {"method": method, "samples": samples, "truncation": truncation, "level": level}


def beside_one_solve(title: str, name: str, size: int, level: int, samples: int) -> Any:
    runs = [run(m, samples, t, level) for m in METHODS for t in ("standard", "relaxed")]
    found = measure(name, size, runs, plain=True, solve=True)
    print(f"{title}, L = {level}: one plain solve {found['solve']:.3f} s")
    for method, standard, relaxed in zip(
        METHODS, found["sample"][::2], found["sample"][1::2], strict=True
    ):
        print(
            f"  {method}: standard {standard / found['solve']:.2f} and relaxed "
            f"{relaxed / found['solve']:.2f} of one solve; ratio {relaxed / standard:.2f}"
        )
    setup, one, many = (found[f"solve_{key}"] / found["solve"] for key in ("setup", "one", "many"))
    print(f"  solve, relaxed: set-up {setup:.1f}, one source {one:.3f}, each of 50 {many:.3f}")
    return found


def square() -> None:
    beside_one_solve("512², a value in every cell", "cells", 9, 6, 10)
    found = beside_one_solve("512², the paper's coefficient", "blocks", 9, 6, 10)
    for title, seconds in (
        ("apply of a DG0 function", found["apply"][0]),
        ("apply of a Q1 function", found["apply"][1]),
        ("each of 50 sources in one call", found["apply_many"]),
        ("a log-normal sample", found["log_normal"]),
    ):
        print(f"  {title}: {seconds / found['solve']:.3f} of one solve")
    print(f"  peak memory {found['gigabytes']:.2f} GB")


def unstructured() -> None:
    beside_one_solve("503,984 triangles, log-normal", "aquifer", 2, 6, 10)


def cube() -> None:
    beside_one_solve("32³, a value in every cell", "cube", 5, 4, 4)


def deal() -> None:
    for method, samples in zip(METHODS, (13, 33), strict=True):
        # In turns within the same processes, so that a drift in the machine's speed cancels.
        turns = [{**run(method, samples), "apart": True}, run(method, 2 * samples)] * 4
        seconds = measure("blocks", 9, turns, 2, layout="deal")["sampling"]
        share = sum(seconds[::2]) / sum(seconds[1::2])
        print(f"{method}: dealing gives {share:.0%} of two independent processes")


def share() -> None:
    for method, samples in zip(METHODS, (13, 33), strict=True):
        cases = [(9, samples, 1), (10, 6, 1), (10, 6, 2)]
        # These are separate processes, so each counts with the better of two turns.
        turns = [
            [measure("blocks", size, [run(method, count)], ranks) for size, count, ranks in cases]
            for _ in range(2)
        ]
        small, one, two = (min(turn[case]["sample"][0] for turn in turns) for case in range(3))
        whole, half = (found["gigabytes"] for found in turns[0][1:])
        print(
            f"{method}: 1024² costs {one / small:.1f} x 512². Two ranks share it {one / two:.2f} "
            f"times as fast, each with {half / whole:.2f} of the {whole:.2f} GB of one."
        )


def large() -> None:
    for title, name, size, level in (("2048²", "blocks", 11, 6), ("64³", "cube", 6, 4)):
        for method in METHODS:
            found = measure(name, size, [run(method, 3, "relaxed", level)], solve=True)
            print(
                f"{title}, L = {level}, relaxed, {method}: {found['sample'][0]:.1f} s per sample, "
                f"solve {found['solve_setup']:.0f} s at first and then {found['solve_one']:.1f} s, "
                f"peak memory {found['gigabytes']:.1f} GB"
            )


def long() -> None:
    for layout in ("share", "deal"):
        found = measure("cells", 5, [run(m, 3000, "relaxed", 3) for m in METHODS], 2, layout=layout)
        print(
            f"3,000 samples on 2 ranks that {layout} them: the memory at the end is at most "
            f"{max(found['growth']):.3f} of that after a tenth"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (square, unstructured, cube, deal, share, large, long)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[*parts], metavar="PART", help="by default all")
    for name in parser.parse_args().parts or parts:
        parts[name]()
        sys.stdout.flush()
