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
