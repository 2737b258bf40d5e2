"""Functions as files for ParaView or a GIS, and as values at points."""

from lodfenics.output.probing import probe
from lodfenics.output.writing import write

__all__ = ["probe", "write"]
