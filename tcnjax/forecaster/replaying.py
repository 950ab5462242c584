"""The methods of a ``Forecaster`` that try a copy of it on the past."""

from collections.abc import Mapping, Sequence
from functools import partial

from tcnjax.errors import check_levels
from tcnjax.evaluation.backtest import Backtest
from tcnjax.evaluation.rolling import rolling_forecasts, run_backtest
from tcnjax.forecaster.base import Base
from tcnjax.inventory.simulation import Simulation, simulate
from tcnjax.inventory.stock import Stock
from tcnjax.io.files import Source
from tcnjax.notes import tell
from tcnjax.pipeline import tables
from tcnjax.uncertainty.levels import DECILES


class Replaying(Base):
    def backtest(
        self,
        data: Source,
        *,
        windows: int = 1,
        stride: int | None = None,
        quantiles: Sequence[float] = DECILES,
        refit: int | None = None,
        same_cutoff: bool = False,
    ) -> Backtest:
        """Score the model on the last windows of a table. This Forecaster is not changed.

        A copy is fitted on what precedes the first window. It then forecasts each window from all
        the history before it.

        Args:
            data: The table.
            windows: How many horizons to forecast. Default: 1.
            stride: Steps between them. Default: the horizon.
            quantiles: The levels in ``Backtest.forecasts``. Default: the nine deciles.
            refit: Fit anew at every so many windows. Default: never.
            same_cutoff: Count the windows back from the table's end, as a hierarchy always does.
                Default: from each series' own end.

        Returns:
            A ``Backtest``.

        Raises:
            InputError: The windows leave nothing to train on, or hold nothing to score.

        Example:
            >>> model.backtest(table).metrics.index.tolist()
            ['MLP', 'SeasonalNaive']
        """
        levels, history = check_levels(quantiles), tables.read(self._config, data)
        result = run_backtest(self._config, history, windows, stride, levels, refit, same_cutoff)
        tell(result.notes)
        return result

    def simulate(
        self,
        sales: Source,
        items: Source,
        *,
        periods: int,
        due: Source = None,
        suppliers: Source = None,
        refit: int | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> Simulation:
        """Replay the model's orders on the last steps of a table. This Forecaster is not changed.

        A copy is fitted on what precedes them. At each review it forecasts from all earlier sales,
        and orders as ``Forecast.orders`` does. A moving average orders beside it.

        Args:
            sales: The table. Its values stand for the demand.
            items: As for ``Forecast.orders``, with the stock before the first of those steps.
            periods: How many steps to replay.
            due: The stock that was then on its way. Default: none.
            suppliers: As for ``Forecast.orders``. Default: none.
            refit: Fit anew at every so many reviews. Default: never.
            columns: As for ``Forecast.orders``. Default: none.

        Returns:
            A ``Simulation``.

        Raises:
            InputError: The items cannot be used, or nothing is left to train on.

        Example:
            >>> model.simulate(table, items, periods=4).metrics.index.tolist()
            ['MLP', 'MovingAverage']
        """
        stock = Stock.of(items, due, suppliers, columns, self._spelling)
        history = tables.read(self._config, sales)
        rolling = partial(rolling_forecasts, self._config, history, refit=refit, same_cutoff=True)
        result = simulate(self._config, history, stock, periods, rolling)
        tell(result.notes)
        return result
