"""Small shops for the tests of a planner's week."""

import numpy as np
import pandas as pd

import tcnjax as tj

DAYS = pd.date_range("2024-01-01", periods=140)  # Monday to Sunday, 19 May
WEEKDAYS = np.array([1, 0.9, 0.9, 1, 1.2, 1.5, 0.8])


def shop(levels, days=DAYS, seed=0):
    """Poisson sales. The first half of the items are in the north."""
    rng, frames = np.random.default_rng(seed), []
    for n, level in enumerate(levels):
        y = rng.poisson(level * WEEKDAYS[days.day_of_week]).astype(float)
        region = "north" if 2 * n < len(levels) else "south"
        frames.append(pd.DataFrame({"unique_id": f"i{n}", "ds": days, "y": y, "region": region}))
    return pd.concat(frames, ignore_index=True)


def zero_shot(horizon=14, model=None, **options):
    return tj.Forecaster(model, horizon=horizon, training=tj.Training(steps=0), **options)


def sheet(*rows, **row):
    return pd.DataFrame([*rows] or [row])


def means(forecast):
    return forecast.to_frame()["mean"].to_numpy().reshape(-1, forecast.horizon)


def kinds(notes):
    return {note.kind: note for note in notes}
