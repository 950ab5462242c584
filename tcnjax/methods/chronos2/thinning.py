"""Dropping the parts of Chronos-2 that can add no more than rounding errors.

Pretraining let them decay to almost nothing: a fifth of the feed-forward units, and in most layers
most directions of the queries and keys across a group.
"""

import numpy as np
from jaxtyping import Float

from tcnjax.models.base import Variables

_DEAD = 1e-4  # the gain of what is dropped
_UNITS_IN_TILE = 32  # what is kept fills whole tiles
_DIRECTIONS_IN_TILE = 4  # what is kept fills whole tiles


def thinned(params: Variables, heads: int) -> Variables:
    """The encoder's weights, with smaller kernels in its layers."""
    return params | {
        name: own | _live_units(own) | _live_directions(own, heads)
        for name, own in params.items()
        if name.startswith("layer_")
    }


def _live_units(layer: Variables) -> Variables:
    into, out_of = layer["feed_in"]["kernel"], layer["feed_out"]["kernel"]
    gain = np.linalg.norm(into * layer["feed_norm"]["scale"], axis=1)
    gain *= np.linalg.norm(out_of, axis=0)
    kept = np.sort(np.argsort(-gain)[: _count(gain, _UNITS_IN_TILE)])
    return {"feed_in": {"kernel": into[kept]}, "feed_out": {"kernel": out_of[:, kept]}}


def _live_directions(layer: Variables, heads: int) -> Variables:
    """A head's scores are a bilinear form, of which the largest singular values are kept."""
    scale, names = layer["group_norm"]["scale"], ("group_q", "group_k")
    kernels = [layer[name]["kernel"].reshape(heads, -1, len(scale)) for name in names]
    query, key = (np.linalg.qr((kernel * scale).mT.astype(float)).R for kernel in kernels)
    left, gain, right = np.linalg.svd(query @ key.mT)
    count = _count(gain.max(0), _DIRECTIONS_IN_TILE)
    if count >= kernels[0].shape[1]:
        return {}
    root = np.sqrt(gain[:, :count, None] + 1e-30)
    mixes = (right[:, :count] @ key / root, left.mT[:, :count] @ query / root)
    return {
        name: {"kernel": (mix @ kernel).reshape(-1, len(scale))}
        for name, mix, kernel in zip(names, mixes, kernels, strict=True)
    }


def _count(gain: Float[np.ndarray, " parts"], tile: int) -> int:
    return -(-max(int(np.sum(~(gain < _DEAD))), 1) // tile) * tile
