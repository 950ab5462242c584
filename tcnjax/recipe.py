"""Everything that a Forecaster is told before it sees data."""

import os
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from tcnjax import limits
from tcnjax.core.problem import check_covariates
from tcnjax.data.calendar import holiday_days, read_events
from tcnjax.data.columns import Covariates
from tcnjax.errors import InputError, check_whole
from tcnjax.models import Model
from tcnjax.models.naming import from_json, to_json
from tcnjax.options import Preparation, Reading, Training


@dataclass(frozen=True)
class Recipe:
    """Checked when it is made, so that a bad option is found before any data is read."""

    model: Model
    horizon: int
    season: int | None
    covariates: Covariates
    reading: Reading
    training: Training
    preparation: Preparation
    calibrate: bool
    allow_negative: bool

    def __post_init__(self) -> None:
        check_whole("horizon", self.horizon, 1, limits.HORIZON)
        if self.season is not None:
            check_whole("season", self.season, 1, limits.CONTEXT)
        for name, kind in (("training", Training), ("preparation", Preparation)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(
                    f"{name} must be a tj.{kind.__name__}(...), not {getattr(self, name)!r}."
                )
        check_covariates(self.model, self.covariates)
        if self.preparation.country:
            holiday_days(self.preparation.country, self.preparation.region, [])
        # Read now, so that a saved model does not depend on the file.
        days = read_events(self.preparation.events)
        events = {name: [str(np.datetime64(d, "D")) for d in each] for name, each in days.items()}
        object.__setattr__(self, "preparation", replace(self.preparation, events=events or None))
        if self.training.validation == 0 and (self.calibrate or self.model.weighs_copies):
            raise InputError(
                "Calibration and weighted ensembles need a validation span, not validation=0."
            )

    def to_json(self) -> dict[str, Any]:
        """Plain dictionaries and lists. Where the fit ran is left out: it need not hold later."""
        training = replace(self.training, checkpoint_dir=None, checkpoint_every=None, devices=None)
        calendar = self.reading.calendar
        calendar = os.fspath(calendar) if isinstance(calendar, str | os.PathLike) else None
        freq = self.reading.freq and str(getattr(self.reading.freq, "freqstr", self.reading.freq))
        return {
            **vars(self),
            "model": to_json(self.model),
            "covariates": asdict(self.covariates),
            "reading": asdict(replace(self.reading, calendar=calendar, freq=freq)),
            "training": asdict(training),
            "preparation": asdict(self.preparation),
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """The inverse of ``to_json``."""
        kinds = {
            "covariates": Covariates,
            "reading": Reading,
            "training": Training,
            "preparation": Preparation,
        }
        nested = {name: kind(**fields[name]) for name, kind in kinds.items()}
        return cls(**{**fields, **nested, "model": from_json(fields["model"])})
