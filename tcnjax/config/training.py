"""The settings of training."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from tcnjax.config import limits
from tcnjax.errors import InputError, check_literals, check_positive, check_share, check_whole

if TYPE_CHECKING:
    Optimizer = str | Any  # or optax's
    Schedule = str | Callable[[Any], Any]
else:  # the names are what a command offers
    Optimizer = Literal["adamw", "adam", "muon"]
    Schedule = Literal["cosine", "constant", "plateau", "restarts"]

UNCLIPPED = 1e30  # no gradient reaches this norm


@dataclass(frozen=True, kw_only=True)
class Training:
    """The settings of training. One that is left at None is chosen by the model, from the data.

    docs/training.md lists those defaults.

    Args:
        steps: The most gradient steps to take. With 0, the default model forecasts zero-shot.
        epochs: The same, counted in passes over the training windows.
        batch_size: Windows in a step, over all devices.
        learning_rate: The peak learning rate.
        schedule: How the learning rate changes after its warm-up. In Python, also an optax
            schedule.
        warmup: The share of the steps over which the learning rate rises.
        optimizer: adamw, whose second moment decays by 0.99 a step; adam, with the usual 0.999; or
            muon for the weight matrices. In Python, also any optax optimiser.
        weight_decay: Decoupled weight decay.
        clip_norm: The largest gradient norm.
        average: Keep a moving average of the weights over about this share of the steps; 0 for
            none.
        sampling: Draw series in proportion to their scale or to its square root, within a cap; or
            all windows alike; or as DeepAR's paper does, by the scale plus 1 and without a cap.
        recency: How much to favour recent windows; 0 for not at all.
        id_dropout: How often a window's id and static categories are hidden, so that the model
            learns to forecast unknown ones.
        validation: Time steps held out at the end of each series; 0 for none.
        metric: The score on them.
        checks: How many times to take that score; with epochs, once an epoch.
        patience: Stop early after this many checks without a gain.
        final_pass: The last share of the steps, which also trains on the validation span.
        time_limit: Seconds for training; the schedule is compressed to fit. Default: no limit.
        seed: Decides the initial weights, the batches and the sample paths. Default: 0.
        checkpoint_dir: Save progress here, and continue from it when the same fit is started
            again.
        checkpoint_every: Steps between checkpoints. Default: 500.
        devices: How many of the local devices to use. Default: all.
        precision: The type that the network computes in; weights and losses stay in float32.
            bfloat16-products rounds only the factors of matrix products, and only in training.
            Default: float32, whose products an accelerator may round; see docs/training.md.
        remat: Recompute activations in the backward pass, to save memory. Default: no.
        unroll: Time steps in each turn of a recurrent model's loops. More take longer to compile.
            Default: 1.
        progress: Show a progress bar on standard error. Default: in a terminal or a notebook.

    Raises:
        InputError: A setting is out of range, or both steps and epochs are given.

    Example:
        >>> tj.Forecaster(horizon=7, training=tj.Training(steps=500, seed=1))
        Forecaster(ForkTCN, horizon=7, not fitted)
    """

    steps: int | None = None
    epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    schedule: Schedule | None = None
    warmup: float | None = None
    optimizer: Optimizer | None = None
    weight_decay: float | None = None
    clip_norm: float | None = None
    average: float | None = None
    sampling: Literal["scale", "sqrt", "uniform", "scale+1"] | None = None
    recency: float | None = None
    id_dropout: float | None = None
    validation: int | None = None
    metric: Literal["wql", "nrmse", "nmae"] | None = None
    checks: int | None = None
    patience: int | None = None
    final_pass: float | None = None
    time_limit: float | None = None
    seed: int = 0
    checkpoint_dir: str | Path | None = None
    checkpoint_every: int | None = None
    devices: int | None = None
    precision: Literal["float32", "bfloat16", "bfloat16-products"] = "float32"
    remat: bool = False
    unroll: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None:
                continue
            if name in ("epochs", "checks", "patience", "checkpoint_every", "devices", "unroll"):
                check_whole(name, value)
            elif name == "steps":
                check_whole(name, value, 0)
            elif name in ("seed", "validation"):
                check_whole(name, value, 0, 2**31 - 1)
            elif name == "batch_size":
                check_whole(name, value, 1, limits.BATCH_SIZE)
            elif name in ("learning_rate", "clip_norm", "time_limit"):
                check_positive(name, value)
            elif name in ("warmup", "average", "id_dropout", "final_pass"):
                check_share(name, value)
            elif name in ("weight_decay", "recency") and value != 0:
                check_positive(name, value)
        check_literals(self, but=self.own)
        if "optimizer" in self.own and self.weight_decay:
            raise InputError("Give weight_decay to your optax optimiser, and not to Training.")
        if "schedule" in self.own and self.warmup:
            raise InputError("Put the warmup into your optax schedule, and not into Training.")
        if self.checkpoint_every is not None and self.checkpoint_dir is None:
            raise InputError("checkpoint_every needs a checkpoint_dir to write to.")
        if self.steps is not None and self.epochs is not None:
            raise InputError("Give steps or epochs, not both.")

    @property
    def own(self) -> list[str]:
        """The names of the settings that are the user's own optax objects."""
        found = {
            "optimizer": all(
                callable(getattr(self.optimizer, n, None)) for n in ("init", "update")
            ),
            "schedule": callable(self.schedule),
        }
        return [name for name, is_own in found.items() if is_own]

    def with_own_as_given(self) -> Self:
        """An optax object brings its own rate, so the open settings around it get no effect."""
        neutral: dict[str, Any] = {}
        if self.own:
            neutral |= {"learning_rate": 1.0, "schedule": "constant", "warmup": 0.0}
        if "optimizer" in self.own:
            neutral |= {"weight_decay": 0.0, "clip_norm": UNCLIPPED}
        return replace(self, **{k: v for k, v in neutral.items() if getattr(self, k) is None})

    def without_own(self) -> Self:
        """What can be saved. The settings around an optax object mean nothing without it."""
        names = ("learning_rate", "schedule", "warmup", "optimizer", "weight_decay", "clip_norm")
        opened: dict[str, Any] = dict.fromkeys(names if self.own else ())
        return replace(self, **opened)
