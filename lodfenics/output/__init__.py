"""Functions as files for ParaView, and as values at points."""

from lodfenics.output.files import probe, write

__all__ = ["probe", "write"]
