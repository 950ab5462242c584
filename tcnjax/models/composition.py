"""The contract of a model that is trained in stages, or that holds several members."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Float

from tcnjax.models.base import Model, Variables

# Arrays below this name, or below "members:1" and so on, have a leading axis that the mesh splits.
MEMBERS = "members"


class Stage(NamedTuple):
    """One run of the training loop, on ``share`` of the steps and with some settings changed."""

    name: str
    model: Model
    share: float = 1.0
    changes: Mapping[str, Any] = {}
    cost: float = 1.0  # of a step, beside the other stages'; it divides a time limit
    forecasts: bool = True  # if not, the stage is not validated


class Copy(NamedTuple):
    """A member that trains apart."""

    seed: int  # added to the training's
    rate: float | None  # None for the training's own


class Composition:
    """A model inherits this beside ``Model``, and overrides what it needs."""

    copies: tuple[Copy, ...] = ()
    same_batches = False  # whether they train on the same windows
    weighs_members = False  # whether `assemble` needs their validation errors
    member_count = 1  # members that the mesh may spread over devices
    frozen: tuple[str, ...] = ()  # top-level parameters that training leaves alone
    further_inputs: tuple[str, ...] = ()  # of a Batch, that its forecast reads: hours, scored
    describes: tuple[str, ...] = ()  # further methods that give a vector for each window
    borrows = False  # whether it has `borrowed` weights

    @property
    def borrowed(self) -> Callable[[str], Variables]:
        """Gives large pretrained weights in a type. They are no part of the variables, so they are
        never trained or saved. The programs hand them to the model in ``Batch.precomputed``."""
        raise NotImplementedError

    def stages(self) -> tuple[Stage, ...]:
        """The runs of the training loop. The last gives the model's weights."""
        raise NotImplementedError

    def adopt(self, variables: Variables, finished: Mapping[str, Variables]) -> Variables:
        """A stage's fresh ``variables``, on one device, with what ``finished`` stages learned."""
        return variables

    def assemble(self, trained: Variables, errors: Float[Any, "ids members"] | None) -> Variables:
        """The model's variables, from the last stage's and each member's validation errors.

        A member that is dropped has infinite ones.
        """
        return trained

    def disassemble(self, variables: Variables) -> Variables:
        """The last stage's variables, from the model's. Fine-tuning starts from these."""
        return variables

    def split(self, variables: Variables) -> list[tuple[Model, Variables]]:
        """Each member, with its variables."""
        return []


@dataclass(frozen=True)
class _OneStage(Composition):
    model: Model

    def stages(self) -> tuple[Stage, ...]:
        return (Stage("model", self.model),)


def composition(model: Any) -> Composition:
    """How ``model`` is put together. An ordinary model is one stage without members."""
    return model if isinstance(model, Composition) else _OneStage(model)
