"""What is asked of a table."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from tcnjax.config import CovariateRoles, Reading, filled
from tcnjax.data.history import History
from tcnjax.io.budget import Budget, for_steps
from tcnjax.io.parsing.columns import Keys
from tcnjax.times.grid import Grid


@dataclass(frozen=True)
class Request:
    """How a table is to be read, and how far it is to be forecast."""

    reading: Reading = field(default_factory=Reading)
    covariates: CovariateRoles = field(default_factory=CovariateRoles)
    horizon: int = 0
    like: History | None = None  # an earlier table, whose grid and columns it must have
    progress: bool | None = None

    @property
    def known(self) -> tuple[Grid | None, Keys | None]:
        """The grid and the key columns of the earlier table."""
        return (None, None) if self.like is None else (self.like.grid, self.like.source.keys)

    @property
    def budget(self) -> Budget:
        """The memory that may be taken."""
        return Budget.of(self.reading)

    def bytes_for(self, steps: Any, series: int = 1) -> Any:
        """To hold so many steps, and to forecast so many series."""
        return for_steps(steps, len(self.covariates.dynamic), series * self.horizon)

    def reading_with(self, **options: Any) -> Self:
        """With these options of reading, where the user gave none."""
        return replace(self, reading=filled(self.reading, Reading(**options)))
