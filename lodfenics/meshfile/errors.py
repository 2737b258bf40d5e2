"""What the mesh reader raises and warns."""

DOUBT = "may be truncated."  # A notice that ends so also explains a refusal.


class MeshFileError(ValueError):
    """The file holds no usable mesh. The message names the file, the cause and a remedy."""


class MeshFileNotFoundError(MeshFileError, FileNotFoundError):
    """There is no file at the path."""


class MeshFileWarning(UserWarning):
    """The mesh was read, but something in the file was changed, left out or is doubtful."""


def damaged(cause: str) -> MeshFileError:
    """The error for a file that breaks the rules of its format."""
    return MeshFileError(f"{cause}. Export or copy the mesh again.")


def unsupported(what: str, is_sure: bool = True) -> MeshFileError:
    """The error for something that could change the mesh and is not read.

    Args:
        what: The thing, with its place.
        is_sure: False if the rest of a word that is cut off would look the same.
    """
    doubt = "" if is_sure else ", or it is truncated"
    return MeshFileError(
        f"it has {what}, which is not supported{doubt}. Save it as one plain mesh of nodes and "
        "elements, for instance as .vtu or as gmsh's .msh."
    )
