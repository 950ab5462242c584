"""Whether a fit's seeds fit on the devices together, and the table of ``--plan``."""

from dataclasses import dataclass, field
from typing import Any

import jax
import pandas as pd

import tcnjax as tj
from experiments.datasets.protocols import Data
from experiments.harness.needs import Need, needs
from tcnjax.pipeline import tables

GIB, USUAL_GIB = 2**30, 40
_HEADROOM = 0.9  # for the forecasts of a check, and for fragments


def device_gib() -> float:
    """The memory of a device. A CPU does not say, and stands in for a usual accelerator."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", USUAL_GIB * GIB) / GIB


@dataclass
class Planner:
    """Keeps a row for each stage of each fit that it has been asked about."""

    gib: float
    rows: dict[object, dict[str, Any]] = field(default_factory=dict)

    def stages(self, data: Data, model: Any, training: tj.Training) -> list[Need]:
        """What each stage of one fit needs."""
        config = tj.Forecaster(model, horizon=data.horizon, training=training, **data.roles)._config
        return needs(config, tables.read(config, next(data.splits())[0]))

    def fits(self, stages: list[Need]) -> bool:
        """Whether the devices have room for them."""
        return max(stage.size for stage in stages) <= _HEADROOM * self.gib * GIB

    def note(self, data: Data, model: Any, training: tj.Training, seeds: int, vmap: bool) -> None:
        """Add the rows of ``seeds`` fits, which with ``vmap`` are one."""
        stages = self.stages(data, tj.Ensemble(model, seeds) if vmap else model, training)
        for stage in stages:
            self.rows[data.size, model, training, seeds, stage.stage] = {
                "data": data.name,
                "model": type(model).__name__,
                "stage": stage.stage,
                "seeds": f"{seeds} {'under vmap' if vmap else 'in a row'}",
                "mesh": "{data} data x {member} member".format(**stage.mesh),
                "steps": stage.steps,
                "GiB": round(stage.size / GIB, 2),
                "fits": "yes" if self.fits([stage]) else "NO",
            }

    def table(self) -> pd.DataFrame:
        """All the rows."""
        return pd.DataFrame(self.rows.values())
