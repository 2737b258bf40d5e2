"""Keep a mesh file from leading to any but its own files."""

from pathlib import Path

from lodfenics.meshfile.errors import MeshFileError


def sidecar(mesh: Path, name: str, what: str) -> Path:
    """The file that a mesh file names. It must lie in the same folder, or below it.

    Args:
        mesh: The file that the user has given.
        name: A path from its folder.
        what: The start of a refusal, such as "its data file".
    """
    folder = mesh.resolve().parent
    path = (folder / name.replace("\\", "/")).resolve()
    if not path.is_relative_to(folder):
        raise MeshFileError(
            f"{what} {name!r} lies outside the folder of the mesh, and is not opened. Move it "
            "there, and name it by its path from that folder."
        )
    if not path.is_file():
        raise MeshFileError(f"{what} {path} is missing. Keep the files together.")
    return path
