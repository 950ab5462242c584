"""The steps around any method: fit, forecast, update, backtest, save and export."""
