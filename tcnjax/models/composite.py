"""What Ensemble and Forchestra share: a base model, of which they hold several."""

from operator import itemgetter
from typing import Any

import jax
from flax import linen as nn

from tcnjax import limits
from tcnjax.errors import InputError, check_whole
from tcnjax.models.base import MEMBERS, Model, Summary, Variables
from tcnjax.models.naming import make_model
from tcnjax.options import Preparation


class Composite(Model):
    """Subclasses have the fields ``base`` and ``size``. A head, scaling or context set here goes
    to the base."""

    def __post_init__(self) -> None:
        check_whole("size", self.size, 1, limits.MEMBERS)
        object.__setattr__(
            self, "base", make_model(self.base) if not isinstance(self.base, Model) else self.base
        )
        if self.base.copies:
            raise InputError(f"The base of {type(self).__name__} cannot be an Ensemble.")
        super().__post_init__()

    @nn.nowrap
    def with_base(self, data: Summary) -> dict[str, Any]:
        """The configured base, and the fields that it settles."""
        shared = ("head", "scaling", "context")
        given = {name: getattr(self, name) for name in shared if getattr(self, name) is not None}
        base = self.base.clone(**given).configure(data)
        return {"base": base, **{name: getattr(base, name) for name in shared}}

    @nn.nowrap
    def preparation(self) -> Preparation:
        return self.base.preparation()

    @nn.nowrap
    def split(self, variables: Variables) -> list[tuple[Model, Variables]]:
        stacked = {name: tree[MEMBERS] for name, tree in variables.items() if MEMBERS in tree}
        return [(self.base, jax.tree.map(itemgetter(n), stacked)) for n in range(self.size)]

    @property
    def member_count(self) -> int:
        return self.size

    @property
    def plain_loops(self) -> bool:
        return self.base.plain_loops

    @property
    def accepts(self) -> tuple[str, ...]:
        return self.base.accepts

    @property
    def rows(self) -> int:
        return max(self.base.rows * 4 // max(self.size, 4), min(self.base.rows, 8))
