"""What Ensemble and Forchestra share: they hold several members of each base model."""

import math
from operator import itemgetter
from typing import Any, NamedTuple

import jax
from flax import linen as nn

from tcnjax.config import Preparation, limits
from tcnjax.errors import InputError, check_whole, listing
from tcnjax.models.base import MEMBERS, Model, Variables
from tcnjax.models.naming import make_network, settings_of
from tcnjax.models.settings import Summary


class Kind(NamedTuple):
    """Members of one base, which run under one ``vmap``. Their arrays are below ``name``."""

    name: str
    base: Model
    size: int


class Composite(Model):
    """Subclasses have the settings ``base``, one model or a tuple of unlike ones, and ``size``.

    A head, scaling, context or ``faithful`` that is set here goes to the bases.
    """

    def __post_init__(self) -> None:
        given = list(self.base) if isinstance(self.base, list | tuple) else [self.base]
        check_whole("size", self.size, max(len(given), 1), limits.MEMBERS)
        if not given:
            raise InputError(f"The list of {type(self).__name__}'s bases is empty. Name a model.")
        bases = [self.checked_base(base) for base in given]
        vars(self).update(base=_one_or_all(bases), faithful=all(base.faithful for base in bases))
        rows = min(base.rows for base in bases)
        vars(self).update(
            uses=tuple(dict.fromkeys(kind for base in bases for kind in base.uses)),
            plain_loops=all(base.plain_loops for base in bases),
            rows=max(rows * 4 // max(self.size, 4), min(rows, 8)),
            member_count=math.gcd(*(kind.size for kind in self.kinds())),
        )
        super().__post_init__()

    @nn.nowrap
    def checked_base(self, base: Any) -> Model:
        """The model that is held for ``base``."""
        name = type(self).__name__
        base = make_network(base, name, **({"faithful": True} if self.faithful else {}))
        if base.member_copies:
            raise InputError(f"The base of {name} cannot be an Ensemble.")
        if base.borrows_weights:
            raise InputError(
                f"{name} cannot hold copies of {type(base).__name__}. Use tj.Combination."
            )
        return base

    @nn.nowrap
    def kinds(self) -> list[Kind]:
        """The members are shared out among the bases. The first ones get any that are left."""
        bases = self.base if isinstance(self.base, tuple) else (self.base,)
        return [
            Kind(f"{MEMBERS}:{n}" if n else MEMBERS, base, len(range(n, self.size, len(bases))))
            for n, base in enumerate(bases)
        ]

    @nn.nowrap
    def with_base(self, data: Summary, **unless_given: Any) -> dict[str, Any]:
        """The configured bases, and their head, scaling and context, as settings of this model.

        Unlike bases are mixed in one head's parameters, so they must agree on those, and scale by
        the same steps. Open ones come from the first base, but the context is the longest.
        """
        bases, shared = [kind.base for kind in self.kinds()], dict[str, Any]()
        for name in ("head", "scaling", "context"):
            found = list(dict.fromkeys(filter(None, (getattr(base, name) for base in bases))))
            if len(found) > 1 and not getattr(self, name):
                raise InputError(
                    f"The predictors of a Forchestra share one {name}, but these have "
                    f"{listing(found)}. Set it once, on the Forchestra."
                )
            shared[name] = getattr(self, name) or next(iter(found), unless_given.get(name))
        alone = [base.clone(**shared).configure(data) for base in bases]
        shared = {name: getattr(alone[0], name) for name in shared}
        if len(bases) > 1:
            shared["context"] = max(base.context or 1 for base in alone)
            alike = shared | {"memory": shared["context"]}  # the steps that a ForkTCN scales by
            own = [{k: v for k, v in alike.items() if k in settings_of(base)} for base in bases]
            alone = [b.clone(**its).configure(data) for b, its in zip(bases, own, strict=True)]
        return {"base": _one_or_all(alone), **shared}

    def preparation(self) -> Preparation:
        return self.kinds()[0].base.preparation()

    @nn.nowrap
    def split_members(self, variables: Variables) -> list[tuple[Model, Variables]]:
        members = []
        for name, base, size in self.kinds():
            stacked = {key: tree[name] for key, tree in variables.items() if name in tree}
            members += [(base, jax.tree.map(itemgetter(n), stacked)) for n in range(size)]
        return members


def _one_or_all(bases: list[Model]) -> Any:
    return bases[0] if len(bases) == 1 else tuple(bases)
