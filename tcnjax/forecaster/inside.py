"""The methods of a ``Forecaster`` that show its weights, its training and its members."""

from typing import Any, Self

import pandas as pd

from tcnjax.errors import InputError
from tcnjax.forecaster.base import Base
from tcnjax.io.files import Source
from tcnjax.training.logs import as_frame, last_members, member_table, of_member


class Inside(Base):
    @property
    def variables(self) -> dict[str, Any]:
        """The fitted Flax variables, as nested dictionaries of NumPy arrays.

        Example:
            >>> model.variables["params"]["Dense_0"]["bias"].shape
            (128,)
        """
        return self._fitted.variables

    @property
    def training_log(self) -> pd.DataFrame:
        """A frame with a row for each validation check.

        Example:
            >>> list(model.training_log)
            ['stage', 'step', 'loss', 'validation', 'skipped', 'seconds']
        """
        return as_frame(self._fitted.log)

    def plot_training(self) -> Any:
        """Plot the training loss and the validation score; for an Ensemble, each member's.

        Returns:
            A Matplotlib figure.

        Example:
            >>> model.plot_training().savefig("training.png")
        """
        from tcnjax.charts.forecasts import member_curves, training_curves

        log = self._fitted.log
        if members := last_members(log):
            logs = [as_frame(of_member(log, number)) for number in range(len(members))]
            return member_curves(logs, member_table(log))
        return training_curves(self.training_log)

    def members(self) -> list[Self]:
        """Take a Combination, an Ensemble, a Forchestra or the default model apart.

        Returns:
            A fitted Forecaster for each member, with its own ``training_log``. All keep the whole
            model's calibration.

        Raises:
            InputError: The model has no members.

        Example:
            >>> orchestra.members()
            [Forecaster(MLP, horizon=7, fitted), Forecaster(MLP, horizon=7, fitted)]
        """
        return [self._of(member) for member in self._fitted.members()]

    def member_scores(self) -> pd.DataFrame:
        """Compare the members of an Ensemble, as after a sweep.

        Returns:
            A frame with a row for each: its ``seed`` and ``learning_rate``, its best validation
            ``score``, its last ``loss``, and why it was ``dropped``, if it was.

        Raises:
            InputError: The model is no Ensemble whose members were trained apart.

        Example:
            >>> sweep = tj.Ensemble("mlp", seeds=[0], learning_rates=[0.001, 0.01])
            >>> sweep = tj.Forecaster(sweep, horizon=7, future="promotion", training=brief)
            >>> sweep.fit(sales).member_scores()["learning_rate"].tolist()
            [0.001, 0.01]
        """
        if not last_members(self._fitted.log):
            raise InputError("Only an Ensemble of two or more has scores, from its training.")
        return member_table(self._fitted.log)

    def member_weights(self, data: Source = None) -> Any:
        """Show how the model weighs its ``members``.

        Args:
            data: The history to look at. Default: the training table.

        Returns:
            A frame with a row for each series, and a column for each member, in the order of
            ``members``. The weights in a row sum to 1.

        Raises:
            InputError: The model has no members.

        Example:
            >>> list(orchestra.member_weights())
            ['unique_id', 'MLP 1', 'MLP 2']
        """
        return self._vectors("member_weights", data)

    def representations(self, data: Source = None) -> Any:
        """Give the vector by which Forchestra's conductor describes each series.

        Args:
            data: The history to look at. Default: the training table.

        Returns:
            A frame with a row for each series: ``unique_id``, ``dimension_0`` and so on.

        Raises:
            InputError: The model is not a Forchestra.

        Example:
            >>> orchestra.representations().shape
            (6, 33)
        """
        return self._vectors("representations", data)

    def _vectors(self, what: str, data: Source) -> Any:
        history = self._whole(data).history
        history = history.with_steps_ahead(self._config.horizon)
        vectors = pd.DataFrame(self._fitted.describe(history, what))
        names = [f"dimension_{number}" for number in vectors.columns]
        if what == "member_weights":
            names = self._fitted.method.member_names(self._fitted.variables)
        return history.source.kind.convert(history.keys.join(vectors.set_axis(names, axis=1)))
