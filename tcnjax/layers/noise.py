"""Randomness from an integer hash of each window's seed.

It is several times cheaper than threefry to compile and to run, and a window gets the same
numbers on whichever device, and in whichever batch, it is.
"""

import math
import zlib

import jax
import jax.numpy as jnp
from flax import linen as nn
from jax.extend.random import define_prng_impl
from jaxtyping import Array, ArrayLike, Float, Key, UInt32

from tcnjax.layers.batch import Batch, Mode, is_training

_GOLDEN = 0x9E3779B9


def mix(x: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A bijection in which each bit affects every other (Wellons' lowbias32)."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * jnp.uint32(0x846CA68B)
    return x ^ (x >> 16)


def bits(
    seeds: UInt32[Array, "*seeds"], name: str, shape: tuple[int, ...] = (), axis: int = 0
) -> UInt32[Array, "..."]:
    """Random words of ``shape`` for each seed. Different names give independent words.

    The seeds' axes come after the first ``axis`` axes of ``shape``.
    """
    stream = mix(seeds ^ jnp.uint32(zlib.crc32(name.encode())))
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32) * jnp.uint32(_GOLDEN)
    return mix(
        stream.reshape((1,) * axis + seeds.shape + (1,) * (len(shape) - axis))
        + counter.reshape(shape[:axis] + (1,) * seeds.ndim + shape[axis:])
    )


def uniform(
    seeds: UInt32[Array, "*seeds"], name: str, shape: tuple[int, ...] = ()
) -> Float[Array, "..."]:
    """As ``bits``, uniform on the open interval (0, 1)."""
    return ((bits(seeds, name, shape) >> 9).astype(jnp.float32) + 0.5) / 2**23


def keys(seeds: UInt32[Array, " batch"]) -> Key[Array, " batch"]:
    """A JAX key for each seed."""
    return jax.random.wrap_key_data(bits(seeds, "key", (2,)), impl="threefry2x32")


def streams(seed: UInt32[ArrayLike, ""]) -> dict[str, Key[Array, ""]]:
    """For a model that draws from Flax's own streams. Any other name falls back on ``params``."""
    return {"dropout": jax.random.key(seed), "params": jax.random.key(mix(jnp.uint32(seed) + 1))}


def _fold_in(key: UInt32[Array, " 2"], data: int | Array) -> UInt32[Array, " 2"]:
    return mix(mix(key + jnp.asarray(data, jnp.uint32)) ^ key[::-1])


def _random_bits(key: UInt32[Array, " 2"], width: int, shape: tuple[int, ...]) -> Array:
    words = mix(bits(key[0], "bits", tuple(shape)) ^ key[1]).astype(f"uint{width}")
    return words if width <= 32 else words << 32 | bits(key[1], "low", tuple(shape))


_GENERATOR = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: bits(seed.astype(jnp.uint32), "seed", (2,)),
    split=lambda key, shape: _random_bits(key, 32, (*shape, 2)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="tcnjax_hash",
    tag="hash",
)


def quick_key(seed: UInt32[Array, ""]) -> Key[Array, ""]:
    """A JAX key that draws from the hash, so that initialising a model compiles quickly."""
    return jax.random.key(seed, impl=_GENERATOR)


class Dropout(nn.Module):
    """Inverted dropout, in training only."""

    rate: float
    batch_axis: int = 0

    def __call__(self, x: Float[Array, "*shape"], batch: Mode) -> Float[Array, "*shape"]:
        if not is_training(batch) or self.rate == 0:
            return x
        if not isinstance(batch, Batch):
            keep = jax.random.bernoulli(self.make_rng("dropout"), 1 - self.rate, x.shape)
            return jnp.where(keep, x / (1 - self.rate), 0)
        axis = self.batch_axis
        others = [other for other in range(x.ndim) if other != axis]
        rate = jnp.expand_dims(self.rate * batch.dropout, others)
        words = bits(batch.seeds, "/".join(self.path), tuple(x.shape[n] for n in others), axis)
        keep = words >= (rate * 2.0**32).astype(jnp.uint32)
        return jnp.where(keep, x * (1 / (1 - rate)).astype(x.dtype), 0)
