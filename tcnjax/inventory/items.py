"""What an order depends on besides demand: each item's stock, lead time and costs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.data.ragged import Sizes

Amounts = Float[np.ndarray, " series"]
_HARMLESS = {"review": 1, "service_level": 0.5, "holding_cost": 1, "shortage_cost": 1}


@dataclass(frozen=True)
class Items:
    """A value for each series of a history. Costs and service levels are NaN where not given."""

    on_hand: Amounts
    lead_time: Sizes
    review: Sizes
    service_level: Amounts
    holding_cost: Amounts
    shortage_cost: Amounts
    pack: Amounts  # 0 where any amount can be ordered
    minimum: Amounts
    backorders: Bool[np.ndarray, " series"]

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return replace(self, **{name: values[rows] for name, values in vars(self).items()})

    def where(self, usable: Bool[np.ndarray, " series"]) -> Self:
        """With whole steps, and with values for the others that any rule can work on."""
        own = {name: np.where(usable, x, _HARMLESS.get(name, 0)) for name, x in vars(self).items()}
        kinds = {"lead_time": int, "review": int, "backorders": bool}
        return replace(self, **{name: x.astype(kinds.get(name, float)) for name, x in own.items()})
