"""Check a command's output files before its work starts."""

import os
from collections.abc import Iterable
from pathlib import Path

from lodfenics.support.files import require_writable
from lodfenics.support.parallel import WORLD, on_root


def check_outputs(
    inputs: Iterable[Path | None],
    outputs: Iterable[Path | None],
    pictures: Iterable[Path | None] = (),
) -> None:
    """Refuse files that cannot be written, are inputs, or are named twice. Collective."""
    read, written, drawn = (
        [path for path in paths if path] for paths in (inputs, outputs, pictures)
    )

    def check() -> None:
        every = [*written, *drawn]
        for index, path in enumerate(every):
            if any(_same(path, other) for other in read):
                raise ValueError(f"Writing {path} would overwrite an input. Choose another name.")
            if any(_same(path, other) for other in every[:index]):
                raise ValueError(f"Two outputs would go to {path}. Choose another name for one.")
            require_writable(path)
        for path in drawn:
            from lodfenics.plot.canvas import picture_path  # matplotlib is slow to load.

            picture_path(path)

    on_root(WORLD, check)


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)
