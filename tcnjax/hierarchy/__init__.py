"""Sums of series: their levels, their history, and forecasts that add up."""
