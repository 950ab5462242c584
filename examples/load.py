"""
Load, with weather and holidays
===============================

Electric load follows the clock, the temperature and the holidays. This forecasts it by the hour
over Easter, with and without the last two. Run it with ``python examples/load.py``.
"""

# %%
# Four simulated substations. Cold adds load, and a holiday looks like a Sunday.
import holidays
import numpy as np
import pandas as pd

import tcnjax as tj

rng, hours = np.random.default_rng(0), pd.date_range("2023-04-01", "2025-04-21 23:00", freq="h")
weather = pd.Series(rng.normal(0, 30, len(hours))).ewm(halflife=24).mean().to_numpy()
temperature = 10 - 9 * np.cos(2 * np.pi * hours.day_of_year / 365) + weather
free = (hours.day_of_week > 4) | pd.Index(hours.date).isin(
    holidays.Germany(years=range(2023, 2026))
)
work = np.sin(np.pi * hours.hour / 24) ** 2 * np.where(free, 0.2, 0.7)
shape = 1 + work + 0.04 * np.maximum(15 - temperature, 0)
table = pd.concat(
    pd.DataFrame({"unique_id": name, "ds": hours, "y": size * shape, "temperature": temperature})
    for name, size in {"north": 40, "east": 25, "south": 60, "west": 10}.items()
)
table["y"] *= rng.normal(1, 0.02, len(table))
past, easter = table[table["ds"] < "2025-04-17"], table[table["ds"] >= "2025-04-17"]

# %%
# ``future`` names a column that is known ahead, and ``country`` adds the public holidays. The
# weather forecast needs no id, since it holds for every substation.
german = tj.Preparation(country="DE")
model = tj.Forecaster(horizon=120, future="temperature", preparation=german).fit(past)
outlook = easter[["ds", "temperature"]].drop_duplicates()
forecast = model.predict(future=outlook)
forecast.plot(["north", "south"], actuals=easter, history=168).savefig("load.png")

# %%
# Score it beside a forecast from the load alone. WQL is the error of the whole forecast, so lower
# is better, and the 80% interval should cover 80% of the values.
plain = tj.Forecaster(horizon=120).fit(past.drop(columns="temperature")).predict()
named = {"With weather and holidays": forecast, "Load alone": plain}
scores = pd.concat(
    tj.evaluate(one.to_frame(np.arange(1, 10) / 10), table, name=name).metrics[:1]
    for name, one in named.items()
)
scores.to_csv("load_scores.csv")
print(scores[["wql", "coverage80"]].round(3))

# %%
# What if it is five degrees colder than forecast? This is the added load, in the mean hour.
colder = outlook.assign(temperature=outlook["temperature"] - 5)
print(model.what_if(outlook, colder).groupby("unique_id")["difference"].mean().round(1))
