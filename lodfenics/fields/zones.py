"""A coefficient that is put together from the mesh's cell groups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from types import MappingProxyType
from typing import Any

import numpy as np

from lodfenics.fields.arguments import describe, fixed_coefficient, store
from lodfenics.fields.base import Field, FieldSampler, Sites, Stream, run_all
from lodfenics.support.messages import Argument, Message


@dataclass(frozen=True, eq=False)
class Zones(Field):
    """A field or a fixed coefficient for each zone. Random fields in them are independent.

    Finite ensembles advance together: sample i takes realisation i of each. They must agree in
    their lengths and weights.

    Attributes:
        zones: From a physical name or tag to a number, a tensor, a realisation or a field.
            The listed zones must not share cells.
        default: The same for the cells in no listed zone.
    """

    zones: Mapping[str | int, Any]
    default: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.zones, Mapping):
            raise TypeError(f"zones must be a dict, not {type(self.zones).__name__}.")
        if not self.zones:
            raise ValueError("zones is empty. List at least one physical name or tag.")
        parts = {
            _key(key): fixed_coefficient(f"The coefficient of zone {key!r}", part)
            for key, part in self.zones.items()
        }
        store(self, zones=MappingProxyType({key: parts[key] for key in sorted(parts, key=repr)}))
        if self.default is not None:
            store(
                self, default=fixed_coefficient("The coefficient of the default zone", self.default)
            )
        self._check_ensembles()

    def __repr__(self) -> str:
        parts = ", ".join(f"{key!r}: {describe(part)}" for key, part in self.zones.items())
        return f"Zones({{{parts}}}, default={describe(self.default)})"

    def _parts(self) -> list[Any]:
        return [*self.zones.values(), self.default]

    def on(self, sites: Sites) -> Field:
        def settled(part: Any) -> Any:
            return part.on(sites) if isinstance(part, Field) else part

        zones = {key: settled(part) for key, part in self.zones.items()}
        return replace(self, zones=zones, default=settled(self.default))

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        tags = self._tags(sites)
        masks = [sites.zone(tag) for tag in tags]
        parts = list(self.zones.values())
        # The stream follows the tag, so a zone's samples do not depend on what else is listed.
        streams = [stream.child(1 + tag % 2**32) for tag in tags]
        if self.default is not None:
            masks.append(~np.any(masks, axis=0))
            parts.append(self.default)
            streams.append(stream.child(0))
        *samplers, _ = run_all(
            [
                *(partial(_bind, sites, *each) for each in zip(parts, masks, streams, strict=True)),
                partial(self._check_partition, sites, masks),
            ]
        )
        cells = [np.flatnonzero(mask) for mask in masks]

        def sample(index: int) -> np.ndarray:
            pieces = run_all(partial(sampler, index) for sampler in samplers)
            each = max(piece.shape[1:] for piece in pieces)
            values = np.empty((sites.x.shape[1], *each))
            for where, piece in zip(cells, pieces, strict=True):
                if each and piece.ndim == 1:
                    piece = piece[:, None, None] * np.eye(sites.gdim)
                values[where] = piece
            return values

        return sample

    def _check_ensembles(self) -> None:
        ensembles = [part for part in self._parts() if isinstance(part, Field) and part.count]
        counts = [part.count or 0 for part in ensembles]
        if len(set(counts)) > 1:
            raise ValueError(
                f"The zones' ensembles have {counts} samples. Sample i takes realisation i of "
                "each, so give them the same length."
            )
        weights = [
            np.full(count, 1 / count) if part.probabilities is None else part.probabilities
            for part, count in zip(ensembles, counts, strict=True)
        ]
        if not all(np.allclose(other, weights[0], rtol=1e-12, atol=0) for other in weights):
            raise ValueError(
                "The zones' ensembles have different weights. Sample i takes realisation i of "
                "each, so give them the same weights."
            )

    def _tags(self, sites: Sites) -> list[int]:
        keys: dict[int, str | int] = {}
        for key in self.zones:
            if key not in sites.zones:
                known = ", ".join(sorted(map(repr, sites.zones))) or "none"
                raise ValueError(f"Unknown zone {key!r}. The mesh's zones are: {known}.")
            if (other := keys.setdefault(int(sites.zones[key]), key)) != key:
                raise ValueError(f"{other!r} and {key!r} are the same zone. List it once.")
        return list(keys)

    def _check_partition(self, sites: Sites, masks: list[np.ndarray]) -> None:
        claims = np.sum(masks, axis=0)
        if (claims == 1).all():
            return
        cell = np.argmax(claims != 1)
        place = f"The cell at {sites.x[: sites.gdim, cell].tolist()}"
        default = Argument("default")
        if claims[cell] == 0:
            raise ValueError(
                Message(f"{place} is in no listed zone. List its zone, or give ", default, ".")
            )
        keys = [key for key, mask in zip(self.zones, masks, strict=False) if mask[cell]]
        raise ValueError(
            Message(
                f"{place} is in each of the zones {keys}. List only one of them; ",
                default,
                " covers the remaining cells.",
            )
        )


def _key(key: Any) -> str | int:
    """A zone's name or tag as a built-in type."""
    if isinstance(key, bool) or not isinstance(key, str | Integral):
        raise TypeError(f"A zone is given by its physical name or integer tag, not by {key!r}.")
    return str(key) if isinstance(key, str) else int(key)


def _bind(sites: Sites, part: Any, mask: np.ndarray, stream: Stream) -> FieldSampler:
    """The sampler of a zone's coefficient at that zone's sites."""
    if not isinstance(part, Field):
        values = sites.evaluate(part)[mask]
        return lambda index: values
    inside = replace(
        sites,
        x=sites.x[:, mask],
        zone=lambda tag: sites.zone(tag)[mask],
        evaluate=lambda realisation: sites.evaluate(realisation)[mask],
    )
    return part.bind(inside, stream)
