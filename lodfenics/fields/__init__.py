"""Random coefficients. Sample i of a field depends on the seed and i alone."""

from lodfenics.fields.base import Field
from lodfenics.fields.ensembles import Ensemble, Raster
from lodfenics.fields.uniform import Uniform

__all__ = ["Ensemble", "Field", "Raster", "Uniform"]
