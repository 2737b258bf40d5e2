"""Pictures that need no screen and leave pyplot alone.

All functions are collective on the ranks of the mesh. They return their figure or artist on rank
0, and None on the others. A `path` may end in `.png`, `.pdf`, `.svg` or another of matplotlib's
formats. For a 3D mesh, `slice` is an axis (`"y"`) or an axis and a coordinate (`("y", 0.25)`); by
default the plane halves the shortest side of the bounding box.
"""

from lodfenics.plot.functions import coefficient, draw, solution
from lodfenics.plot.histograms import histogram
from lodfenics.plot.structure import levels, matrix, terms

__all__ = ["coefficient", "draw", "histogram", "levels", "matrix", "solution", "terms"]
