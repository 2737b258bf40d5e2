"""Tell a file's format and hand the file to its parser."""

import re
from pathlib import Path

from lodfenics.meshfile.abaqus import parse_abaqus
from lodfenics.meshfile.contents import Contents
from lodfenics.meshfile.errors import MeshFileError, MeshFileNotFoundError, damaged
from lodfenics.meshfile.exodus import parse_exodus
from lodfenics.meshfile.from_meshio import meshio_format, parse_with_meshio
from lodfenics.meshfile.msh import parse_msh
from lodfenics.meshfile.su2 import parse_su2
from lodfenics.meshfile.texts import MEMORY_PER_BYTE, as_bytes
from lodfenics.meshfile.vtk import parse_vtk
from lodfenics.meshfile.vtu import parse_vtu
from lodfenics.meshfile.xdmf import parse_xdmf
from lodfenics.support import memory

_MSH = re.compile(rb"(^|[\r\n])\s*\$(MeshFormat|Comments)")
_GEO = re.compile(
    rb"^\s*(SetFactory\s*\(|(Point|Line|Rectangle|Disk|Box|Sphere)\s*\(.*\)\s*=)", re.MULTILINE
)
# LaGriT gives AVS files the extension of Abaqus. They start with five counts.
_AVS = re.compile(rb"(#.*[\r\n]+)*+(\s*\d+\b){5}[ \t]*[\r\n]")
_EXODUS = (".g", ".gen", ".exii", ".exoii")  # Beside the extensions that meshio knows.
_CAD = (".step", ".stp", ".iges", ".igs", ".brep")
_OWN_PARSERS = {
    "abaqus": parse_abaqus,
    "exodus": parse_exodus,
    "su2": parse_su2,
    "vtk": parse_vtk,
    "vtu": parse_vtu,
    "xdmf": parse_xdmf,
}
# All that meshio reads of these formats.
_SUPPORTED = {
    "cgns": "the layout that meshio writes",
    "flac3d": "a file whose groups each have a SLOT",
    "med": "a single mesh without polygons or polyhedra",
    "nastran": "a deck in upper case from BEGIN BULK to ENDDATA",
    "off": "a text file of triangles",
    "tecplot": "a text file with one zone of finite elements",
    "tetgen": "a pair of files with linear tetrahedra",
}


def parse(path: Path) -> Contents:
    """Parse a mesh file of any format. Local."""
    try:
        if not path.exists():
            raise MeshFileNotFoundError(
                f"there is no such file (looked for {path.absolute()}). Check the path."
            )
        if not path.is_file():
            raise MeshFileError("this is a folder or a device. Give the path of a mesh file.")
        size = MEMORY_PER_BYTE * path.stat().st_size
        memory.require(size, "reading it", "Use a coarser mesh.")
        with path.open("rb") as file:
            head = as_bytes(file.read(2**16))
        if _MSH.search(head):
            return parse_msh(path.read_bytes())
    except OSError as error:
        if isinstance(error, MeshFileError):
            raise
        raise MeshFileError(
            f"the file cannot be opened ({error.strerror}). Check the path and its permissions."
        ) from error
    return _parse_other(path, _other_format(path, head))


def _other_format(path: Path, head: bytes) -> str:
    suffix = path.suffix.lower()
    if not head.strip():
        raise damaged("the file is empty")
    if suffix in (".geo", ".geo_unrolled", *_CAD) or _GEO.search(head):
        kind = "CAD model" if suffix in _CAD else "gmsh geometry script (.geo)"
        raise MeshFileError(
            f"this is a {kind}, not a mesh. Mesh it with `gmsh -2` or `gmsh -3`, and read the "
            ".msh file that this writes."
        )
    if head.startswith(b"version https://git-lfs"):
        raise MeshFileError("this is a Git LFS pointer, not a mesh. Run `git lfs pull`.")
    if head.lstrip().startswith((b"$NOD", b"$NOE")):
        raise MeshFileError("MSH version 1 is not supported. Save it from gmsh as MSH 4.1 or 2.2.")
    # ANSYS shares the extension, and opens with a bracket.
    if suffix == ".msh" and not head.lstrip().startswith(b"("):
        raise damaged("the file has no $MeshFormat, so it is truncated or no gmsh mesh")
    if suffix in _EXODUS:
        return "exodus"
    if suffix == ".inp" and _AVS.match(head):
        return "avsucd"
    if (file_format := meshio_format(path)) is None:
        raise MeshFileError(
            f"the extension {path.suffix!r} belongs to no known mesh format. Use .msh, .vtu, "
            ".xdmf or another that meshio reads, and unpack a compressed file."
        )
    return file_format


def _parse_other(path: Path, file_format: str) -> Contents:
    try:
        if file_format in _OWN_PARSERS:
            return _OWN_PARSERS[file_format](path)
        return parse_with_meshio(path, file_format)
    except (MeshFileError, memory.TooLargeError):
        raise
    except ImportError as error:
        raise MeshFileError(
            f"this kind of {file_format} file needs the package {error.name}. Install it."
        ) from error
    except MemoryError as error:
        raise damaged("a header claims more than the file or the memory holds") from error
    except (Exception, SystemExit) as error:  # meshio's readers raise all kinds on bad input.
        detail = f"{type(error).__name__}: {error}"[:200].rstrip(": ")
        if file_format in _OWN_PARSERS:
            raise damaged(
                f"the file is truncated, damaged or not in the {file_format} format ({detail})"
            ) from error
        supported = ""
        if file_format in _SUPPORTED:
            supported = f" Only {_SUPPORTED[file_format]} is supported."
        raise MeshFileError(
            f"meshio cannot read it as {file_format} ({detail}). It has something that is not "
            f"supported, or it is truncated.{supported} Save it as .vtu or as gmsh's .msh."
        ) from error
