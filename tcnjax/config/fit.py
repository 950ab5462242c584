"""Everything that a Forecaster is told before it sees data."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NewType, Self

from tcnjax.config import limits
from tcnjax.config.preparation import Preparation
from tcnjax.config.reading import CovariateRoles, Reading
from tcnjax.config.training import Training
from tcnjax.errors import InputError, check_whole

if TYPE_CHECKING:
    AnyModel = Any
else:  # a Model, which this light module does not import; storage knows such a field by its type
    AnyModel = NewType("AnyModel", object)


@dataclass(frozen=True)
class FitConfig:
    """The arguments of ``Forecaster``, as the user gave them. Open settings are still None."""

    model: AnyModel
    horizon: int
    season: int | None
    covariates: CovariateRoles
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

    def portable(self) -> Self:
        """Without what belongs to this process or this machine: the devices, the memory, the
        checkpoints, any optax objects, and a calendar that is no relative path."""
        training = replace(
            self.training.without_own(), checkpoint_dir=None, checkpoint_every=None, devices=None
        )
        calendar, freq = self.reading.calendar, self.reading.freq
        is_kept = isinstance(calendar, str | os.PathLike) and not os.path.isabs(calendar)
        reading = replace(
            self.reading,
            calendar=str(calendar) if is_kept else None,
            freq=freq and str(getattr(freq, "freqstr", freq)),
            memory=None,
        )
        return replace(self, training=training, reading=reading)
