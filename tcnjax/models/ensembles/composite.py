"""What Ensemble and Forchestra share: a base model, of which they hold several."""

from operator import itemgetter
from typing import Any

import jax
from flax import linen as nn

from tcnjax.config import Preparation, limits
from tcnjax.errors import InputError, check_whole
from tcnjax.models.base import Model, Variables
from tcnjax.models.composition import MEMBERS, Composition, composition
from tcnjax.models.naming import make_model
from tcnjax.models.settings import Summary


class Composite(Model, Composition):
    """Subclasses have the settings ``base`` and ``size``.

    A head, scaling, context or ``faithful`` that is set here goes to the base.
    """

    def __post_init__(self) -> None:
        check_whole("size", self.size, 1, limits.MEMBERS)
        base = make_model(self.base, **({"faithful": True} if self.faithful else {}))
        vars(self).update(base=base, faithful=base.faithful)
        if composition(self.base).copies:
            raise InputError(f"The base of {type(self).__name__} cannot be an Ensemble.")
        rows = max(self.base.rows * 4 // max(self.size, 4), min(self.base.rows, 8))
        shared = {"uses": self.base.uses, "plain_loops": self.base.plain_loops, "rows": rows}
        vars(self).update(shared, member_count=self.size)
        super().__post_init__()

    @nn.nowrap
    def with_base(self, data: Summary) -> dict[str, Any]:
        """The configured base, and its head, scaling and context, as settings of this model."""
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
