"""Where a forecast is wanted: series and origins within a history."""

import zlib
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from jaxtyping import Float

from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.history import History
from tcnjax.data.origins import without_long_gaps
from tcnjax.data.panel import Panel
from tcnjax.models.base import Variables
from tcnjax.runtime.runner import Located, Runner, Seeds, WindowIndex

Knots = Float[np.ndarray, "*members windows horizon knots"]  # in the user's units


@dataclass(frozen=True)
class Windows:
    """A forecast may use the values before a window's origin, and what is known ahead."""

    history: History
    series: WindowIndex
    origins: WindowIndex
    seeds: Seeds  # for models that sample
    floor: Float[np.ndarray, " windows"]  # 0, or minus infinity
    at_ends: bool = field(default=False, kw_only=True)  # each origin is its series' end
    _panels: dict[int, tuple[ConfiguredModel, Panel]] = field(default_factory=dict, kw_only=True)

    @classmethod
    def after(cls, history: History, seed: int, floor: Float[np.ndarray, " series"]) -> Self:
        """A window at the end of each series. Its seed depends on its id and on no other."""
        seeds = np.array([zlib.crc32(f"{seed}/{n}".encode()) for n in history.names], np.uint32)
        return cls(history, np.arange(len(history)), history.lengths, seeds, floor, at_ends=True)

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, rows: slice) -> "Windows":
        parts = (each[rows] for each in (self.series, self.origins, self.seeds, self.floor))
        return Windows(self.history, *parts, at_ends=self.at_ends, _panels=self._panels)

    def records(self) -> Float[np.ndarray, " windows"]:
        """The highest value before each origin; NaN if there is none."""
        y, firsts = self.history.y, self.history.offsets[self.series]
        spans = zip(firsts, firsts + self.origins, strict=True)
        return np.array([np.fmax.reduce(y[first:end], initial=np.nan) for first, end in spans])

    def panel(self, configured: ConfiguredModel) -> Panel:
        """The history as a model reads it. It is encoded once."""
        if id(configured) not in self._panels:
            self._panels[id(configured)] = configured, self._encode(configured)
        return self._panels[id(configured)][1]

    def locate(self, configured: ConfiguredModel) -> Located:
        """The windows within ``panel``."""
        panel = self.panel(configured)
        origins = panel.lengths[self.series] if self.at_ends else self.origins
        return Located(panel, self.series, origins, self.seeds)

    def forecast(self, configured: ConfiguredModel, runner: Runner, variables: Variables) -> Knots:
        """A network's quantiles."""
        return configured.preprocessor.restore(
            runner(step.forecast, variables, self.locate(configured))
        )

    def _encode(self, configured: ConfiguredModel) -> Panel:
        steps, seasons = configured.spec.context, configured.spec.seasons
        history = without_long_gaps(self.history, steps, seasons) if self.at_ends else self.history
        return configured.encode(history)
