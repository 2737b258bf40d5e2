"""Random coefficients. Sample i of a field depends on the seed and i alone."""

from lodfenics.fields.anisotropic import Anisotropic
from lodfenics.fields.base import Field
from lodfenics.fields.custom import Custom
from lodfenics.fields.ensembles import Ensemble, Raster
from lodfenics.fields.gaussian import KarhunenLoeve, LogNormal, TwoPhase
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
