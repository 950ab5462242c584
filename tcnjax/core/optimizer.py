"""The optimisers and schedules behind ``Training``.

The learning rate is not part of the optimiser: it reaches ``train_step`` as a value, so any rate
and any number of steps share one compiled program.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from tcnjax.core.packing import global_norm, on_packed

_TICKS = 10_000  # optax counts steps; progress from 0 to 1 is spread over this many
_RESTARTS = 3


def make_optimizer(
    name: str = "adamw",
    weight_decay: float = 0.0,
    clip_norm: float = 1.0,
    member_axis: str | None = None,
) -> optax.GradientTransformation:
    """Make the optimiser that ``Forecaster`` uses, at a learning rate of 1.

    Pass the real learning rate to ``train_step`` as ``rate``.

    Args:
        name: ``"adamw"``, ``"adam"`` or ``"muon"``, as in ``Training``. Default: AdamW.
        weight_decay: Decoupled weight decay. Default: 0.
        clip_norm: The largest gradient norm. Default: 1.
        member_axis: The axis that a model's members are split over. Default: none.

    Returns:
        An optax optimiser.

    Example:
        >>> state = core.init_state(variables, core.make_optimizer(weight_decay=0.1))
    """

    clip = _clipping(clip_norm, member_axis)
    if name == "muon":
        decays = {"weight_decay": weight_decay, "adam_weight_decay": weight_decay}
        muon = optax.contrib.muon(1.0, consistent_rms=0.2, beta=0.9, adam_b2=0.99, **decays)
        return optax.chain(on_packed(clip), muon)
    adam = optax.adamw(1.0, b2=0.999 if name == "adam" else 0.99, weight_decay=weight_decay)
    return on_packed(optax.chain(clip, adam))


def clipped(optimizer: Any, clip_norm: float) -> optax.GradientTransformation:
    """A user's optimiser, after the same clipping."""
    return optax.chain(on_packed(_clipping(clip_norm, None)), optimizer)


def _clipping(clip_norm: float, member_axis: str | None) -> optax.GradientTransformation:
    def clip(grads: Any, _: Any) -> Any:
        factor = clip_norm / jnp.maximum(global_norm(grads, member_axis), clip_norm)
        return jax.tree.map(lambda g: g * factor, grads)

    return optax.stateless(clip)


def schedule_at(name: str, warmup: float, progress: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The share of the peak rate at ``progress`` from 0 to 1."""
    rise = int(warmup * _TICKS)
    if name in ("cosine", "restarts"):
        cycles = _RESTARTS if name == "restarts" else 1
        length = -(-(_TICKS - rise) // cycles)
        cycle = optax.cosine_decay_schedule(1.0, length, alpha=0.01)
        fall = optax.join_schedules([cycle] * cycles, [length * n for n in range(1, cycles)])
    else:
        fall = optax.constant_schedule(1.0)
    schedule = optax.join_schedules([optax.linear_schedule(0.02, 1.0, max(rise, 1)), fall], [rise])
    return jnp.asarray(schedule(progress * _TICKS), jnp.float32)
