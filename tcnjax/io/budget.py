"""How much memory a table needs, and how much there is."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from tcnjax.config import Reading, limits
from tcnjax.config.reading import in_bytes
from tcnjax.errors import InputError
from tcnjax.notes import logger

_PROGRAM = 1e9  # the libraries, the compiler and a network in training
_LEAST_ROOM = 2e7
_LARGEST_PART = 3e8
_THREAD = 1.2e8
_WORTH_A_WORD = 3e9
# Bytes at the peak.
_CELL = 12  # for a cell of a file
_STEP = 70  # for a step of a series
_COVARIATE = 30  # for each covariate of a step
_FORECAST_STEP = 500  # for a step of the forecast
_NO_PARTS = "This cannot be done in parts. Give more memory (--memory), or less data."
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(InputError):
    """A table does not fit in memory. What can be done in parts goes on that way."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".rstrip())
        self.cause = cause


def machine_memory() -> float:
    """In bytes, within a container's limit; infinity where the system does not say."""
    found = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for limit in _LIMITS:
        with suppress(ValueError, OSError):
            found.append(int(Path(limit).read_text()))
    return min(found)


def for_cells(cells: Any) -> Any:
    """The bytes to read so many cells of a file."""
    return _CELL * cells


def for_steps(steps: Any, covariates: int = 0, forecast: float = 0) -> Any:
    """The bytes to fit on so many steps of all series, and to ``forecast`` so many more."""
    return (steps + forecast) * (_STEP + _COVARIATE * covariates) + _FORECAST_STEP * forecast


@dataclass(frozen=True)
class Budget:
    """The memory that the whole process may take, in bytes."""

    total: float

    @classmethod
    def of(cls, reading: Reading) -> Self:
        """What the user gave, or else all that the machine has."""
        return cls(machine_memory() if reading.memory is None else in_bytes(reading.memory))

    @property
    def room(self) -> float:
        """What is left for data."""
        return max(self.total - _PROGRAM, _LEAST_ROOM)

    @property
    def part(self) -> float:
        """What a part may need. Larger ones would be no quicker."""
        return min(self.room / 3, _LARGEST_PART)

    @property
    def threads(self) -> int:
        """How many may work on a part at once."""
        return max(int(min(self.room / 3 / _THREAD, 1e6)), 2)

    @property
    def chunk(self) -> int:
        """The cells to read at once, while the rows are regrouped."""
        return int(self.part / for_cells(5))

    def check(self, need: float, what: str = "This table", remedy: str = _NO_PARTS) -> None:
        """Refuse data that ``need`` more than the room."""
        if need > self.room:
            raise TooLarge(
                f"{what} needs about {(need + _PROGRAM) / 1e9:,.2f} GB of memory at once, and "
                f"the budget is {self.total / 1e9:.3g} GB.",
                remedy,
            )

    def warn_if_large(self, need: float) -> None:
        """Say so before much of it is taken."""
        if need > max(_WORTH_A_WORD, self.total / 5):
            logger.warning(
                "This table will take about %.0f GB of memory. With less (--memory), it is "
                "forecast in parts.",
                (need + _PROGRAM) / 1e9,
            )

    def warn_if_small(self) -> None:
        """Say so if the budget cannot be kept."""
        if self.total < _PROGRAM + _LEAST_ROOM:
            logger.warning(
                "tcnjax needs up to %.3g GB for itself, so it may pass the memory of %.3g GB.",
                _PROGRAM / 1e9,
                self.total / 1e9,
            )


def check_forecast_size(series: int, horizon: int) -> None:
    """Refuse a forecast that would exhaust the machine."""
    if series * horizon > limits.FORECAST_CELLS:
        raise TooLarge(
            f"{series:,} series by {horizon:,} steps is past the limit of "
            f"{limits.FORECAST_CELLS:,}.",
            "Forecast fewer series at a time.",
        )
