"""Judging forecasts: backtests, the seasonal naive baseline, plots and the report."""
