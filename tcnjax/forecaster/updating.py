"""The methods of a ``Forecaster`` that keep it up to date."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import pandas as pd

from tcnjax.config import (
    Training,
)
from tcnjax.forecaster.base import Base, checked
from tcnjax.io.files import Source
from tcnjax.notes import tell
from tcnjax.pipeline import tables
from tcnjax.pipeline.fit import fit_model, tuning_config
from tcnjax.pipeline.record import OVERRIDE_COLUMNS, RECORD_COLUMNS
from tcnjax.pipeline.update import succeeding, update
from tcnjax.training.trainer import Callback


class Updating(Base):
    def history(self) -> Any:
        """Give the stored table, with its updates.

        Returns:
            A long frame: ``unique_id``, ``ds``, ``y`` and the columns that have a role. A step
            that has no row is missing.

        Raises:
            InputError: This Forecaster is not fitted, or does not hold its table.

        Example:
            >>> list(model.history())
            ['unique_id', 'ds', 'y', 'promotion']
        """
        history = self._fitted.table
        return history.source.kind.convert(history.to_frame())

    def update(
        self,
        rows: Source = None,
        *,
        ended: Any = None,
        overlap: Literal["add", "replace"] | None = None,
        like: Source = None,
        overrides: Source = None,
        **reading: Any,
    ) -> Self:
        """Add new rows to the stored history. Nothing is trained.

        ``notes`` and ``track_record`` then say how the last forecast did, and whether to ``refit``.

        Args:
            rows: Later values, corrections of earlier ones, and new series. A value takes the
                place of one with the same id and time, and an empty cell does not. Known series
                need no static columns.
            ended: The ids of series to remove. Default: none.
            overlap: For a log: whether rows at stored times are further sales, or replace the
                stored rows. Default: they must repeat those, and count once.
            like: A table of new items: ``unique_id``, the item that each is ``like``, and a
                ``factor`` on its sales. Each borrows that history until its own takes over.
                Default: none.
            overrides: Those that were made to the last forecast, as for ``Forecast.adjust``.
                ``override_record`` then says which of them helped. Default: none.
            **reading: How to read ``rows``, where that differs from the training table.

        Returns:
            A new Forecaster. This one is not changed.

        Raises:
            InputError: This Forecaster is not fitted, the rows cannot be read or are ambiguous, or
                an id is unknown.

        Example:
            >>> model.update(table[table.ds > "2025-11-13"]).notes[1]
            'Added 42 values and corrected 0; the last is 2025-11-20.'
        """
        request = tables.later_request(self._fitted, reading)
        fitted = update(
            self._fitted,
            rows,
            request.reading,
            ended=ended,
            overlap=overlap,
            like=like,
            overrides=overrides,
        )
        tell(fitted.update_notes)
        return self._of(fitted, self._versions)

    @property
    def track_record(self) -> pd.DataFrame:
        """A frame with a row for each ``update``: how the forecast before it did.

        ``drift`` says whether the errors call for a new fit. ``adjusted_wql`` is the WQL with the
        update's ``overrides``.

        Example:
            >>> print(*model.update(table).track_record)
            dates values wql naive_wql bias coverage80 drift adjusted_wql
        """
        return pd.DataFrame(self._fitted.record, columns=RECORD_COLUMNS)

    @property
    def override_record(self) -> pd.DataFrame:
        """A frame with a row for each override that an ``update`` has scored.

        ``helped`` says whether it lowered the quantile ``loss`` of the steps that it covers.

        Example:
            >>> closed = pd.DataFrame({"unique_id": ["item_0"], "factor": 0, "reason": "strike"})
            >>> model.update(table, overrides=closed).override_record["helped"].tolist()
            [False]
        """
        rows = [row for line in self._fitted.record for row in line.get("overrides", ())]
        return pd.DataFrame(rows, columns=OVERRIDE_COLUMNS)

    def refit(self) -> Self:
        """Train a new model, with the same settings, on the stored history and its updates.

        The settings are those that the Forecaster was given, also after a ``finetune``. The
        ``track_record`` stays.

        Returns:
            A new Forecaster. This one is not changed.

        Raises:
            InputError: This Forecaster is not fitted.
            TrainingError: Training diverged.

        Example:
            >>> model.update(table).refit()
            Forecaster(MLP, horizon=7, fitted)
        """
        training = replace(self._config.training, checkpoint_dir=None, checkpoint_every=None)
        fitted = fit_model(replace(self._config, training=training), self._fitted.table)
        return self._of(succeeding(fitted, self._fitted), self._versions)

    def finetune(
        self,
        data: Source = None,
        *,
        training: Training | None = None,
        callbacks: Sequence[Callback] = (),
    ) -> Self:
        """Train a copy of the fitted model further, on another table.

        The model stays as it is unless the new one clearly beats it on the validation span. The
        vocabularies stay as they are, so new ids and categories count as unknown.

        Args:
            data: A table with the columns and the frequency of the training table. It becomes the
                stored history. Default: the stored history, with its updates.
            training: How to train. Default: 200 steps at a learning rate of 0.001.
            callbacks: As for ``fit``. Default: none.

        Returns:
            A new Forecaster. This one is not changed.

        Raises:
            InputError: This Forecaster is not fitted, or the table cannot be used.
            TrainingError: Training diverged.

        Example:
            >>> model.finetune(table, training=brief)
            Forecaster(MLP, horizon=7, fitted)
        """
        history, config = self._whole(data).history, tuning_config(self._fitted, training)
        tuned = fit_model(config, history, start=self._fitted, callbacks=checked(callbacks))
        lost = tables.lost_past(self._fitted, history)
        tell(lost)
        tuned = replace(tuned, config=self._config, notes=[*tuned.notes, *lost])
        return self._of(succeeding(tuned, self._fitted), self._versions)
