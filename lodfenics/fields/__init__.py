"""Random coefficients.

On a given fine mesh, sample i of a field follows from the seed, i, and the number of Sobol
scramblings. It does not depend on the ranks or the number of samples. Another mesh may give other
samples, since grids follow its bounding box and, by default, its cell width.
"""

from lodfenics.fields.anisotropic import Anisotropic
from lodfenics.fields.base import Field
from lodfenics.fields.custom import Custom
from lodfenics.fields.ensembles import Ensemble
from lodfenics.fields.gaussian import KarhunenLoeve, LogNormal, TwoPhase
from lodfenics.fields.raster import Raster
from lodfenics.fields.uniform import Uniform
from lodfenics.fields.zones import Zones

__all__ = [
    "Anisotropic",
    "Custom",
    "Ensemble",
    "Field",
    "KarhunenLoeve",
    "LogNormal",
    "Raster",
    "TwoPhase",
    "Uniform",
    "Zones",
]
