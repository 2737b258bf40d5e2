"""Arrays as modellers store them: GeoTIFF, ESRI ASCII, Eclipse keywords, and plain text."""

from lodfenics.arrayfile.reader import Sheet, read_array, read_sheet

__all__ = ["Sheet", "read_array", "read_sheet"]
