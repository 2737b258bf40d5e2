"""A random field that the user writes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lodfenics.fields.arguments import describe
from lodfenics.fields.base import Field, FieldSampler, Sites, Stream


@dataclass(frozen=True)
class Custom(Field):
    """A field given by `function(rng, x)`.

    Each rank passes its own midpoints and a generator in the same state. So the result is
    independent of the ranks only if the draws from `rng` do not depend on `x` or its length.

    Attributes:
        function: Takes the sample's NumPy generator and midpoints of shape (3, n), and returns
            the values there.
    """

    function: Callable[[np.random.Generator, np.ndarray], Any]

    def __post_init__(self) -> None:
        try:
            inspect.signature(self.function).bind(None, None)
        except ValueError:
            pass  # A compiled function may have no signature to check.
        except TypeError:
            raise TypeError(
                "Custom needs a function of two arguments, (rng, x). For a function of x alone, "
                "use Ensemble([function])."
            ) from None

    def __repr__(self) -> str:
        return f"Custom({describe(self.function)})"

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        return lambda index: sites.evaluate(lambda x: self.function(stream.generator(index), x))
