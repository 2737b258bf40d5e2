"""Arrays as modellers store them: rasters, Eclipse keywords, MODFLOW arrays and plain text."""

from lodfenics.arrayfile.reader import read_array, read_sheet
from lodfenics.arrayfile.values import Sheet

__all__ = ["Sheet", "read_array", "read_sheet"]
