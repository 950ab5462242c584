"""Scores of forecasts against what happened, and their report."""
